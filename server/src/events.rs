//! Turns changes of the metadata and of liveness into the events that drivers register for.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::{Cluster, Node, NodeState};
use firn_model::Token;
use firn_protocol::{Event, event};
use firn_query::{Processor, schema_changes};
use futures::TryFutureExt;
use tokio::sync::broadcast::Sender;
use uuid::Uuid;

use crate::backend::ClusterBackend;

/// A node opens its CQL port just after its peers see it, and a connection that breaks may be back at once.
const SETTLING_TIME: Duration = Duration::from_millis(200);

pub fn start(cluster: &Arc<Cluster>, processor: &Arc<Processor<ClusterBackend>>, events: &Sender<Event>) {
    // Started anew, these would miss events in silence. If the node stops instead, drivers read everything again.
    let supervisor = || cluster.io().supervisor.clone();
    cluster.spawn(
        supervisor().vital("schema events", schema_events(cluster, processor.clone(), events.clone())),
    );
    cluster.spawn(supervisor().vital("node events", node_events(cluster.clone(), events.clone())));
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
    let (mut liveness, mut metadata) = (cluster.watch_liveness(), cluster.watch_metadata());
    let mut known = serving(&cluster);
    async move {
        loop {
            tokio::select! {
                biased;
                Ok(()) = liveness.changed() => {}
                Ok(()) = metadata.wait_for(|_| serving(&cluster) != known).map_ok(drop) => {}
                else => return,
            }
            tokio::time::sleep(SETTLING_TIME).await;
            liveness.mark_unchanged();
            let current = serving(&cluster);
            let gone = known.iter().filter(|(host, _)| !current.contains_key(host));
            gone.for_each(|((address, _), _)| _ = events.send(event::node_removed(*address)));
            for (host @ (address, _), (is_up, tokens)) in &current {
                let before = known.get(host);
                // This also makes drivers read the ring again.
                if before.is_none_or(|(_, others)| others != tokens) {
                    let _ = events.send(event::node_added(*address));
                }
                if before.is_some_and(|(was_up, _)| *was_up) != *is_up {
                    let _ = events.send(if *is_up {
                        event::node_up(*address)
                    } else {
                        event::node_down(*address)
                    });
                }
            }
            known = current;
        }
    }
}

/// The hosts that drivers are told of, by address and id: whether each serves, and its tokens.
fn serving(cluster: &Cluster) -> BTreeMap<(SocketAddr, Uuid), (bool, Vec<Token>)> {
    let metadata = cluster.metadata();
    let nodes = metadata.nodes.values().filter(|node| node.state != NodeState::Joining);
    let describe = |node: &Node| (cluster.is_up(node.id) && !node.is_rebuilding, node.tokens.clone());
    nodes.map(|node| ((node.addresses.cql, node.host_id), describe(node))).collect()
}
