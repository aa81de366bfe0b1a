//! What nodes keep telling each other of themselves: their release, their clock and their latest mark.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_config::Settings;
use firn_model::NodeId;
use futures::future::join_all;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep};

use crate::clocks::Clocks;
use crate::format::Release;
use crate::identity::Mark;
use crate::ledger::Ledger;
use crate::metadata::NodeState;
use crate::transport::{Lane, Request, RequestError, Transport};
use crate::{Cluster, format_one, verbs};

const EXCHANGE_PERIOD: Duration = Duration::from_secs(15);
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(5);
const CLOCK_PERIOD: Duration = Duration::from_secs(1);
/// Peers are told at once when the machine's clock has moved by this much.
const CLOCK_JUMP_MICROS: u64 = 1_000_000;

/// Both the request and its reply.
#[derive(Message)]
struct Report {
    #[prost(bytes = "vec", tag = "1")]
    host_id: Vec<u8>,
    #[prost(message, required, tag = "2")]
    release: Release,
    #[prost(sint64, tag = "3")]
    clock_micros: i64,
    #[prost(message, optional, tag = "4")]
    mark: Option<Mark>,
    /// The receiver makes this report durable, and a new mark of its own, before it replies.
    #[prost(bool, tag = "5")]
    wants_witness: bool,
}

pub struct Vitals {
    local: NodeId,
    release: Release,
    pub clocks: Arc<Clocks>,
    ledger: Arc<Ledger>,
    transport: Arc<Transport>,
    /// What each peer ran when it was last heard.
    releases: Mutex<BTreeMap<NodeId, Release>>,
}

impl Vitals {
    pub fn new(
        local: NodeId,
        settings: &Settings,
        clocks: Arc<Clocks>,
        ledger: &Arc<Ledger>,
        transport: &Arc<Transport>,
    ) -> Arc<Self> {
        Arc::new(Self {
            local,
            release: Release::local(settings),
            clocks,
            ledger: ledger.clone(),
            transport: transport.clone(),
            releases: Mutex::default(),
        })
    }

    pub fn serve(cluster: &Arc<Cluster>) {
        let vitals = cluster.vitals.clone();
        cluster.register(verbs::VITALS, move |request| vitals.clone().answer(request));
        let shared = cluster.clone();
        cluster.supervise("telling peers the time", move || keep_exchanging(shared.clone()));
        let starts = cluster.transport.identity.starts.clone();
        cluster.supervise("marking the data directory", move || {
            let starts = starts.clone();
            async move {
                loop {
                    sleep(EXCHANGE_PERIOD).await;
                    if let Err(error) = starts.tick().await {
                        tracing::warn!("cannot mark the data directory: {error}");
                    }
                }
            }
        });
    }

    pub fn release_of(&self, node: NodeId) -> Option<Release> {
        if node == self.local { Some(self.release.clone()) } else { self.releases.lock().get(&node).cloned() }
    }

    /// The other nodes whose clocks count: all but those that are still joining, or lost.
    pub fn timekeepers(&self) -> Vec<NodeId> {
        let metadata = self.ledger.current();
        let members = metadata
            .nodes
            .values()
            .filter(|node| matches!(node.state, NodeState::Normal | NodeState::Leaving));
        members.map(|node| node.id).filter(|node| *node != self.local).collect()
    }

    /// Swaps reports with a peer. Returns whether it gave one, which a node of format 1 does not.
    pub async fn exchange(&self, node: NodeId, wants_witness: bool) -> Result<bool, RequestError> {
        let report = self.report(wants_witness);
        match self.transport.request(node, verbs::VITALS, Lane::Control, report, EXCHANGE_TIMEOUT).await {
            Ok(reply) => self.take(node, reply).await.map(|()| true).map_err(RequestError::Failed),
            Err(error) if format_one::lacks_verb(&error) => {
                self.releases.lock().insert(node, format_one::release());
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    fn report(&self, wants_witness: bool) -> Bytes {
        let identity = &self.transport.identity;
        let report = Report {
            host_id: identity.host_id.as_bytes().into(),
            release: self.release.clone(),
            clock_micros: self.clocks.machine_micros(),
            mark: identity.starts.latest(),
            wants_witness,
        };
        report.encode_to_vec().into()
    }

    async fn answer(self: Arc<Self>, request: Request) -> Result<Bytes, String> {
        self.take(request.from, request.payload).await?;
        Ok(self.report(false))
    }

    /// The handshake has shown the peer its last mark, so the one in its report follows from that.
    async fn take(&self, node: NodeId, report: Bytes) -> Result<(), String> {
        let report = Report::decode(report).map_err(|error| error.to_string())?;
        let host = self.ledger.current().node(node).map(|node| node.host_id);
        // A host that is replaced, or not known here yet, does not speak for the node.
        let Some(host) = host.filter(|host| report.host_id == host.as_bytes()) else { return Ok(()) };
        self.releases.lock().insert(node, report.release);
        self.clocks.note(node, report.clock_micros);
        self.clocks.steer(&self.timekeepers());
        let starts = &self.transport.identity.starts;
        if report.mark.is_some_and(|mark| starts.note(host, mark)) && !report.wants_witness {
            // A slow or full disk must not delay the peer's start.
            let starts = starts.clone();
            self.transport.tasks.spawn(async move { drop(starts.tick().await) });
        } else if report.wants_witness {
            starts.tick().await.map_err(|error| error.to_string())?;
        }
        Ok(())
    }

    /// Has a new mark of `node` stored on another node. See [`Cluster::witness`].
    pub async fn witness(&self, node: NodeId, peers_up: &[NodeId]) -> Result<(), String> {
        let tick = async || self.transport.identity.starts.tick().await.map_err(|error| error.to_string());
        let is_witnessed = if node == self.local {
            tick().await?;
            let told = join_all(peers_up.iter().map(|peer| self.exchange(*peer, true))).await;
            told.contains(&Ok(true)) || self.timekeepers().is_empty()
        } else {
            self.exchange(node, true).await == Ok(true) && tick().await.is_ok()
        };
        let address = || self.ledger.current().address_of(node);
        is_witnessed
            .then_some(())
            .ok_or_else(|| format!("no other node could record the state of {}", address()))
    }
}

async fn keep_exchanging(cluster: Arc<Cluster>) {
    let (vitals, clocks) = (&cluster.vitals, &cluster.vitals.clocks);
    let (mut told_offset, mut told_at) = (clocks.machine_offset_micros(), Instant::now());
    let mut was_astray = false;
    loop {
        sleep(CLOCK_PERIOD).await;
        let offset = clocks.machine_offset_micros();
        if offset.abs_diff(told_offset) > CLOCK_JUMP_MICROS || told_at.elapsed() >= EXCHANGE_PERIOD {
            (told_offset, told_at) = (offset, Instant::now());
            for node in cluster.peers_up() {
                let vitals = vitals.clone();
                cluster.tasks.spawn(async move { drop(vitals.exchange(node, false).await) });
            }
        }
        clocks.steer(&vitals.timekeepers());
        let is_astray = cluster.is_clock_astray(cluster.id());
        if is_astray && !was_astray {
            let seconds = cluster.clock_skew_micros(cluster.id()).unwrap_or(0) / 1_000_000;
            tracing::warn!("this machine's clock is {seconds:+} s from the other nodes'; set it right");
        }
        was_astray = is_astray;
    }
}
