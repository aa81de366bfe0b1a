//! One simulated machine, and the node that runs on it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::{Cluster, Metadata};
use firn_config::Settings;
use firn_io::{Io, SimulatedClock, SimulatedDisk, Supervisor};
use firn_server::{Node, Operations};
use firn_tiering::ColdStore;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use tokio::sync::{mpsc, watch};

use super::network::SimulatedNetwork;

/// The time that passes in one step of the simulation.
pub const TICK: Duration = Duration::from_millis(10);

pub type Job = LocalBoxFuture<'static, ()>;

/// The result of a job, once it has one.
pub type Pending<T> = Rc<RefCell<Option<T>>>;

pub struct Machine {
    pub settings: RefCell<Settings>,
    pub disk: RefCell<SimulatedDisk>,
    /// The node starts from this in place of the machine's own disk, which stays as it is.
    pub other_disk: RefCell<Option<SimulatedDisk>>,
    /// The files that the test took away when it rolled the disk back.
    pub forgotten_files: RefCell<BTreeSet<PathBuf>>,
    /// The newest epoch of the cluster when the disk was last wiped.
    pub wiped_at_epoch: Cell<Option<u64>>,
    pub network: SimulatedNetwork,
    pub cold_store: ColdStore,
    /// That of the latest boot.
    pub clock: RefCell<Option<Arc<SimulatedClock>>>,
    /// How far the clock is ahead.
    pub skew_micros: Cell<i64>,
    /// Whether the machine starts a node when it boots.
    pub enabled: Cell<bool>,
    pub role: Cell<Role>,
    pub state: RefCell<State>,
    /// That of the machine's latest node, also while it starts and after it has stopped.
    pub metadata: RefCell<Option<watch::Receiver<Arc<Metadata>>>>,
    /// That of the latest boot.
    pub supervisor: RefCell<Supervisor>,
    /// The time that has passed here on top of the simulation's ticks.
    leapt: Cell<Duration>,
    leaps: RefCell<Option<mpsc::UnboundedSender<Duration>>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Member,
    /// Its node may stop at any time, for good.
    Going,
    /// It has not been added yet, or has gone.
    Spare,
}

pub enum State {
    NotServing,
    Serving(Operations, mpsc::UnboundedSender<Job>),
    /// By itself, and why.
    Stopped(String),
}

impl Machine {
    pub fn new(settings: Settings, network: SimulatedNetwork, cold_store: ColdStore) -> Self {
        Self {
            settings: RefCell::new(settings),
            disk: RefCell::default(),
            other_disk: RefCell::default(),
            forgotten_files: RefCell::default(),
            wiped_at_epoch: Cell::default(),
            network,
            cold_store,
            clock: RefCell::default(),
            skew_micros: Cell::new(0),
            enabled: Cell::new(false),
            role: Cell::new(Role::Member),
            state: RefCell::new(State::NotServing),
            supervisor: RefCell::default(),
            leapt: Cell::default(),
            leaps: RefCell::default(),
            metadata: RefCell::default(),
        }
    }

    /// Replaces the disk with an older copy of it. No node may be running.
    pub fn roll_back_to(&self, copy: SimulatedDisk) {
        let paths = |disk: &SimulatedDisk| {
            BTreeSet::from_iter(disk.files("/".as_ref()).into_iter().map(|(path, _)| path))
        };
        let kept = paths(&copy);
        self.forgotten_files.replace(&paths(&self.disk.replace(copy)) - &kept);
    }

    /// Makes the next step last this much longer, by the clock and by monotonic time alike.
    pub fn leap(&self, duration: Duration) {
        self.leapt.update(|leapt| leapt + duration);
        // A machine that is off catches up when it boots.
        self.leaps.borrow().iter().for_each(|leaps| _ = leaps.send(duration));
    }

    pub async fn boot(self: Rc<Self>, seed: u64) {
        self.network.boot();
        if self.enabled.get() {
            let elapsed = turmoil::sim_elapsed().unwrap() + self.leapt.get();
            let now = SimulatedClock::DEFAULT_START_MICROS + elapsed.as_micros() as i64;
            let clock = Arc::new(SimulatedClock::starting_at(now + self.skew_micros.get()));
            self.clock.replace(Some(clock.clone()));
            let (sender, leaps) = mpsc::unbounded_channel();
            self.leaps.replace(Some(sender));
            tokio::task::spawn_local(take_leaps(leaps));
            let disk = self.other_disk.borrow().clone().unwrap_or_else(|| self.disk.borrow().clone());
            let io = Io { clock, network: Arc::new(self.network.clone()), ..Io::simulated(seed, &disk) };
            self.supervisor.replace(io.supervisor.clone());
            let reason =
                self.serve(&io).await.map_or_else(|error| error.to_string(), |()| "it has left".into());
            self.state.replace(State::Stopped(reason));
        }
        std::future::pending().await
    }

    async fn serve(&self, io: &Io) -> Result<(), firn_server::Error> {
        let settings = self.settings.borrow().clone();
        let opened = Box::new(|cluster: &Cluster| _ = self.metadata.replace(Some(cluster.watch_metadata())));
        let node = Node::start_watched(io, &settings, Some(self.cold_store.clone()), opened).await?;
        let (sender, jobs) = mpsc::unbounded_channel();
        tokio::task::spawn_local(run_jobs(jobs));
        self.state.replace(State::Serving(node.operations().clone(), sender));
        node.run(Box::pin(std::future::pending())).await
    }
}

async fn take_leaps(mut leaps: mpsc::UnboundedReceiver<Duration>) {
    // A step ends as soon as its time is up, so the node gets most of the step before the leap.
    const REST_OF_STEP: Duration = Duration::from_millis(1);
    while let Some(duration) = leaps.recv().await {
        tokio::time::sleep(TICK - REST_OF_STEP).await;
        tokio::time::advance(duration + REST_OF_STEP).await;
    }
}

pub fn submit<T: 'static>(
    jobs: &mpsc::UnboundedSender<Job>,
    job: impl Future<Output = T> + 'static,
) -> Pending<T> {
    let pending = Pending::default();
    let slot = pending.clone();
    jobs.send(job.map(move |result| _ = slot.replace(Some(result))).boxed_local()).unwrap();
    pending
}

pub async fn run_jobs(mut jobs: mpsc::UnboundedReceiver<Job>) {
    while let Some(job) = jobs.recv().await {
        tokio::task::spawn_local(job);
    }
}
