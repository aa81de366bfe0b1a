//! Which nodes are up.
//!
//! A peer is up while this node has a working control connection to it. A process that dies takes its
//! connections with it, so that is noticed at once. A peer that hangs or is cut off leaves the connection
//! open; SWIM (`swim`) finds those at a constant cost per node. Its verdict is confirmed by a direct ping
//! before the connections are closed, so that an overloaded machine does not make nodes flap.

mod swim;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_model::NodeId;
use futures::future::join_all;
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use uuid::Uuid;

use self::swim::Swim;
use crate::transport::{DialError, Link, Transport};
use crate::{Cluster, Lane, NodeState, verbs};

const CHECK_PERIOD: Duration = Duration::from_secs(1);
/// SWIM counts a peer as alive while any node reaches it, so every this many checks ping it regardless.
const CHECKS_PER_PING: u32 = 15;
const PING_TIMEOUT: Duration = Duration::from_secs(4);
const SHORTEST_REDIAL_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_REDIAL_PAUSE: Duration = Duration::from_secs(1);
const GREET_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Liveness {
    pub up: watch::Sender<BTreeSet<NodeId>>,
    transport: Arc<Transport>,
}

impl Liveness {
    pub fn new(local: NodeId, transport: &Arc<Transport>) -> Arc<Self> {
        Arc::new(Self { up: watch::Sender::new(BTreeSet::from([local])), transport: transport.clone() })
    }

    /// Keeps a control connection to `node`, and its entry in `up`.
    async fn keep(self: Arc<Self>, cluster: Arc<Cluster>, node: NodeId, swim: Swim) {
        let peer = self.transport.peer(node);
        let address = || cluster.metadata().address_of(node);
        let (mut pause, mut last_refusal) = (SHORTEST_REDIAL_PAUSE, None);
        loop {
            let Ok(link) = self.transport.link(node, Lane::Control) else {
                sleep(LONGEST_REDIAL_PAUSE).await;
                continue;
            };
            match link.established().await {
                Ok(()) => {
                    // Its release and its clock are known by the time that it counts as up.
                    let _ = cluster.vitals.exchange(node, false).await;
                    tracing::info!("the node at {} is up", address());
                    self.up.send_modify(|up| up.extend([node]));
                    let reason = tokio::select! {
                        biased;
                        reason = link.closed() => reason,
                        reason = until_silent(&cluster, &link, node, &swim) => reason,
                    };
                    self.up.send_modify(|up| up.retain(|other| *other != node));
                    cluster.vitals.clocks.forget(node);
                    peer.disconnect(&reason);
                    tracing::warn!("the node at {} is down: {reason}", address());
                    (pause, last_refusal) = (SHORTEST_REDIAL_PAUSE, None);
                }
                Err(DialError::Refused(reason)) if last_refusal.as_ref() != Some(&reason) => {
                    tracing::warn!("cannot talk to the node at {}: {reason}", address());
                    last_refusal = Some(reason);
                }
                Err(_) => {}
            }
            let _ = timeout(pause, peer.knocked.notified()).await;
            pause = LONGEST_REDIAL_PAUSE.min(pause * 2);
        }
    }

    async fn until_up(&self, node: NodeId) {
        drop(self.up.subscribe().wait_for(|up| up.contains(&node)).await);
    }
}

async fn until_silent(cluster: &Cluster, link: &Arc<Link>, node: NodeId, swim: &Swim) -> DialError {
    let mut checks = 0;
    loop {
        let doubted = !swim.is_alive(node);
        if doubted {
            swim.announce_to(node);
        }
        checks = (checks + 1) % CHECKS_PER_PING;
        if (doubted || checks == 0)
            && let Ok(mut ping) = link.call(verbs::PING, cluster.ledger.epoch(), &[])
            && timeout(PING_TIMEOUT, &mut ping).await.is_err()
            // If it was this process that stood still, the answer is waiting to be read.
            && timeout(CHECK_PERIOD, ping).await.is_err()
        {
            return DialError::Broken("it does not answer".into());
        }
        sleep(CHECK_PERIOD).await;
    }
}

impl Cluster {
    pub(crate) fn serve_liveness(self: &Arc<Self>) {
        self.register(verbs::PING, |_| std::future::ready(Ok(Bytes::new())));
        let cluster = self.clone();
        self.register(verbs::GREET, move |request| {
            let cluster = cluster.clone();
            async move {
                cluster.catch_up(cluster.epoch_of(request.from)).await.map_err(|error| error.to_string())?;
                cluster.transport.peer(request.from).knocked.notify_one();
                let _ = timeout(GREET_TIMEOUT, cluster.liveness.until_up(request.from)).await;
                Ok(Bytes::new())
            }
        });

        self.tasks.spawn_vital("connecting to peers", self.clone().keep_peers(Swim::start(self)));
    }

    /// Keeps a connection to the host of each node, for as long as it is that node's host.
    async fn keep_peers(self: Arc<Self>, swim: Swim) {
        let (mut watch, mut tasks) = (self.watch_metadata(), JoinSet::new());
        let mut kept: BTreeMap<(NodeId, Uuid), AbortHandle> = BTreeMap::new();
        loop {
            let metadata = watch.borrow_and_update().clone();
            let peers = metadata
                .nodes
                .values()
                .filter(|node| node.id != self.id() && node.state != NodeState::Removing);
            let hosts: BTreeSet<_> = peers.map(|node| (node.id, node.host_id)).collect();
            for ((node, _), task) in kept.extract_if(.., |host, _| !hosts.contains(host)).collect::<Vec<_>>()
            {
                task.abort();
                while !task.is_finished() {
                    tasks.join_next().await;
                }
                self.liveness.up.send_modify(|up| _ = up.remove(&node));
                self.transport.peer(node).disconnect(&DialError::Broken("it is no member any more".into()));
            }
            for host in hosts {
                let keep = || {
                    let keep = self.liveness.clone().keep(self.clone(), host.0, swim.clone());
                    self.io.supervisor.clone().vital("connecting to peers", keep)
                };
                kept.entry(host).or_insert_with(|| tasks.spawn(keep()));
            }
            if watch.changed().await.is_err() {
                return;
            }
        }
    }

    /// Returns once this node and each peer in reach see each other as up, and have the same metadata.
    pub(crate) async fn greet_peers(&self) {
        let greet = |node| async move {
            let greeting =
                self.transport.request(node, verbs::GREET, Lane::Control, Bytes::new(), GREET_TIMEOUT);
            if greeting.await.is_ok() {
                self.transport.peer(node).knocked.notify_one();
                let _ = timeout(GREET_TIMEOUT, self.liveness.until_up(node)).await;
            }
        };
        let mut greeted = BTreeSet::new();
        loop {
            let strangers: Vec<_> = self.peers().into_iter().filter(|node| greeted.insert(*node)).collect();
            if strangers.is_empty() {
                return;
            }
            join_all(strangers.into_iter().map(greet)).await;
            let _ = self.catch_up(self.transport.newest_epoch()).await;
        }
    }
}
