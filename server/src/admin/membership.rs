//! Taking nodes out of the cluster.

use axum::http::StatusCode;
use firn_cluster::{Command, Depart, Metadata, Node, NodeState, ProposeError, Refusal};
use firn_query::TRACES_KEYSPACE;
use serde::Deserialize;

use super::{Failure, Operations};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Removal {
    /// A host id, or an internode address with or without its port.
    pub id: String,
}

fn refused(message: String) -> Failure {
    Failure(StatusCode::CONFLICT, message)
}

impl Operations {
    /// Returns once this node has handed over its data and is no member any more.
    pub async fn decommission(self) -> Result<(), Failure> {
        self.depart(self.cluster.described().clone(), false).await
    }

    /// Returns once the other nodes have made up for one that is lost.
    pub(crate) async fn remove_node(self, Removal { id }: Removal) -> Result<(), Failure> {
        let metadata = self.cluster.metadata();
        let names = |node: &Node| {
            [
                node.host_id.to_string(),
                node.addresses.internode.to_string(),
                node.addresses.internode.ip().to_string(),
            ]
        };
        let named: Vec<_> =
            metadata.nodes.values().filter(|node| names(node).contains(&id.to_lowercase())).collect();
        match named[..] {
            [node] if self.cluster.is_up(node.id) => {
                Err(refused(format!("node {id} is up; run firn decommission on it")))
            }
            [node] => self.depart(node.clone(), true).await,
            _ => Err(Failure(
                StatusCode::NOT_FOUND,
                format!("{id} names no one node; firn status lists the host ids"),
            )),
        }
    }

    pub async fn abort(self) -> Result<(), Failure> {
        let epoch = self
            .cluster
            .propose(Command::AbortMove)
            .await
            .map_err(|error| refused(format!("cannot abort: {error}")))?;
        self.cluster.spread(epoch).await;
        Ok(())
    }

    async fn depart(&self, node: Node, is_lost: bool) -> Result<(), Failure> {
        let failed =
            |reason| refused(format!("cannot take out the node at {}: {reason}", node.addresses.internode));
        loop {
            let metadata = self.cluster.metadata();
            let Some(node) = metadata.node(node.id) else { return Ok(()) };
            if node.state == NodeState::Removing || node.state == NodeState::Leaving && !is_lost {
                break;
            } else if let Some(reason) =
                obstacle(&metadata, node).or_else(|| self.tiering.obstacle_to_removal(&metadata, node))
            {
                return Err(failed(reason));
            }
            let depart = Depart { node: node.id, is_lost, placement_version: metadata.placement_version };
            match self.cluster.propose(Command::Depart(depart)).await {
                Ok(_) | Err(ProposeError::Refused(Refusal::Outdated)) => {}
                Err(error) => return Err(failed(error.to_string())),
            }
        }
        let mut watch = self.cluster.watch_metadata();
        drop(watch.wait_for(|metadata| metadata.node(node.id).is_none_or(|node| !node.is_departing())).await);
        let metadata = self.cluster.metadata();
        self.cluster.spread(metadata.epoch).await;
        metadata.node(node.id).map_or(Ok(()), |_| Err(failed("it was aborted".into())))
    }
}

/// Why the replicas of some keyspace could not do without a node.
fn obstacle(metadata: &Metadata, going: &Node) -> Option<String> {
    let staying =
        || metadata.nodes.values().filter(|node| node.id != going.id && node.state == NodeState::Normal);
    if staying().next().is_none() {
        return Some("no other node would be left".into());
    }
    let mut keyspaces = metadata
        .keyspaces
        .values()
        .filter(|it| !it.descriptor.tables.is_empty() && it.descriptor.name != TRACES_KEYSPACE);
    keyspaces.find_map(|keyspace| {
        let (name, replication) = (&keyspace.descriptor.name, &keyspace.descriptor.replication);
        let factor = replication.simple_factor.or(replication.datacenters.get(&going.datacenter).copied())? as usize;
        let left = staying().filter(|node| replication.simple_factor.is_some() || node.datacenter == going.datacenter).count();
        (left < factor).then(|| {
            format!("keyspace {name} has {factor} replicas, and {left} nodes would be left for them; first lower its replication factor with ALTER KEYSPACE")
        })
    })
}
