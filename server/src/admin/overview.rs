//! What a node remembers between two looks at the cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::Cluster;
use firn_model::NodeId;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::{Instant, timeout};

use super::Operations;
use super::status::Status;
use crate::certificates::Certificates;

const RECENT: Duration = Duration::from_secs(3);
/// A node that hangs holds up a status until it counts as down. A scrape waits only this long.
const SCRAPE_PATIENCE: Duration = Duration::from_secs(2);

pub type Counts = BTreeMap<String, u64>;

pub struct Overview {
    pub certificates: Arc<Certificates>,
    /// Held while a status is made for those who watch.
    making: tokio::sync::Mutex<()>,
    last: Mutex<Option<(Instant, Arc<Status>)>>,
    /// The highest counts that each node has reported in each of its starts.
    counts: Mutex<BTreeMap<Reporter, Counts>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Reporter {
    host_id: uuid::Uuid,
    start: Option<u64>,
}

impl Overview {
    pub fn new(certificates: Arc<Certificates>) -> Arc<Self> {
        Arc::new(Self {
            certificates,
            making: Default::default(),
            last: Mutex::default(),
            counts: Mutex::default(),
        })
    }

    /// A status asks every node. Those who watch share one, however often they look.
    pub async fn recent_status(&self, node: &Operations) -> Arc<Status> {
        let _making = self.making.lock().await;
        if let Some((_, status)) = self.last.lock().as_ref().filter(|(at, _)| at.elapsed() < RECENT) {
            return status.clone();
        }
        let status = Arc::new(node.status().await);
        *self.last.lock() = Some((Instant::now(), status.clone()));
        status
    }

    /// As [`recent_status`](Self::recent_status), or the one before if that takes long.
    pub async fn prompt_status(&self, node: &Operations) -> Option<Arc<Status>> {
        let shared = node.clone();
        let recent = tokio::spawn(async move { shared.overview.recent_status(&shared).await });
        let recent = timeout(SCRAPE_PATIENCE, recent).await.ok().and_then(Result::ok);
        recent.or_else(|| Some(self.last.lock().as_ref()?.1.clone()))
    }

    /// Takes in the counters that each node has just reported.
    pub fn note_counters(&self, cluster: &Cluster, reported: &BTreeMap<NodeId, impl Serialize>) {
        let (metadata, mut counts) = (cluster.metadata(), self.counts.lock());
        for (node, counters) in
            reported.iter().filter_map(|(id, counters)| Some((metadata.node(*id)?, counters)))
        {
            let known =
                counts.entry(Reporter { host_id: node.host_id, start: cluster.start_of(node) }).or_default();
            for (name, count) in counts_of(counters) {
                known.entry(name).and_modify(|known| *known = count.max(*known)).or_insert(count);
            }
        }
    }

    /// Sums all that was ever reported, so that no sum falls when a node is down or starts again.
    pub fn counters(&self) -> Counts {
        let mut sums = Counts::new();
        for (name, count) in self.counts.lock().values().flatten() {
            *sums.entry(name.clone()).or_default() += count;
        }
        sums
    }
}

fn counts_of(counters: &impl Serialize) -> Counts {
    let counts = serde_json::to_value(counters).and_then(serde_json::from_value);
    counts.expect("counters are a struct of whole numbers")
}
