//! From a data directory and settings to a serving member.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use firn_config::Settings;
use firn_io::Io;
use firn_model::NodeId;
use uuid::{Builder, Uuid};

use crate::clocks::Clocks;
use crate::directory::{self, Directory};
use crate::format::NEWEST_FORMAT;
use crate::identity::{Halt, Identity, probe};
use crate::ledger::Ledger;
use crate::liveness::Liveness;
use crate::metadata::Step;
use crate::recover::{self, Archive};
use crate::tasks::{OnDrop, Tasks};
use crate::transport::{Tls, Transport};
use crate::vitals::Vitals;
use crate::{
    Cluster, Metadata, Node, NodeState, ProposeError, Refusal, Retirement, Storage, join, moves, raft,
};

const REJOIN_PAUSE: Duration = Duration::from_millis(500);
const FOUNDER: NodeId = NodeId(1);
/// How long a new node waits for its place in Raft before it serves regardless.
const RAFT_SEAT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("another node is using the data directory {}; give each node its own with --data-dir", .0.display())]
    Locked(PathBuf),
    #[error("cannot use the data directory {}: {reason}", directory.display())]
    Directory { directory: PathBuf, reason: io::Error },
    #[error("cannot listen for other nodes on {address}: {reason}; see --listen and storage_port")]
    Listen { address: SocketAddr, reason: io::Error },
    #[error(
        "{setting} is set to '{given}', but this node's data directory belongs to '{stored}'; it cannot change"
    )]
    Changed { setting: &'static str, stored: String, given: String },
    #[error("cannot join the cluster through {seed}: {reason}")]
    Refused { seed: SocketAddr, reason: String },
    #[error("cannot record this node's new address: {0}")]
    Relocate(Refusal),
    #[error("cannot use server_encryption_options: {0}")]
    Encryption(String),
    #[error("--replace needs --seeds with a node that is up")]
    NoSeeds,
    #[error(transparent)]
    Retired(#[from] Retirement),
    #[error(transparent)]
    Halted(#[from] Halt),
    #[error("cannot recover the cluster: {0}")]
    Recovery(String),
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}

impl Cluster {
    /// Locks the data directory and loads the metadata. A new node founds a cluster or joins one, and waits
    /// for its seeds for as long as it takes.
    pub async fn open(io: &Io, settings: &Settings) -> Result<Arc<Self>, StartError> {
        Self::open_with(io, settings, None).await
    }

    /// As [`open`](Self::open). The archive is asked before the node founds a cluster or recovers one.
    pub async fn open_with(
        io: &Io,
        settings: &Settings,
        archive: Option<&dyn Archive>,
    ) -> Result<Arc<Self>, StartError> {
        let tls = Tls::new(settings.server_encryption_options.as_ref()).map_err(StartError::Encryption)?;
        let (shared, owned) = (io.clone(), settings.clone());
        let (ledger, identity) = io.threads.blocking(move || open_directory(&shared, &owned)).await?;
        let address = settings.internode_bind();
        let listener =
            io.network.listen(address).await.map_err(|reason| StartError::Listen { address, reason })?;
        let tasks = Tasks::new(&io.supervisor);
        let transport = Transport::start(io, settings, identity.clone(), &ledger, &tasks, listener, tls);
        let opened = async {
            let is_vouched = find_incarnation(io, settings, &ledger, &transport, archive).await?;
            let local = become_member(io, settings, &ledger, &transport, archive).await?;
            identity.starts.begin(identity.process, is_vouched).await?;
            let raft =
                raft::start(io, local.raft_id(), &ledger, &transport, settings.accept_rollback).await?;
            let clocks = Arc::new(Clocks::new(io.clock.clone(), settings.max_clock_skew));
            Ok(Arc::new(Self {
                io: Io { clock: clocks.clone(), ..io.clone() },
                vitals: Vitals::new(local.id, settings, clocks, &ledger, &transport),
                seeds: settings.seeds.clone(),

                liveness: Liveness::new(local.id, &transport),
                local,
                ledger,
                transport,
                raft,
                tasks: tasks.clone(),
                propose_timeout: settings.request_timeout,
                fetching: Default::default(),
            }))
        };
        let opened = opened.await;
        if opened.is_err() {
            tasks.stop().await;
        }
        opened
    }

    /// Starts to answer other nodes. On return, those that are up know that this one is, and it has their
    /// newest metadata. A node that was a member before needs no Raft quorum for this.
    pub async fn serve(self: &Arc<Self>, storage: Arc<dyn Storage>) -> Result<(), StartError> {
        let observed = storage.clone();
        self.ledger.observe(Some(Box::new(move |metadata| observed.configure(metadata))));
        // Storage may hold the cluster. This breaks the cycle.
        let ledger = self.ledger.clone();
        let release = OnDrop(move || ledger.observe(None));
        self.spawn(async move {
            let _release = release;
            std::future::pending().await
        });

        let is_new = !self.raft.is_initialized().await.map_err(io::Error::other)?;
        let founds = is_new && self.ledger.epoch() == Metadata::FOUNDED;
        if founds {
            self.raft.initialize(BTreeSet::from([FOUNDER.0])).await.map_err(io::Error::other)?;
        }
        self.raft.runtime_config().elect(true);
        self.serve_catch_up();
        self.serve_proposals();
        self.tasks.spawn_vital("leading moves", moves::lead(self.clone(), join::serve(self, storage)));
        join::serve_offers(self);
        Vitals::serve(self);
        self.serve_liveness();
        self.transport.serve_as(self.id());

        if self.member(&self.metadata()).is_some_and(|stored| stored.addresses != self.local.addresses) {
            self.relocate().await?;
        }
        let cluster = self.clone();
        self.supervise("watching the seeds", move || {
            probe::keep_watch(cluster.clone(), cluster.seeds.clone())
        });
        if founds {
            let _ = tokio::time::timeout(RAFT_SEAT_TIMEOUT, raft::voters::settled(self)).await;
        }
        self.greet_peers().await;
        Ok(())
    }

    /// Waits until this node has joined, or has been rebuilt, and the nodes that are up know it.
    pub async fn until_ready(&self) -> Result<(), StartError> {
        let is_busy = |metadata: &Metadata| {
            self.member(metadata).is_some_and(|node| node.state == NodeState::Joining || node.is_rebuilding)
        };
        let (was_busy, mut watch) = (is_busy(&self.metadata()), self.watch_metadata());
        drop(watch.wait_for(|metadata| !is_busy(metadata)).await);
        let metadata = self.metadata();
        self.member(&metadata).ok_or(Retirement::Expelled)?;
        if was_busy {
            self.spread(metadata.epoch).await;
            let _ = tokio::time::timeout(RAFT_SEAT_TIMEOUT, raft::voters::settled(self)).await;
            self.greet_peers().await;
        }
        Ok(())
    }

    async fn relocate(&self) -> Result<(), StartError> {
        loop {
            match self.propose_step(Step::Relocate((&self.local).into())).await {
                Ok(epoch) => {
                    self.spread(epoch).await;
                    return Ok(());
                }
                Err(ProposeError::Refused(Refusal::Outdated)) => return Err(Retirement::Expelled.into()),
                Err(ProposeError::Refused(refusal)) => return Err(StartError::Relocate(refusal)),
                Err(error) => tracing::warn!("waiting to record this node's new address: {error}"),
            }
        }
    }
}

fn open_directory(io: &Io, settings: &Settings) -> Result<(Arc<Ledger>, Arc<Identity>), StartError> {
    let Directory { ledger, host_id, .. } = directory::open(io, settings)?;
    if settings.accept_rollback {
        tracing::warn!(
            "accept_rollback is set, so an older copy of the data directory is not refused; take it out again"
        );
    }
    let identity = Identity::open(io, settings, host_id, &ledger)?;
    Ok((ledger, identity))
}

/// Joins the recovery that other nodes have begun, or begins the one that an operator has asked for. Returns whether
/// every peer has confirmed that the data directory is current.
async fn find_incarnation(
    io: &Io,
    settings: &Settings,
    ledger: &Arc<Ledger>,
    transport: &Arc<Transport>,
    archive: Option<&dyn Archive>,
) -> Result<bool, StartError> {
    loop {
        let findings = probe::look_around(transport, &ledger.current(), &settings.seeds).await?;
        if findings.recovered.is_empty() {
            recover::if_asked(io, ledger, transport.identity.host_id, &findings.serving, archive).await?;
            return Ok(findings.is_vouched);
        }
        if let Some(obstacle) = join::rejoin(transport, ledger, &findings.recovered).await? {
            tracing::info!("waiting to join the recovered cluster through {obstacle}");
            tokio::time::sleep(REJOIN_PAUSE).await;
        }
    }
}

async fn become_member(
    io: &Io,
    settings: &Settings,
    ledger: &Arc<Ledger>,
    transport: &Arc<Transport>,
    archive: Option<&dyn Archive>,
) -> Result<Node, StartError> {
    let host_id = transport.identity.host_id;
    let mut local = Node::local(FOUNDER, host_id, settings);
    if ledger.epoch() == 0 {
        let metadata =
            join::through_seeds(transport, settings, &local, archive).await?.unwrap_or_else(|| {
                tracing::info!("founding the cluster '{}'", settings.cluster_name);
                Metadata::found(
                    random_uuid(io),
                    local.clone(),
                    if settings.hold_formats { 1 } else { NEWEST_FORMAT },
                )
            });
        ledger.blocking(|ledger| ledger.checkpoint(Some(metadata), |_| Ok(()))).await?;
    }
    let metadata = ledger.current();
    let stored = metadata.node_by_host_id(host_id).filter(|node| node.state != NodeState::Removing);
    let stored = stored.ok_or(Retirement::Expelled)?;
    let tokens = metadata.next_nodes().get(&stored.id).unwrap_or(stored).tokens.len();
    unchanged("datacenter", &stored.datacenter, &local.datacenter)?;
    unchanged("rack", &stored.rack, &local.rack)?;
    unchanged("num_tokens", &tokens, &std::mem::take(&mut local.tokens).len())?;
    (local.id, local.replaced_at) = (stored.id, stored.replaced_at);
    Ok(local)
}

pub(crate) fn unchanged<T: PartialEq + ToString>(
    setting: &'static str,
    stored: &T,
    given: &T,
) -> Result<(), StartError> {
    if stored == given {
        return Ok(());
    }
    Err(StartError::Changed { setting, stored: stored.to_string(), given: given.to_string() })
}

pub(crate) fn random_uuid(io: &Io) -> Uuid {
    Builder::from_random_bytes(io.random.bytes_16()).into_uuid()
}
