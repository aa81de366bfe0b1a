//! Clients at work on every kind of table, while nodes fail, come and go. The seed picks all of it.

use std::rc::Rc;
use std::time::Duration;

use firn_config::{CommitlogSync, Settings};
use firn_io::{Random, SeededRandom};
use firn_model::catalog::Stripe;
use scylla::statement::Consistency::{LocalOne, One};

use super::client::Connections;
use super::faults::{Change, Faults, until_at_rest};
use super::machine::{Pending, Role};
use super::network::Event;
use super::world::World;
use super::{for_each_seed, invariants};
use crate::workload::{ALL_ROWS, CLIENTS, Client, Kind, Workload};

const FAULTS_PER_RUN: usize = 3;
/// How often the end of a run looks whether the replicas have come to agree, two seconds apart.
const HEALING_CHECKS: u32 = 90;

#[test]
fn every_guarantee_holds_under_faults() {
    for_each_seed(0..6, |seed| _ = run(seed, FAULTS_PER_RUN, false));
}

#[test]
fn a_node_that_is_behind_does_not_call_a_stripe_lost() {
    run(1467, FAULTS_PER_RUN, false);
}

#[test]
fn a_chunk_that_a_replacement_cannot_rebuild_at_once_follows_later() {
    run(2987, FAULTS_PER_RUN, false);
}

#[test]
fn a_seed_replays_exactly() {
    let (first, again) = (run(101, 1, true), run(101, 1, true));
    assert_eq!(first.iter().zip(&again).find(|(first, again)| first != again), None);
    assert!(first.len() == again.len() && first.len() > 1000);
}

/// The clients of a workload, at work.
pub struct Clients {
    pub workload: Rc<Workload>,
    workers: Vec<Pending<()>>,
}

impl Clients {
    /// Returns once each kind of write has been acknowledged.
    pub fn start<C: Client + 'static>(
        world: &mut World,
        workload: Rc<Workload>,
        connect: impl Fn() -> C,
    ) -> Self {
        let start = |number| {
            let (workload, random, client) = (workload.clone(), world.random.clone(), connect());
            world.spawn(async move { workload.work(number, client, &*random).await })
        };
        let workers = (0..CLIENTS).map(start).collect();
        world.run_until("the clients have done some of everything", |_| workload.has_done_everything());
        Self { workload, workers }
    }

    /// Stops them, and runs the workload's last checks.
    pub fn finish(self, world: &mut World) {
        let Self { workload, workers } = self;
        workload.stop.set(true);
        workers.into_iter().for_each(|worker| world.finish(worker));
        world.block_on(async move { workload.check(&mut Connections::default()).await });
    }
}

/// Returns the run's trace, if that is wanted.
fn run(seed: u64, fault_count: usize, is_traced: bool) -> Vec<Event> {
    let choices = SeededRandom::new(!seed);
    let one_in = |count| choices.below(count) == 0;
    // Only where the log is synced before each answer must a write outlive a power cut.
    let skew = Duration::from_secs([0, 10, 3 * 3600][choices.below(3) as usize]);
    let faults = Faults { power_cuts: one_in(2), skew };
    let settings = Settings {
        num_tokens: 1 + choices.below(2) as u32,
        commitlog_sync: match faults.power_cuts {
            true if one_in(2) => CommitlogSync::Group,
            true => CommitlogSync::Batch,
            false => CommitlogSync::Periodic,
        },
        commitlog_segment_size: 64 << 10,
        memtable_heap_space: 64 << 10,
        file_cache_size: 0,
        cold_cache_size: choices.below(2) << 20,
        tiering_interval: Duration::from_secs(1),
        hinted_handoff_enabled: !one_in(3),
        repair_interval: Duration::from_secs(10),
        ..Settings::default()
    };
    let (near, far) = if one_in(6) { (3, 2) } else { ([3, 4, 5, 5, 5, 6][choices.below(6) as usize], 0) };
    let mut world = World::in_two_datacenters(seed, near + 1, far, &settings);
    world.set_role(near, Role::Spare);
    if is_traced {
        world.trace.start();
    }
    world.start_all();

    let tiering = |k: usize| format!("{{'saving_target': 0.6, 'cold_after_seconds': 1, 'data_chunks': {k}}}");
    let factors = |near: usize| format!("'datacenter1': {near}{}", if far > 0 { ", 'far': 2" } else { "" });
    let replication = |near| {
        Change::Alter(format!(
            "ALTER KEYSPACE ks WITH replication = {{'class': 'NetworkTopologyStrategy', {}}}",
            factors(near)
        ))
    };
    let recode = |k| Change::Alter(format!("ALTER TABLE ks.rows WITH tiering = {}", tiering(k)));
    let changes = match seed % 8 {
        1 => vec![Change::Join, Change::Decommission],
        2 => vec![Change::Join, Change::Remove],
        3 | 4 => vec![Change::Replace],
        5 if near > 3 => vec![replication(near.min(5)), replication(3)],
        5 | 6 => vec![recode(1), Change::Join, recode(4)],
        _ => Vec::new(),
    };
    let mut kinds = vec![
        Kind::Rows,
        Kind::Rows,
        Kind::Index,
        Kind::Conditions,
        Kind::Counters,
        Kind::Batches,
        Kind::Treas,
        Kind::Treas,
    ];
    kinds.extend([Kind::Oreas; 2].into_iter().filter(|_| skew.is_zero()));
    let workload = Rc::new(Workload::new(&kinds, 0));
    workload.nodes.replace(world.members());
    let (creator, factors, tiering) = (workload.clone(), factors(3), tiering(near - 2));
    world.block_on(async move {
        creator.create(&mut Connections::default(), &factors, &tiering, near.min(5)).await
    });

    let clients = Clients::start(&mut world, workload.clone(), Connections::default);
    world.run_until("some rows are sealed", |world| {
        world.metadata().unwrap().catalog.stripes().next().is_some()
    });
    for round in 0..fault_count {
        if let Some(change) = changes.get(round) {
            let candidates = Vec::from_iter(world.members().into_iter().filter(|node| *node <= near));
            change.begin(&mut world, &candidates);
            world.run_for(Duration::from_millis(world.random.below(800)));
        }
        faults.inflict(&mut world);
        until_at_rest(&mut world);
        workload.nodes.replace(world.members());
        workload.judge(invariants::check_replicas(&mut world, workload.rows.acknowledged()));
    }
    clients.finish(&mut world);
    assert_eq!(*workload.violations.borrow(), [""; 0], "seed {seed}");

    // Reads at ONE repair nothing, and each node answers from its own replicas first.
    let members = world.members();
    let agreed = (0..HEALING_CHECKS).find_map(|check| {
        world.run_for(Duration::from_secs(if check == 0 { 0 } else { 2 }));
        let mut answers = Vec::from_iter(members.iter().map(|node| world.query(*node, LocalOne, ALL_ROWS)));
        answers.pop().filter(|last| answers.iter().all(|other| other == last))
    });
    workload.rows.check(&agreed.expect("the replicas never came to agree"), |_| true).unwrap();
    if far == 0 {
        // A chunk that is still missing on a replacement would be a third loss.
        world.run_until("the chunks of replaced hosts are rebuilt", |world| {
            let metadata = world.metadata().unwrap();
            let mut chunks = metadata.catalog.stripes().flat_map(Stripe::chunks);
            chunks
                .all(|chunk| chunk.offloaded || chunk.id.operation >= metadata.nodes[&chunk.home].replaced_at)
        });
        let survivor = world.random.below(members.len() as u64) as usize;
        [1, 2].into_iter().for_each(|step| world.kill(members[(survivor + step) % members.len()]));
        workload.rows.check(&world.query(members[survivor], One, ALL_ROWS), |_| true).unwrap();
    }
    if is_traced { world.trace.take() } else { Vec::new() }
}
