//! One simulated machine, and the node that runs on it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use firn_config::Settings;
use firn_io::{Io, SimulatedClock, SimulatedDisk};
use firn_server::{Node, Operations};
use firn_tiering::ColdStore;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use tokio::sync::{mpsc, watch};
use firn_cluster::{Cluster, Metadata};

use super::network::SimulatedNetwork;

pub type Job = LocalBoxFuture<'static, ()>;

/// The result of a job, once it has one.
pub type Pending<T> = Rc<RefCell<Option<T>>>;

pub struct Machine {
    pub settings: RefCell<Settings>,
    pub disk: RefCell<SimulatedDisk>,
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
    pub async fn boot(self: Rc<Self>, seed: u64) {
        self.network.boot();
        if self.enabled.get() {
            let now =
                SimulatedClock::DEFAULT_START_MICROS + turmoil::sim_elapsed().unwrap().as_micros() as i64;
            let (clock, network) = (
                Arc::new(SimulatedClock::starting_at(now + self.skew_micros.get())),
                Arc::new(self.network.clone()),
            );
            self.clock.replace(Some(clock.clone()));
            let io = Io { clock, network, ..Io::simulated(seed, &self.disk.borrow()) };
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
