//! Which replicas have lately answered a read of a whole quorum.
//!
//! A read of fewer replicas is right however many others are down. But with more than f down a table is meant to
//! fail, for reads as for writes, and a node that hangs is not known to be down for many seconds.

use std::collections::BTreeMap;
use std::time::Duration;

use firn_coordinator::parts::Route;
use firn_model::NodeId;
use parking_lot::Mutex;
use tokio::time::Instant;

const LATELY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Presence(Mutex<BTreeMap<NodeId, Instant>>);

impl Presence {
    pub fn note(&self, nodes: impl Iterator<Item = NodeId>) {
        let until = Instant::now() + LATELY;
        self.0.lock().extend(nodes.map(|node| (node, until)));
    }

    pub fn has_quorum(&self, route: &Route) -> bool {
        let (now, until) = (Instant::now(), self.0.lock());
        let present = route.alive.iter().copied().filter(|node| until.get(node).is_some_and(|it| now < *it));
        route.quota.check_available(present).is_ok()
    }
}
