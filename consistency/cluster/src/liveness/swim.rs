//! Runs foca, an implementation of the SWIM failure detector, over the control lane.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_model::NodeId;
use foca::{AccumulatingRuntime, Config, Foca, PostcardCodec, Timer};
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use crate::{Cluster, Lane, verbs};

/// SWIM allows for lost messages, so input beyond this is dropped.
const QUEUED_INPUTS: usize = 1024;

/// SWIM never takes back a member that it declared down, so a node returns as a new life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
struct Member {
    node: u64,
    life: i64,
}

impl foca::Identity for Member {
    type Addr = u64;

    fn renew(&self) -> Option<Self> {
        Some(Self { life: self.life + 1, ..*self })
    }

    fn addr(&self) -> u64 {
        self.node
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        self.life > other.life
    }
}

enum Input {
    Packet(Bytes),
    AnnounceTo(NodeId),
}

#[derive(Clone)]
pub struct Swim {
    inputs: mpsc::Sender<Input>,
    alive: Arc<Mutex<BTreeSet<NodeId>>>,
}

impl Swim {
    pub fn start(cluster: &Arc<Cluster>) -> Self {
        let (inputs, queued) = mpsc::channel(QUEUED_INPUTS);
        let swim = Self { inputs: inputs.clone(), alive: Arc::default() };
        cluster.register(verbs::SWIM, move |request| {
            let _ = inputs.try_send(Input::Packet(request.payload));
            std::future::ready(Ok(Bytes::new()))
        });
        cluster.tasks.spawn_vital("failure detection", swim.clone().run(cluster.clone(), queued));
        swim
    }

    /// False for a node that SWIM has declared down, or has not heard of.
    pub fn is_alive(&self, node: NodeId) -> bool {
        self.alive.lock().contains(&node)
    }

    pub fn announce_to(&self, node: NodeId) {
        let _ = self.inputs.try_send(Input::AnnounceTo(node));
    }

    async fn run(self, cluster: Arc<Cluster>, mut inputs: mpsc::Receiver<Input>) {
        let config =
            Config { probe_period: Duration::from_secs(1), notify_down_members: true, ..Config::simple() };
        let local = Member { node: cluster.id().0, life: cluster.io.clock.now_micros() };
        let random = Xoshiro256PlusPlus::seed_from_u64(cluster.io.random.next_u64());
        let mut foca = Foca::new(local, config, random, PostcardCodec);
        let mut effects = AccumulatingRuntime::new();
        // The second part of the key keeps timers with the same deadline apart, and in order.
        let mut timers: BTreeMap<(Instant, u64), Timer<Member>> = BTreeMap::new();
        let mut scheduled = 0;
        loop {
            let input = match timers.first_key_value() {
                Some(((deadline, _), _)) => timeout_at(*deadline, inputs.recv()).await.ok().flatten(),
                None => inputs.recv().await,
            };
            let handled = match input {
                Some(Input::Packet(packet)) => foca.handle_data(&packet, &mut effects),
                Some(Input::AnnounceTo(node)) => {
                    foca.announce(Member { node: node.0, life: 0 }, &mut effects)
                }
                None => {
                    timers.pop_first().map_or(Ok(()), |(_, timer)| foca.handle_timer(timer, &mut effects))
                }
            };
            if let Err(error) = handled {
                tracing::debug!("SWIM: {error}");
            }
            while let Some((member, packet)) = effects.to_send() {
                cluster.transport.notify(NodeId(member.node), verbs::SWIM, Lane::Control, &[&packet]);
            }
            while let Some((delay, timer)) = effects.to_schedule() {
                scheduled += 1;
                timers.insert((Instant::now() + delay, scheduled), timer);
            }
            if std::iter::from_fn(|| effects.to_notify()).count() > 0 {
                *self.alive.lock() = foca.iter_members().map(|member| NodeId(member.id().node)).collect();
            }
        }
    }
}
