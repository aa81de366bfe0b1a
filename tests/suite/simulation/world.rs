//! Nodes on simulated machines, and the faults that can befall them.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::Cluster;
use firn_config::Settings;
use firn_io::{Io, Random, SeededRandom, SimulatedClock, SimulatedDisk};
use firn_server::Node;
use firn_tiering::ColdStore;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use tokio::sync::mpsc;

use super::network::{SimulatedNetwork, Trace};

const TICK: Duration = Duration::from_millis(10);
/// Simulated time after which a wait counts as stuck.
const PATIENCE: Duration = Duration::from_secs(300);
const CLIENTS: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 1, 1));

type Job = LocalBoxFuture<'static, ()>;

pub struct World {
    pub seed: u64,
    pub random: Arc<SeededRandom>,
    pub trace: Trace,
    sim: turmoil::Sim<'static>,
    machines: Vec<Rc<Machine>>,
    client_jobs: mpsc::UnboundedSender<Job>,
}

struct Machine {
    settings: Settings,
    disk: SimulatedDisk,
    network: SimulatedNetwork,
    cold_store: ColdStore,
    /// That of the latest boot, which sets it right again.
    clock: RefCell<Option<Arc<SimulatedClock>>>,
    /// Whether the machine starts a node when it boots.
    enabled: Cell<bool>,
    state: RefCell<State>,
}

enum State {
    NotServing,
    Serving(Arc<Cluster>, mpsc::UnboundedSender<Job>),
    Failed(String),
}

/// The result of a job, once it has one.
pub type Pending<T> = Rc<RefCell<Option<T>>>;

pub fn address(node: usize) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, node as u8 + 1).into()
}

impl World {
    /// No node runs yet.
    pub fn new(seed: u64, nodes: usize, settings: &Settings) -> Self {
        Self::in_two_datacenters(seed, nodes, 0, settings)
    }

    /// The last nodes are in the datacenter `far`.
    pub fn in_two_datacenters(seed: u64, near: usize, far: usize, settings: &Settings) -> Self {
        let nodes = near + far;
        let mut builder = turmoil::Builder::new();
        builder.rng_seed(seed).enable_random_order().tcp_capacity(4096).simulation_duration(Duration::MAX);
        let mut sim = builder.tick_duration(TICK).max_message_latency(3 * TICK).build();
        let (random, trace) = (Arc::new(SeededRandom::new(seed)), Trace::default());
        let seeds = (0..nodes.min(2)).map(|node| SocketAddr::new(address(node), settings.storage_port));
        let settings = Settings { seeds: seeds.collect(), data_dir: "/node".into(), ..settings.clone() };
        let (mut machines, cold_store) = (Vec::new(), ColdStore::in_memory());
        for node in 0..nodes {
            let datacenter = if node < near { settings.datacenter.clone() } else { "far".into() };
            let machine = Rc::new(Machine {
                settings: Settings { listen_address: address(node), datacenter, ..settings.clone() },
                disk: SimulatedDisk::new(),
                network: SimulatedNetwork::new(&trace),
                cold_store: cold_store.clone(),
                clock: RefCell::default(),
                enabled: Cell::new(false),
                state: RefCell::new(State::NotServing),
            });
            machines.push(machine.clone());
            let random = random.clone();
            sim.host(address(node), move || machine.clone().boot(random.next_u64()).map(Ok));
        }
        let (client_jobs, jobs) = mpsc::unbounded_channel();
        sim.client(CLIENTS, run_jobs(jobs).map(Ok));
        Self { seed, random, trace, sim, machines, client_jobs }
    }

    pub fn started(seed: u64, nodes: usize, settings: &Settings) -> Self {
        let mut world = Self::new(seed, nodes, settings);
        world.start_all();
        world
    }

    pub fn nodes(&self) -> usize {
        self.machines.len()
    }

    /// Does not wait for the node to serve.
    pub fn start(&mut self, node: usize) {
        if !self.machines[node].enabled.replace(true) {
            self.sim.bounce(address(node));
        }
    }

    pub fn start_all(&mut self) {
        (0..self.nodes()).for_each(|node| self.start(node));
        self.run_until("every node serves", |world| {
            (0..world.nodes()).all(|node| {
                assert_eq!(world.failure(node), None, "seed {}, node {node}", world.seed);
                world.cluster(node).is_some()
            })
        });
    }

    /// `kill -9`: the machine keeps what was written, and refuses connections.
    pub fn kill(&mut self, node: usize) {
        self.machines[node].disk.kill_process();
        self.halt(node);
        self.sim.bounce(address(node));
    }

    /// The machine loses some of what was not synced, and answers nothing.
    pub fn cut_power(&mut self, node: usize) {
        self.machines[node].disk.cut_power(&*self.random);
        self.halt(node);
    }

    fn halt(&mut self, node: usize) {
        self.machines[node].enabled.set(false);
        self.machines[node].state.replace(State::NotServing);
        self.machines[node].network.halt();
        self.sim.crash(address(node));
    }

    /// Holds back all that `node` and the other nodes send each other. Clients still reach it.
    pub fn isolate(&mut self, node: usize) {
        (0..self.nodes())
            .filter(|other| *other != node)
            .for_each(|other| self.sim.hold(address(node), address(other)));
    }

    pub fn reconnect(&mut self, node: usize) {
        let others = (0..self.nodes()).filter(|other| *other != node);
        others.for_each(|other| self.sim.release(address(node), address(other)));
    }

    /// Holds back what `node` sends to `others`, and nothing else.
    pub fn mute(&mut self, node: usize, others: impl IntoIterator<Item = usize>) {
        self.machines[node].network.mute(others.into_iter().map(address).collect());
    }

    /// Makes every message between nodes take this long.
    pub fn set_latency(&mut self, latency: Duration) {
        let pairs = (0..self.nodes()).flat_map(|node| (0..node).map(move |other| (node, other)));
        pairs.for_each(|(node, other)| self.sim.set_link_latency(address(node), address(other), latency));
    }

    pub fn break_connections(&mut self, node: usize) {
        self.machines[node].network.break_connections();
    }

    pub fn shift_clock(&mut self, node: usize, micros: i64) {
        self.machines[node].clock.borrow().iter().for_each(|clock| clock.jump(micros));
    }

    /// `None` unless the node serves.
    pub fn cluster(&self, node: usize) -> Option<Arc<Cluster>> {
        match &*self.machines[node].state.borrow() {
            State::Serving(cluster, _) => Some(cluster.clone()),
            _ => None,
        }
    }

    /// Why the node stopped by itself.
    pub fn failure(&self, node: usize) -> Option<String> {
        match &*self.machines[node].state.borrow() {
            State::Failed(reason) => Some(reason.clone()),
            _ => None,
        }
    }

    /// Starts a job on the clients' machine.
    pub fn spawn<T: 'static>(&self, job: impl Future<Output = T> + 'static) -> Pending<T> {
        submit(&self.client_jobs, job)
    }

    /// Runs a job on the clients' machine to its end.
    pub fn block_on<T: 'static>(&mut self, job: impl Future<Output = T> + 'static) -> T {
        let pending = self.spawn(job);
        self.finish(pending)
    }

    pub fn spawn_inside<T: 'static>(
        &self,
        node: usize,
        job: impl AsyncFnOnce(Arc<Cluster>) -> T + 'static,
    ) -> Pending<T> {
        match &*self.machines[node].state.borrow() {
            State::Serving(cluster, jobs) => submit(jobs, job(cluster.clone())),
            _ => panic!("node {node} does not serve"),
        }
    }

    /// Runs a job inside a node to its end.
    pub fn inside<T: 'static>(
        &mut self,
        node: usize,
        job: impl AsyncFnOnce(Arc<Cluster>) -> T + 'static,
    ) -> T {
        let pending = self.spawn_inside(node, job);
        self.finish(pending)
    }

    pub fn finish<T>(&mut self, pending: Pending<T>) -> T {
        self.run_until("a job ends", |_| pending.borrow().is_some());
        pending.take().unwrap()
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.sim.elapsed() + duration;
        self.run_until("time passes", |world| world.sim.elapsed() >= end);
    }

    pub fn run_until(&mut self, what: &str, condition: impl Fn(&Self) -> bool) {
        let deadline = self.sim.elapsed() + PATIENCE;
        while !condition(self) {
            assert!(self.sim.elapsed() < deadline, "seed {}: waited in vain until {what}", self.seed);
            self.sim.step().unwrap();
        }
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.machines.iter().for_each(|machine| machine.network.abandon());
        if std::thread::panicking() {
            eprintln!("replay with FIRN_SIMULATION_SEEDS={0}..{1}", self.seed, self.seed + 1);
        }
    }
}

impl Machine {
    async fn boot(self: Rc<Self>, seed: u64) {
        self.network.boot();
        if self.enabled.get() {
            let now =
                SimulatedClock::DEFAULT_START_MICROS + turmoil::sim_elapsed().unwrap().as_micros() as i64;
            let (clock, network) =
                (Arc::new(SimulatedClock::starting_at(now)), Arc::new(self.network.clone()));
            self.clock.replace(Some(clock.clone()));
            let error =
                self.serve(&Io { clock, network, ..Io::simulated(seed, &self.disk) }).await.unwrap_err();
            self.state.replace(State::Failed(error.to_string()));
        }
        std::future::pending().await
    }

    async fn serve(&self, io: &Io) -> Result<(), firn_server::Error> {
        let node = Node::start_with(io, &self.settings, Some(self.cold_store.clone())).await?;
        let (sender, jobs) = mpsc::unbounded_channel();
        tokio::task::spawn_local(run_jobs(jobs));
        self.state.replace(State::Serving(node.cluster().clone(), sender));
        node.run(std::future::pending()).await
    }
}

fn submit<T: 'static>(
    jobs: &mpsc::UnboundedSender<Job>,
    job: impl Future<Output = T> + 'static,
) -> Pending<T> {
    let pending = Pending::default();
    let slot = pending.clone();
    jobs.send(job.map(move |result| _ = slot.replace(Some(result))).boxed_local()).unwrap();
    pending
}

async fn run_jobs(mut jobs: mpsc::UnboundedReceiver<Job>) {
    while let Some(job) = jobs.recv().await {
        tokio::task::spawn_local(job);
    }
}
