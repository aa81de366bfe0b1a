//! The rows that this node has lost and no other replica can supply.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::Lane;
use firn_io::Priority;
use firn_lsm::Table;
use firn_model::NodeId;
use firn_model::{TableKey, TokenRange};
use parking_lot::Mutex;
use prost::Message;

use crate::Coordinator;
use crate::verbs;

/// A node may have to fetch much before it can tell. Its death ends the request at once.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

#[derive(Message)]
struct LossesWanted {
    #[prost(message, required, tag = "1")]
    table: TableKey,
    #[prost(bool, tag = "2")]
    accept: bool,
}

#[derive(Message)]
struct LostTokens {
    #[prost(message, repeated, tag = "1")]
    tokens: Vec<TokenRange>,
}

/// What the latest attempts at a refill have found.
#[derive(Default)]
pub struct Losses(Mutex<BTreeMap<TableKey, Vec<TokenRange>>>);

impl Losses {
    fn of(&self, table: TableKey) -> Vec<TokenRange> {
        self.0.lock().get(&table).cloned().unwrap_or_default()
    }

    /// Of the tokens that were `tried`, just the `lost` ones are lost now.
    pub(super) fn replace(&self, table: TableKey, tried: &[TokenRange], lost: &[TokenRange]) {
        let mut tables = self.0.lock();
        let earlier = tables.remove(&table).unwrap_or_default();
        let all = earlier.into_iter().flat_map(|tokens| tokens.without(tried)).chain(lost.iter().copied());
        tables.extend(Some((table, TokenRange::joined(all))).filter(|(_, all)| !all.is_empty()));
    }
}

impl Coordinator {
    /// Where the nodes that are up have damaged files whose rows no other replica has. Reads there fail until the loss
    /// is accepted.
    pub async fn losses(&self, table: TableKey, accept: bool) -> Result<Vec<(NodeId, TokenRange)>, String> {
        let (metadata, mut losses) = (self.cluster.metadata(), Vec::new());
        for node in metadata.nodes.keys().copied().filter(|node| self.cluster.is_up(*node)) {
            let request = LossesWanted { table, accept }.encode_to_vec().into();
            let reply = self.cluster.request(node, verbs::LOSSES, Lane::Bulk, request, REQUEST_TIMEOUT).await;
            let reply = reply.map_err(|error| format!("node {}: {error}", metadata.address_of(node)))?;
            let LostTokens { tokens } = LostTokens::decode(reply).map_err(|error| error.to_string())?;
            losses.extend(tokens.into_iter().map(|tokens| (node, tokens)));
        }
        Ok(losses)
    }

    pub(crate) fn answer_about_losses(self: &Arc<Self>) {
        let this = self.clone();
        self.cluster.register(verbs::LOSSES, move |request| {
            let this = this.clone();
            async move {
                let LossesWanted { table, accept } =
                    LossesWanted::decode(request.payload).map_err(|error| error.to_string())?;
                let tokens = this.losses.of(table);
                if accept && !tokens.is_empty() {
                    this.give_up(table).await?;
                }
                Ok(LostTokens { tokens }.encode_to_vec().into())
            }
        });
    }

    /// Has this node serve what it can still read of a table, wherever no other replica can supply the rest. The
    /// files that were set aside stay. It fails if a replica that may have the rows is down.
    async fn give_up(self: &Arc<Self>, table: TableKey) -> Result<(), String> {
        let (this, store) =
            (self.clone(), self.replica.engine.table(table).map_err(|error| error.to_string())?);
        self.io.threads.job(Priority::Low, async move { this.give_up_on(&store).await }).await
    }

    async fn give_up_on(&self, store: &Table) -> Result<(), String> {
        let explain = |error: firn_lsm::Error| error.to_string();
        let mut damages = store.find_damage(|_| false).await.map_err(explain)?;
        damages.extend(store.missing_ranges());
        let (known, mut hopeless) = (self.losses.of(store.key()), Vec::new());
        let is_known = |tokens: &TokenRange| known.iter().any(|lost| lost.overlaps(tokens));
        let mending = store.begin_mending().await;
        // One more attempt fetches whatever can be had, and shows that the rest still cannot.
        for damage in damages.into_iter().filter(|damage| damage.tokens().iter().any(is_known)) {
            if !self.refill_damage(store, &damage).await?.lost.is_empty() {
                hopeless.push(damage);
            }
        }
        if !hopeless.is_empty() {
            self.replica.engine.flush(store.key()).await.map_err(explain)?;
            mending.give_up(&hopeless).await.map_err(explain)?;
        }
        for damage in &hopeless {
            tracing::warn!("what was lost of {} has been given up", damage.file_name());
        }
        self.losses.replace(store.key(), &[TokenRange::ALL], &[]);
        Ok(())
    }
}
