//! Turns changes of the metadata and of liveness into the events that drivers register for.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::Cluster;
use firn_protocol::{Event, event};
use firn_query::{Processor, schema_changes};
use tokio::sync::broadcast::Sender;

use crate::backend::ClusterBackend;

/// A node opens its CQL port just after its peers see it, and a connection that breaks may be back at once.
const SETTLING_TIME: Duration = Duration::from_millis(200);

pub fn start(cluster: &Arc<Cluster>, processor: &Arc<Processor<ClusterBackend>>, events: &Sender<Event>) {
    cluster.spawn(schema_events(cluster, processor.clone(), events.clone()));
    cluster.spawn(node_events(cluster.clone(), events.clone()));
}

fn schema_events(
    cluster: &Cluster,
    processor: Arc<Processor<ClusterBackend>>,
    events: Sender<Event>,
) -> impl Future<Output = ()> + use<> {
    let mut metadata = cluster.watch_metadata();
    let mut known = processor.schema();
    async move {
        while metadata.changed().await.is_ok() {
            let current = processor.schema();
            if let (Ok(old), Ok(new)) = (&known, &current)
                && !Arc::ptr_eq(old, new)
            {
                schema_changes(old, new)
                    .into_iter()
                    .for_each(|change| _ = events.send(Event::SchemaChange(change)));
            }
            known = current;
        }
    }
}

fn node_events(cluster: Arc<Cluster>, events: Sender<Event>) -> impl Future<Output = ()> {
    let mut liveness = cluster.watch_liveness();
    let mut was_up = liveness.borrow_and_update().clone();
    let mut announced: BTreeSet<_> =
        cluster.metadata().nodes.values().map(|node| node.addresses.cql).collect();
    async move {
        while liveness.changed().await.is_ok() {
            tokio::time::sleep(SETTLING_TIME).await;
            let up = liveness.borrow_and_update().clone();
            let metadata = cluster.metadata();
            for node in up.symmetric_difference(&was_up).filter_map(|node| metadata.node(*node)) {
                let address = node.addresses.cql;
                if announced.insert(address) {
                    let _ = events.send(event::node_added(address));
                }
                let _ = events.send(if up.contains(&node.id) {
                    event::node_up(address)
                } else {
                    event::node_down(address)
                });
            }
            was_up = up;
        }
    }
}
