//! Makes up for what a replica has lost with a damaged block or file.
//!
//! Plain rows are copied from all other replicas, since any one of them may be the only other that has some write.
//! An atomic table's elements differ from replica to replica, so they are decoded (`elements`). A Paxos register is
//! replaced by the highest promise and proposal of the others (`registers`). A logged batch is on other nodes too,
//! and they finish it. What no replica can supply is noted as a loss (`losses`), which only an operator can accept.

mod elements;
mod losses;
mod registers;

use std::sync::Arc;
use std::time::Duration;

use firn_cluster::Lane;
use firn_lsm::{Damage, PrivateTables, Repaired, Table};
use firn_model::{Mutation, NodeId, Page, Read, Scope, TableKey, TokenRange};
use futures::future::BoxFuture;
use prost::Message;

pub(crate) use self::losses::Losses;
use crate::replica::Replica;
use crate::route::{Nodes, Route};
use crate::{Coordinator, Level, private, verbs};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Message)]
struct RepairsWanted {
    #[prost(message, required, tag = "1")]
    table: TableKey,
    #[prost(message, required, tag = "2")]
    tokens: TokenRange,
}

#[derive(Message)]
struct Repairs {
    #[prost(message, repeated, tag = "1")]
    repaired: Vec<Repaired>,
}

pub(crate) fn register(replica: &Arc<Replica>) {
    replica.register(verbs::RECORDED_REPAIRS, |replica, versions, body| async move {
        let RepairsWanted { table, tokens } = RepairsWanted::decode(body)?;
        replica.admit(versions).await?;
        Ok(Repairs { repaired: replica.engine.table(table)?.repaired(tokens) }.encode_to_vec().into())
    });
}

impl PrivateTables for Coordinator {
    fn behind(&self, table: TableKey) -> Vec<TableKey> {
        vec![private::paxos_state(table), private::batch_log()]
    }

    fn refill<'a>(
        &'a self,
        table: &'a Table,
        damage: &'a Damage,
    ) -> BoxFuture<'a, Result<Vec<Repaired>, String>> {
        Box::pin(async move {
            let Refilled { supplied, lost } = self.refill_damage(table, damage).await?;
            self.losses.replace(table.key(), damage.tokens(), &lost);
            match lost.first() {
                None => Ok(supplied),
                Some(tokens) => Err(format!(
                    "no other node has its rows of the tokens {tokens}; restore them from a snapshot after \
                     firn accept-loss, which goes on without them"
                )),
            }
        })
    }
}

#[derive(Default)]
struct Refilled {
    supplied: Vec<Repaired>,
    /// Where no replica could supply everything.
    lost: Vec<TokenRange>,
}

/// The lost tokens of one range.
struct Refill<'a> {
    coordinator: &'a Coordinator,
    store: &'a Table,
    damage: &'a Damage,
    route: Route<'a>,
    tokens: TokenRange,
    /// The other replicas, less those that turn out to have lost these rows too.
    sources: Nodes,
}

impl Coordinator {
    /// Fails if another attempt may fetch more, as when a replica is down.
    async fn refill_damage(&self, store: &Table, damage: &Damage) -> Result<Refilled, String> {
        let (metadata, local, mut refilled) =
            (self.cluster.metadata(), self.cluster.id(), Refilled::default());
        if store.key() == private::batch_log() {
            return Ok(refilled);
        }
        let is_owner = |table: &TableKey| [*table, private::paxos_state(*table)].contains(&store.key());
        let owner = metadata.tables().map(|(_, table)| table.key).find(is_owner);
        let owner = owner.ok_or("the schema does not list its table")?;
        for (_, tokens) in damage.tokens().iter().flat_map(|tokens| metadata.ring.split(*tokens)) {
            let route = self
                .route_unchecked(&metadata, owner, tokens.end, Level::All)
                .map_err(|error| error.to_string())?;
            let (holders, replicas) = (route.placement.holders(), route.placement.replicas());
            // The rows of a range that has gone to other nodes are due to be deleted anyway.
            if !holders.contains(&local) && !replicas.is_empty() {
                continue;
            }
            let is_source = |node: &NodeId| *node != local && !metadata.nodes[node].has_lost_data();
            let sources = replicas.iter().copied().filter(is_source).collect();
            let mut refill = Refill { coordinator: self, store, damage, route, tokens, sources };
            if store.key() != owner {
                refill.restore_registers().await?;
                continue;
            }
            let recorded = store.repaired(tokens);
            refill.outwait_writes_under(&recorded).await;
            let is_whole = match refill.route.options.atomic {
                Some(_) => refill.decode_elements().await?,
                None => refill.copy_rows().await?,
            };
            match is_whole {
                true => refilled.supplied.extend(refill.vouched_for(&recorded).await?),
                false => refilled.lost.push(tokens),
            }
        }
        Ok(refilled)
    }
}

impl Refill<'_> {
    /// Says whether any replica had them.
    async fn copy_rows(&mut self) -> Result<bool, String> {
        let coordinator = self.coordinator;
        for node in self.sources.clone() {
            // A whole range of sealed rows would be too much, and the nodes of a datacenter share those anyway.
            let is_far = self.route.metadata.nodes[&node].datacenter != coordinator.cluster.datacenter();
            let (mut read, segments) = (self.scan(), is_far || !self.damage.is_of_whole_files());
            while let Some(Page { partitions, resume_after }) = self.page(node, &read, segments).await? {
                for partition in partitions {
                    self.write(&Mutation { table: read.table, partition }.encode()).await?;
                }
                if !read.turn_page(resume_after) {
                    break;
                }
            }
        }
        Ok(!self.sources.is_empty())
    }

    /// A write that is still under way may be on this node alone so far, and be acknowledged on the strength of that.
    async fn outwait_writes_under(&self, recorded: &[Repaired]) {
        let arrivals = recorded.iter().filter_map(|repaired| self.store.last_arrival_under(repaired));
        if let Some(last) = arrivals.max() {
            self.outwait(last, self.coordinator.settings.write_request_timeout).await;
        }
    }

    async fn outwait(&self, began_micros: i64, duration: Duration) {
        let age_micros = self.coordinator.io.clock.now_micros().saturating_sub(began_micros);
        tokio::time::sleep(duration.saturating_sub(Duration::from_micros(age_micros.max(0) as u64))).await;
    }

    /// The parts of this node's `recorded` repairs that a source has a record of too. One without a record may have
    /// lost rows since, so that this node has the last copies.
    async fn vouched_for(&self, recorded: &[Repaired]) -> Result<Vec<Repaired>, String> {
        let wanted = RepairsWanted { table: self.store.key(), tokens: self.tokens }.encode_to_vec();
        let mut vouched = Vec::new();
        for &node in self.sources.iter().filter(|_| !recorded.is_empty()) {
            let (cluster, payload) = (&self.coordinator.cluster, self.route.versions.before(&wanted));
            let reply =
                cluster.request(node, verbs::RECORDED_REPAIRS, Lane::Bulk, payload, REQUEST_TIMEOUT).await;
            let theirs = Repairs::decode(reply.map_err(|error| self.about(node, error))?);
            for theirs in theirs.map_err(|error| self.about(node, error))?.repaired {
                vouched.extend(recorded.iter().map(|ours| Repaired {
                    tokens: ours.tokens.intersect(&theirs.tokens),
                    arrived_by_micros: ours.arrived_by_micros.min(theirs.arrived_by_micros),
                }));
            }
        }
        vouched.retain(|repaired| !repaired.tokens.is_empty());
        vouched.sort_by_key(|repaired| std::cmp::Reverse(repaired.arrived_by_micros));
        Ok(vouched)
    }

    fn scan(&self) -> Read {
        Read::new(self.store.key(), Scope::Tokens(self.tokens), 0)
    }

    /// `None` if the node has lost these rows too. It is then no source any more.
    async fn page(&mut self, node: NodeId, read: &Read, segments: bool) -> Result<Option<Page>, String> {
        match self.coordinator.fetch_page(&self.route, node, read, segments).await {
            Ok(page) => Ok(Some(page)),
            Err(fault) if fault.is_incomplete() => {
                self.sources.retain(|source| *source != node);
                Ok(None)
            }
            Err(fault) => Err(self.about(node, fault)),
        }
    }

    async fn write(&self, mutation: &bytes::Bytes) -> Result<(), String> {
        self.coordinator.replica.engine.write_lazily(mutation).await.map_err(|error| error.to_string())
    }

    fn about(&self, node: NodeId, cause: impl std::fmt::Display) -> String {
        format!("fetching from the node at {}: {cause}", self.route.metadata.address_of(node))
    }
}
