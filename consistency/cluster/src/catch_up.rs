//! Brings committed metadata from node to node without Raft, so that it spreads even with no leader.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_model::NodeId;
use futures::future::join_all;
use prost::Message;
use tokio::time::{sleep, timeout};
use xxhash_rust::xxh3::xxh3_64;

use crate::ledger::Update;
use crate::{Cluster, Lane, Metadata, verbs};

const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(10);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
/// Raft usually delivers within this time, and a fetch would only add an fsync.
const RAFT_HEAD_START: Duration = Duration::from_millis(30);
/// How long a node may lag when nothing waits for it.
const IDLE_LAG: Duration = Duration::from_millis(300);
/// A node that is up and slower than this is left to catch up by itself.
const SPREAD_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, thiserror::Error)]
#[error("no node in reach has the metadata of epoch {epoch}")]
pub struct CatchUpError {
    pub epoch: u64,
}

impl Cluster {
    /// Returns metadata of at least `epoch`, which some node must have reached.
    pub async fn catch_up(&self, epoch: u64) -> Result<Arc<Metadata>, CatchUpError> {
        if self.ledger.epoch() < epoch {
            let mut watch = self.watch_metadata();
            tokio::select! {
                biased;
                _ = watch.wait_for(|metadata| metadata.epoch >= epoch) => {}
                _ = timeout(CATCH_UP_TIMEOUT, self.fetch_until(epoch)) => {}
            }
        }
        Some(self.metadata()).filter(|metadata| metadata.epoch >= epoch).ok_or(CatchUpError { epoch })
    }

    /// Waits until the nodes that are up have reached `epoch`, or are overdue. Returns those that have not.
    pub async fn spread(&self, epoch: u64) -> Vec<NodeId> {
        let tell = |node| async move {
            let payload = epoch.encode_to_vec().into();
            self.request(node, verbs::CATCH_UP, Lane::Control, payload, SPREAD_TIMEOUT)
                .await
                .is_err()
                .then_some(node)
        };
        join_all(self.peers().into_iter().map(tell)).await.into_iter().flatten().collect()
    }

    /// The epoch of a node's metadata, and a hash of all of it as that node encodes it.
    pub async fn metadata_hash_of(&self, node: NodeId) -> Result<(u64, u64), String> {
        let reply =
            self.request(node, verbs::FETCH_METADATA, Lane::Control, Bytes::new(), FETCH_TIMEOUT).await;
        let update = Update::decode(reply.map_err(|error| error.to_string())?).ok();
        let whole = update.and_then(|update| update.whole).ok_or("its answer is unreadable")?;
        Ok((Metadata::from_bytes(whole.clone()).map_err(|error| error.to_string())?.epoch, xxh3_64(&whole)))
    }

    pub(crate) fn peers(&self) -> Vec<NodeId> {
        self.metadata().nodes.keys().copied().filter(|node| *node != self.id()).collect()
    }

    pub(crate) fn peers_up(&self) -> Vec<NodeId> {
        self.peers().into_iter().filter(|node| self.is_up(*node)).collect()
    }

    async fn fetch_until(&self, epoch: u64) {
        sleep(RAFT_HEAD_START).await;
        let _fetching = self.fetching.lock().await;
        loop {
            let mut peers = self.peers();
            peers.sort_by_key(|node| (!self.is_up(*node), std::cmp::Reverse(self.epoch_of(*node))));
            for node in peers {
                if self.ledger.epoch() >= epoch {
                    return;
                }
                self.fetch_from(node).await;
            }
            sleep(RAFT_HEAD_START).await;
        }
    }

    async fn fetch_from(&self, node: NodeId) {
        let since = self.ledger.epoch().encode_to_vec().into();
        let reply = self.transport.request(node, verbs::FETCH_METADATA, Lane::Control, since, FETCH_TIMEOUT);
        if let Ok(Ok(update)) = reply.await.map(Update::decode)
            && let Err(error) = self.ledger.blocking(|ledger| ledger.adopt(update)).await
        {
            tracing::warn!("cannot take the metadata of node {node}: {error}");
        }
    }

    pub(crate) fn serve_catch_up(self: &Arc<Self>) {
        let ledger = self.ledger.clone();
        self.register(verbs::FETCH_METADATA, move |request| {
            let ledger = ledger.clone();
            async move {
                let since = u64::decode(request.payload).map_err(|error| error.to_string())?;
                let update = ledger.blocking(move |ledger| ledger.update_since(since)).await;
                Ok(update.map_err(|error| error.to_string())?.encode_to_vec().into())
            }
        });
        let cluster = self.clone();
        self.register(verbs::CATCH_UP, move |request| {
            let cluster = cluster.clone();
            async move {
                let epoch = u64::decode(request.payload).map_err(|error| error.to_string())?;
                cluster.catch_up(epoch).await.map_err(|error| error.to_string())?;
                Ok(Bytes::new())
            }
        });
        let (following, announcing) = (self.clone(), self.clone());
        self.supervise("fetching metadata", move || following.clone().follow_peers());
        self.supervise("announcing the schema", move || announcing.clone().announce_schema());
    }

    /// Every frame carries its sender's epoch, so a node soon learns that it is behind.
    async fn follow_peers(self: Arc<Self>) {
        loop {
            self.transport.behind.notified().await;
            let newest = self.transport.newest_epoch();
            sleep(IDLE_LAG).await;
            if self.catch_up(newest).await.is_err() {
                self.transport.behind.notify_one();
            }
        }
    }

    /// Tells peers at once of a new schema here, since they report it to drivers that wait for agreement.
    async fn announce_schema(self: Arc<Self>) {
        let mut watch = self.watch_metadata();
        let mut announced = self.metadata().schema_version;
        while let Ok(version) =
            watch.wait_for(|metadata| metadata.schema_version > announced).await.map(|new| new.schema_version)
        {
            announced = version;
            let up = self.peers_up().into_iter();
            up.for_each(|node| self.transport.notify(node, verbs::PING, Lane::Control, &[]));
        }
    }
}
