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
pub struct Presence(Mutex<BTreeMap<NodeId, Heard>>);

struct Heard {
    at: Instant,
    /// A read has set out to hear it again.
    is_asked: bool,
}

impl Presence {
    pub fn note(&self, nodes: impl Iterator<Item = NodeId>) {
        let at = Instant::now();
        self.0.lock().extend(nodes.map(|node| (node, Heard { at, is_asked: false })));
    }

    /// Whether a quorum has answered lately. Halfway through that time one read is told no, so that it asks them
    /// again before all reads must.
    pub fn vouches_for(&self, route: &Route) -> bool {
        let (now, mut heard) = (Instant::now(), self.0.lock());
        let has_quorum = |is_present: &dyn Fn(&Heard) -> bool| {
            let present = route.alive.iter().copied().filter(|node| heard.get(node).is_some_and(is_present));
            route.quota.check_available(present).is_ok()
        };
        if has_quorum(&|it| now - it.at < if it.is_asked { LATELY } else { LATELY / 2 }) {
            return true;
        }
        heard
            .iter_mut()
            .filter(|(node, _)| route.alive.contains(node))
            .for_each(|(_, it)| it.is_asked = true);
        false
    }
}
