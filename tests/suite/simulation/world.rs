//! Nodes on simulated machines, and the faults that can befall them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::{Cluster, Metadata};
use firn_config::Settings;
use firn_io::{Death, Random, SeededRandom, SimulatedDisk};
use firn_server::Operations;
use firn_tiering::ColdStore;
use futures::FutureExt;
use scylla::statement::Consistency;
use tokio::sync::mpsc;

use super::client::Connections;
use super::invariants::Invariants;
use super::machine::{Job, Machine, Pending, Role, State, TICK, run_jobs, submit};
use super::network::{SimulatedNetwork, Trace};
use crate::workload::{Client, Rows};

/// While a node is paused, time passes this many times as fast on the other machines.
const PAUSE_RATIO: u32 = 4;
/// Simulated time after which a wait counts as stuck.
const PATIENCE: Duration = Duration::from_secs(300);
const CLIENTS: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 1, 1));

pub struct World {
    pub seed: u64,
    pub random: Arc<SeededRandom>,
    pub trace: Trace,
    sim: turmoil::Sim<'static>,
    pub machines: Vec<Rc<Machine>>,
    /// Checked after every step.
    pub invariants: Invariants,
    client_jobs: mpsc::UnboundedSender<Job>,
}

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
        super::client::expect_no_rot();
        let nodes = near + far;
        let mut builder = turmoil::Builder::new();
        builder.rng_seed(seed).enable_random_order().tcp_capacity(4096).simulation_duration(Duration::MAX);
        let mut sim = builder.tick_duration(TICK).max_message_latency(3 * TICK).build();
        let (random, trace) = (Arc::new(SeededRandom::new(seed)), Trace::default());
        let seeds = (0..nodes.min(3)).map(|node| SocketAddr::new(address(node), settings.storage_port));
        let settings = Settings { seeds: seeds.collect(), data_dir: "/node".into(), ..settings.clone() };
        let (mut machines, cold_store) = (Vec::new(), ColdStore::in_memory());
        for node in 0..nodes {
            let datacenter = if node < near { settings.datacenter.clone() } else { "far".into() };

            let settings = Settings { listen_address: address(node), datacenter, ..settings.clone() };
            let machine = Rc::new(Machine::new(settings, SimulatedNetwork::new(&trace), cold_store.clone()));

            machines.push(machine.clone());
            let random = random.clone();
            sim.host(address(node), move || machine.clone().boot(random.next_u64()).map(Ok));
        }
        let (client_jobs, jobs) = mpsc::unbounded_channel();
        sim.client(CLIENTS, run_jobs(jobs).map(Ok));
        Self { seed, random, trace, sim, machines, invariants: Invariants::default(), client_jobs }
    }

    pub fn started(seed: u64, nodes: usize, settings: &Settings) -> Self {
        let mut world = Self::new(seed, nodes, settings);
        world.start_all();
        world
    }

    pub fn nodes(&self) -> usize {
        self.machines.len()
    }

    /// The machines that are not spare.
    pub fn members(&self) -> Vec<usize> {
        (0..self.nodes()).filter(|node| self.machines[*node].role.get() != Role::Spare).collect()
    }

    pub fn set_role(&self, node: usize, role: Role) {
        self.machines[node].role.set(role);
    }

    /// Does not wait for the node to serve.
    pub fn start(&mut self, node: usize) {
        if !self.machines[node].enabled.replace(true) {
            self.sim.bounce(address(node));
        }
    }

    /// Starts the members, and waits until they serve.
    pub fn start_all(&mut self) {
        self.members().into_iter().for_each(|node| self.start(node));
        self.run_until("every node serves", |world| {
            world.members().into_iter().all(|node| match world.failure(node) {
                Some(_) if world.machines[node].role.get() == Role::Going => true,
                Some(reason) => panic!("seed {}: node {node} stopped: {reason}", world.seed),
                None => world.cluster(node).is_some(),
            })
        });
    }

    /// `kill -9`: the machine keeps what was written, and refuses connections.
    pub fn kill(&mut self, node: usize) {
        self.machines[node].disk.borrow().kill_process();
        self.halt(node);
        self.sim.bounce(address(node));
    }

    /// The machine loses some of what was not synced, and answers nothing.
    pub fn cut_power(&mut self, node: usize) {
        self.machines[node].disk.borrow().cut_power(&*self.random);
        self.halt(node);
    }

    /// The machine gets an empty disk, and its next node takes the old one's place.
    pub fn wipe(&mut self, node: usize) {
        self.kill(node);
        self.machines[node].disk.replace(SimulatedDisk::new());
        self.machines[node].wiped_at_epoch.set(Some(self.invariants.newest_epoch()));
        let mut settings = self.machines[node].settings.borrow_mut();
        settings.replace_address = Some(settings.internode_address());
    }

    /// As SIGSTOP and SIGCONT: the node sends and hears nothing, and then its timers fire all at once.
    ///
    /// The simulation cannot leave a machine out of a step. So time passes faster on the others, and this one
    /// makes up the difference in one leap. Afterward the same time has passed everywhere.
    pub fn pause(&mut self, node: usize, duration: Duration) {
        let (paused, gain) = (self.machines[node].clone(), (PAUSE_RATIO - 1) * TICK);
        let steps = duration.div_duration_f64(PAUSE_RATIO * TICK) as u32;
        paused.network.freeze(true);
        for _ in 0..steps {
            self.machines
                .iter()
                .filter(|other| !Rc::ptr_eq(other, &paused))
                .for_each(|other| other.leap(gain));
            self.step();
        }
        paused.leap(steps * gain);
        self.step();
        paused.network.freeze(false);
    }

    fn halt(&mut self, node: usize) {
        self.machines[node].enabled.set(false);
        self.machines[node].state.replace(State::NotServing);
        self.machines[node].network.halt();
        self.sim.crash(address(node));
    }

    /// Holds back all that `node` and the other nodes send each other. Clients still reach it.
    pub fn isolate(&mut self, node: usize) {
        self.split_off(&[node]);
    }

    pub fn reconnect(&mut self, node: usize) {
        let others = (0..self.nodes()).filter(|other| *other != node);
        others.for_each(|other| self.sim.release(address(node), address(other)));
    }

    /// Holds back all that these nodes and the rest send each other.
    pub fn split_off(&mut self, nodes: &[usize]) {
        for other in (0..self.nodes()).filter(|other| !nodes.contains(other)) {
            nodes.iter().for_each(|node| self.sim.hold(address(*node), address(other)));
        }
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
        self.machines[node].skew_micros.update(|skew| skew + micros);
        self.machines[node].clock.borrow().iter().for_each(|clock| clock.jump(micros));
    }

    /// `None` unless the node serves.
    pub fn cluster(&self, node: usize) -> Option<Arc<Cluster>> {
        match &*self.machines[node].state.borrow() {
            State::Serving(node, _) => Some(node.cluster.clone()),
            _ => None,
        }
    }

    /// The newest that any node which serves has.
    pub fn metadata(&self) -> Option<Arc<Metadata>> {
        (0..self.nodes())
            .filter_map(|node| Some(self.cluster(node)?.metadata()))
            .max_by_key(|metadata| metadata.epoch)
    }

    /// A node that takes itself for the Raft leader.
    pub fn leader(&self) -> Option<usize> {
        (0..self.nodes()).find(|node| self.cluster(*node).is_some_and(|it| it.leader() == Some(it.id())))
    }

    /// The members that serve, and are not about to go.
    pub fn staying(&self) -> Vec<usize> {
        let stays = |node: &usize| self.machines[*node].role.get() == Role::Member;
        (0..self.nodes()).filter(|node| stays(node) && self.cluster(*node).is_some()).collect()
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.random.below(choices.len() as u64) as usize].clone()
    }

    pub fn one_in(&self, count: u64) -> bool {
        self.random.below(count) == 0
    }

    /// Why the node stopped by itself.
    pub fn failure(&self, node: usize) -> Option<String> {
        match &*self.machines[node].state.borrow() {
            State::Stopped(reason) => Some(reason.clone()),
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

    /// Repeats a statement until it succeeds.
    pub fn query(&mut self, node: usize, consistency: Consistency, cql: &str) -> Rows {
        let cql = cql.to_owned();
        self.block_on(async move { Connections::default().insist(node, consistency, &cql).await })
    }

    pub fn spawn_inside<T: 'static>(
        &self,
        node: usize,
        job: impl AsyncFnOnce(Operations) -> T + 'static,
    ) -> Pending<T> {
        match &*self.machines[node].state.borrow() {
            State::Serving(node, jobs) => submit(jobs, job(node.clone())),
            _ => panic!("node {node} does not serve"),
        }
    }

    /// Runs a job inside a node to its end.
    pub fn inside<T: 'static>(&mut self, node: usize, job: impl AsyncFnOnce(Operations) -> T + 'static) -> T {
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

    /// Runs for a random time of less than this many milliseconds.
    pub fn run_up_to(&mut self, longest_ms: u64) {
        self.run_for(Duration::from_millis(self.random.below(longest_ms)));
    }

    pub fn run_until(&mut self, what: &str, condition: impl Fn(&Self) -> bool) {
        let deadline = self.sim.elapsed() + PATIENCE;
        while !condition(self) {
            assert!(self.sim.elapsed() < deadline, "seed {}: waited in vain until {what}", self.seed);
            self.step();
        }
    }

    fn step(&mut self) {
        self.sim.step().unwrap();
        let mut invariants = std::mem::take(&mut self.invariants);
        invariants.check_step(self);
        self.invariants = invariants;
        for (node, machine) in self.machines.iter().enumerate() {
            if let Some(Death { task, cause, .. }) = machine.supervisor.borrow().deaths().pop() {
                panic!("seed {}: the task '{task}' of node {node} panicked: {cause}", self.seed);
            }
        }
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.machines.iter().for_each(|machine| machine.network.abandon());
        if std::thread::panicking() {
            self.metadata()
                .inspect(|metadata| eprintln!("nodes: {:?}\nmove: {:?}", metadata.nodes, metadata.moving));
            eprintln!("replay with FIRN_SIMULATION_SEEDS={0}..{1}", self.seed, self.seed + 1);
        } else {
            assert_eq!(self.invariants.violations, [""; 0], "seed {}", self.seed);
        }
    }
}
