//! The leader's side of a join, and its care of Raft's membership.
//!
//! Ranges cannot move yet, so nodes are admitted only while no node holds data. To be sure of that while
//! clients write, the leader
//!
//! 1. asks every node, so that a join which must fail disturbs nobody;
//! 2. commits the `joining` state, under which empty nodes hold back writes;
//! 3. asks every node again, each of which first catches up to that state;
//! 4. commits the new ring, or aborts.
//!
//! Nodes that ask at the same time are admitted together. A new leader aborts any join that it finds open.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_model::NodeId;
use futures::future::join_all;
use prost::Message;
use tokio::sync::{mpsc, oneshot};

use super::{JOIN_TIMEOUT, JoinReply, Verdict};
use crate::metadata::{FinishJoin, NodeRecord, NodeTokens, Step};
use crate::raft::voters;
use crate::ring::tokens;
use crate::{Cluster, Lane, Metadata, Node, ProposeError, Storage, verbs};

const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const MOST_CANDIDATES: usize = 256;
const IDLE_PERIOD: Duration = Duration::from_millis(500);
const BUSY_PERIOD: Duration = Duration::from_millis(20);

struct Candidate {
    node: Node,
    verdict: oneshot::Sender<Verdict>,
}

pub fn serve(cluster: &Arc<Cluster>, storage: Arc<dyn Storage>) {
    let shared = cluster.clone();
    cluster.register(verbs::JOIN, move |request| {
        let cluster = shared.clone();
        async move {
            let leader = cluster.leader().ok_or("the cluster has no leader")?;
            let reply = cluster.request(leader, verbs::ADMIT, Lane::Control, request.payload, JOIN_TIMEOUT);
            reply.await.map_err(|error| format!("asking the leader: {error}"))
        }
    });

    let (queue, candidates) = mpsc::channel(MOST_CANDIDATES);
    cluster.register(verbs::ADMIT, move |request| {
        let queue = queue.clone();
        async move {
            let record = NodeRecord::decode(request.payload).map_err(|error| error.to_string())?;
            let node = Node::try_from(record).map_err(|error| error.to_string())?;
            let (verdict, decided) = oneshot::channel();
            queue.try_send(Candidate { node, verdict }).map_err(|_| "too many nodes are joining")?;
            let verdict = decided.await.map_err(|_| "the leader has changed")?;
            Ok(JoinReply { verdict: Some(verdict) }.encode_to_vec().into())
        }
    });

    let shared = cluster.clone();
    cluster.register(verbs::PROBE_DATA, move |request| {
        let (cluster, storage) = (shared.clone(), storage.clone());
        async move {
            let epoch = u64::decode(request.payload).map_err(|error| error.to_string())?;
            cluster.catch_up(epoch).await.map_err(|error| error.to_string())?;
            Ok(storage.holds_data().encode_to_vec().into())
        }
    });
    cluster.spawn(lead(cluster.clone(), candidates));
}

async fn lead(cluster: Arc<Cluster>, mut queue: mpsc::Receiver<Candidate>) {
    loop {
        let mut period = IDLE_PERIOD;
        if cluster.leader() == Some(cluster.id()) {
            if let Some(began) = cluster.metadata().joining {
                let _ = cluster.propose_step(Step::AbortJoin(began)).await;
            }
            if voters::adjust(&cluster).await {
                period = BUSY_PERIOD;
            }
        }
        let mut candidates = Vec::new();
        let _ = tokio::time::timeout(period, queue.recv_many(&mut candidates, MOST_CANDIDATES)).await;
        if cluster.leader() == Some(cluster.id()) {
            let verdict = admit(&cluster, &mut candidates).await.err();
            let verdict = verdict.unwrap_or_else(|| Verdict::Joined(cluster.metadata().encode()));
            candidates.into_iter().for_each(|candidate| drop(candidate.verdict.send(verdict.clone())));
        }
    }
}

/// Leaves in `candidates` those to which the result applies, and answers the others.
async fn admit(cluster: &Cluster, candidates: &mut Vec<Candidate>) -> Result<(), Verdict> {
    let later = |error: ProposeError| Verdict::Later(error.to_string());
    screen(&cluster.metadata(), candidates);
    if candidates.is_empty() {
        return Ok(());
    }
    probe(cluster, &cluster.metadata()).await?;
    let began = cluster.propose_step(Step::BeginJoin(())).await.map_err(later)?;
    // Only now is this node's list of members certain to be the latest. On failure, `lead` aborts the join.
    let metadata = cluster.metadata();
    screen(&metadata, candidates);
    probe(cluster, &metadata).await?;

    let mut nodes = BTreeMap::clone(&metadata.nodes);
    let first_id = nodes.keys().last().map_or(1, |last| last.0 + 1);
    candidates.sort_by_key(|candidate| candidate.node.addresses.internode);
    for (id, candidate) in (first_id..).map(NodeId).zip(&*candidates) {
        nodes.insert(id, Node { id, ..candidate.node.clone() });
    }
    tokens::deal(&mut nodes);
    let added = nodes.split_off(&NodeId(first_id));
    let moved = nodes.values().map(|node| NodeTokens {
        node: node.id.0,
        tokens: node.tokens.iter().map(|token| token.0).collect(),
    });
    let finish =
        FinishJoin { began, added: added.values().map(Into::into).collect(), moved: moved.collect() };
    cluster.propose_step(Step::FinishJoin(finish)).await.map_err(later)?;
    added.values().for_each(|node| tracing::info!("admitted the node at {}", node.addresses.internode));
    Ok(())
}

/// Answers the candidates that are members already, or clash with a member or with each other.
fn screen(metadata: &Metadata, candidates: &mut Vec<Candidate>) {
    for candidate in std::mem::take(candidates) {
        let Node { host_id, addresses, .. } = candidate.node;
        let clashes =
            |other: &Node| other.host_id == host_id || other.addresses.internode == addresses.internode;
        let verdict = if metadata.node_by_host_id(host_id).is_some() {
            Verdict::Joined(metadata.encode())
        } else if let Some(member) = metadata.nodes.values().find(|member| clashes(member)) {
            Verdict::Refused(format!(
                "{} is the address of its node {}, and this data directory is not that node's; replacing a \
                 node is not supported yet",
                addresses.internode, member.host_id
            ))
        } else if candidates.iter().any(|earlier| clashes(&earlier.node)) {
            Verdict::Later("an earlier request for this address is under way".into())
        } else {
            candidates.push(candidate);
            continue;
        };
        drop(candidate.verdict.send(verdict));
    }
}

/// Succeeds if no node holds data once it has reached `metadata`.
async fn probe(cluster: &Cluster, metadata: &Metadata) -> Result<(), Verdict> {
    let epoch = Bytes::from(metadata.epoch.encode_to_vec());
    let ask = |node: &NodeId| {
        cluster.transport.request(*node, verbs::PROBE_DATA, Lane::Control, epoch.clone(), PROBE_TIMEOUT)
    };
    let answers = join_all(metadata.nodes.keys().map(ask)).await;
    let answers: Vec<_> = answers.into_iter().map(|answer| bool::decode(answer.ok()?).ok()).collect();
    if answers.contains(&Some(true))
        || metadata.catalog.tables().any(|(_, table)| table.segments().next().is_some())
    {
        return Err(Verdict::Refused(
            "the cluster already holds data, and this version can add nodes only to an empty cluster; start \
             all nodes before the first write"
                .into(),
        ));
    }
    match metadata.nodes.values().zip(answers).find(|(_, answer)| answer.is_none()) {
        Some((node, _)) => Err(Verdict::Later(format!(
            "every member must be up for a join, and {} does not answer",
            node.addresses.internode
        ))),
        None => Ok(()),
    }
}
