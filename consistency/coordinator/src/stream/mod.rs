//! Fetching a range that this node takes over in a move, or has lost with its disk.
//!
//! New writes reach the node already, so it needs only what was written before. It copies one source, as whole
//! files if that is in its datacenter, where sealed data is shared. If that source is the replica whose place it
//! takes, every write is then on as many replicas as before. Otherwise it also fetches, by hash, whatever the
//! other replicas have and it lacks. An atomic table's elements cannot be had that way, and are decoded.

mod copy;

mod source;
mod sources;

use std::collections::BTreeSet;

use firn_cluster::{Metadata, Placement};
use firn_model::{NodeId, TableKey, Token, TokenRange};
use futures::{StreamExt, stream};

pub use self::source::register;
use self::sources::Sources;
use crate::level::Quota;
use crate::repair::{Fill, HashRequest};
use crate::route::Route;
use crate::{Coordinator, Level};

const RANGES_AT_ONCE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The open move.
    Move,
    /// This node replaces a lost one.
    Rebuild,
}

impl Coordinator {
    /// Fetches every range that needs it, durably. It goes on where an earlier call stopped. Gives the nodes that
    /// a rebuild still has to hear from; a move fails without them.
    pub async fn fill(&self, metadata: &Metadata, purpose: Purpose) -> Result<Vec<NodeId>, String> {
        let local = self.cluster.member(metadata).ok_or("this node is no member")?;
        let began = match purpose {
            Purpose::Move => metadata.moving.as_ref().map_or(0, |moving| moving.began),
            Purpose::Rebuild => local.replaced_at,
        };
        let is_wanted = |placement: &Placement| match purpose {
            Purpose::Move => placement.receivers().contains(&local.id),
            Purpose::Rebuild => {
                placement.replicas().contains(&local.id) && !local.is_whole_among(placement.replicas())
            }
        };
        let mut ranges = Vec::new();
        for (keyspace, table) in metadata.tables() {
            let wanted =
                metadata.ring.ranges().iter().zip(keyspace.placements()).filter(|(_, it)| is_wanted(it));
            ranges.extend(wanted.map(|(tokens, _)| (table.key, *tokens)));
        }
        let names = BTreeSet::from_iter(ranges.clone());
        if purpose == Purpose::Move || metadata.moving.is_none() {
            self.fills.retain(|name| names.contains(name));
        }

        let fill = |(table, tokens)| self.fill_range(metadata, table, tokens, purpose, began);
        let outcomes: Vec<_> =
            stream::iter(ranges).map(fill).buffer_unordered(RANGES_AT_ONCE).collect().await;
        // After a restart, a range of the move without a record would be taken for leftovers.
        if !self.fills.save().await && purpose == Purpose::Move {
            return Err("its progress cannot be stored; the log has the cause".into());
        }
        let awaited = outcomes.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(BTreeSet::from_iter(awaited.concat()).into_iter().collect())
    }

    async fn fill_range(
        &self,
        metadata: &Metadata,
        table: TableKey,
        tokens: TokenRange,
        purpose: Purpose,
        began: u64,
    ) -> Result<Vec<NodeId>, String> {
        let mut record = self.fills.get(table, tokens);
        let fresh = Fill { began, copied_through: tokens.start, is_complete: false };
        let mut fill = record.fill.filter(|fill| fill.began == began).unwrap_or(fresh);
        if fill.is_complete {
            return Ok(Vec::new());
        }
        let is_cleared = async { self.replica.engine.table(table)?.until_free_of_leftovers(tokens).await };
        is_cleared.await.map_err(|error| error.to_string())?;
        let mut route = self
            .route_unchecked(metadata, table, tokens.end, Level::All)
            .map_err(|error| error.to_string())?;
        let Sources { up, missing, is_takeover } = Sources::choose(&route, self.cluster.described(), purpose);
        if let Some(node) = missing.first().filter(|_| purpose == Purpose::Move || up.is_empty()) {
            return Err(format!("the node at {} is down", metadata.address_of(*node)));
        } else if up.is_empty() && purpose == Purpose::Rebuild {
            tracing::warn!(
                "no replica is left of the tokens {tokens} of table {table}; only their sealed rows remain"
            );
        }

        if route.options.atomic.is_some() && !is_takeover {
            route.quota = Quota::count_of(metadata, route.readers().len());
            if missing.is_empty() && !up.is_empty() {
                self.mend(&route, tokens).await?;
            }
        } else if let Some(&first) = up.first() {
            let has_rows =
                purpose == Purpose::Move && route.placement.replicas().contains(&self.cluster.id());
            // An earlier call may have copied another source.
            let is_copied = !has_rows && (is_takeover || fill.copied_through == tokens.start);
            while !has_rows && fill.copied_through < tokens.end {
                fill.copied_through =
                    self.copy_some(&route, first, TokenRange::new(fill.copied_through, tokens.end)).await?;
                if fill.copied_through < tokens.end {
                    record.fill = Some(fill);
                    self.fills.set(record);
                    self.fills.save().await;
                }
            }
            record.fill = Some(fill);
            self.fills.set(record);
            for node in &up[usize::from(is_copied)..] {
                self.fetch_differences(&route, *node, tokens).await?;
            }
            for node in &up {
                self.adopt_paxos_state(&route, *node, tokens).await?;
            }
            self.replica.engine.sync().await.map_err(|error| error.to_string())?;
        }
        record.fill = Some(Fill { is_complete: missing.is_empty(), ..fill });
        self.fills.set(record);
        self.fills.save().await;
        Ok(missing)
    }

    /// Copies the start of `left` durably, and gives the token up to which it did.
    async fn copy_some(&self, route: &Route<'_>, node: NodeId, left: TokenRange) -> Result<Token, String> {
        match self.is_near(route, node) {
            true => self.copy_files(route, node, left).await,
            false => self.copy_rows(route, node, left, true).await,
        }
    }

    async fn fetch_differences(
        &self,
        route: &Route<'_>,
        node: NodeId,
        mut left: TokenRange,
    ) -> Result<(), String> {
        let segments = !self.is_near(route, node);
        while !left.is_empty() {
            let request = HashRequest { segments, ..self.plan_step(route, left, segments)? };
            let differing = self.differing_leaves(route, &[self.cluster.id(), node], request).await?;
            for mut run in request.runs(&differing) {
                while !run.is_empty() {
                    run.start = self.copy_rows(route, node, run, segments).await?;
                }
            }
            left.start = request.tokens.end;
        }
        Ok(())
    }

    fn is_near(&self, route: &Route, node: NodeId) -> bool {
        route.metadata.nodes[&node].datacenter == self.cluster.datacenter()
    }
}
