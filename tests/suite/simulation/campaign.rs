//! Clients at work on every kind of table, while nodes fail, come and go. The seed picks all of it.

use std::rc::Rc;
use std::time::Duration;

use scylla::statement::Consistency::LocalOne;

use super::archive::Archive;
use super::changes::{until_at_rest, until_stripes_have_parities, until_whole};
use super::client::Connections;
use super::clients::Clients;
use super::hazards::Scene;
use super::network::Event;
use super::plan::{Plan, ROUNDS};
use super::world::World;
use super::{for_each_seed, invariants};
use crate::workload::{ALL_ROWS, Workload};

/// How often the end of a run looks whether the replicas have come to agree, two seconds apart.
const HEALING_CHECKS: u32 = 90;

#[test]
fn every_guarantee_holds_under_faults() {
    for_each_seed(0..6, |seed| _ = run(seed, ROUNDS, false));
}

#[test]
fn a_seed_replays_exactly() {
    let (first, again) = (run(101, 1, true), run(101, 1, true));
    assert_eq!(first.iter().zip(&again).find(|(first, again)| first != again), None);
    assert!(first.len() == again.len() && first.len() > 1000);
}

/// Returns the run's trace, if that is wanted.
fn run(seed: u64, rounds: usize, is_traced: bool) -> Vec<Event> {
    let (plan, mut world) = Plan::draw(seed);
    println!("seed {seed}: {plan:?}");
    if is_traced {
        world.trace.start();
    }
    world.start_all();
    let workload = create_workload(&mut world, &plan);
    let mut archive = Archive::create(&mut world, &plan);
    let mut clients = Clients::start(&mut world, workload.clone(), Connections::default);
    world.run_until("some rows are sealed", |world| {
        world.metadata().unwrap().catalog.stripes().next().is_some()
    });
    for round in 0..rounds {
        play_round(
            Scene { world: &mut world, plan: &plan, archive: &mut archive, clients: &mut clients },
            round,
        );
        until_at_rest(&mut world);
        workload.nodes.replace(world.members());
        workload.judge(invariants::check_replicas(&mut world, &workload.rows));
        let reader = world.pick(&world.members());
        workload.judge(archive.check(&mut world, reader));
        assert_eq!(*workload.violations.borrow(), [""; 0], "seed {seed}, round {round}");
    }
    clients.finish(&mut world);
    assert_eq!(*workload.violations.borrow(), [""; 0], "seed {seed}");
    check_that_replicas_agree(&mut world, &workload);
    check_that_the_promised_losses_are_borne(&mut world, &plan, &workload);
    if is_traced { world.trace.take() } else { Vec::new() }
}

fn create_workload(world: &mut World, plan: &Plan) -> Rc<Workload> {
    let workload = Rc::new(Workload::new(&plan.kinds(), 0));
    workload.nodes.replace(world.members());
    let (creator, factors, tiering) = (workload.clone(), plan.factors(3), plan.tiering());
    let atomic_replicas = plan.near.min(5);
    world.block_on(async move {
        creator.create(&mut Connections::default(), &factors, &tiering, atomic_replicas).await
    });
    if let Some(grace) = plan.short_grace {
        for table in ["ks.rows", "coded.treas"] {
            world.query(
                0,
                LocalOne,
                &format!("ALTER TABLE {table} WITH gc_grace_seconds = {}", grace.as_secs()),
            );
        }
    }
    workload
}

/// Begins the round's change, and lets its hazard or a passing fault strike while that is under way.
fn play_round(mut scene: Scene, round: usize) {
    let (plan, world) = (scene.plan, &mut *scene.world);
    let (change, hazard) = (plan.changes.get(round), plan.hazards[round]);
    let needs_every_copy = hazard.is_some_and(|hazard| hazard.needs_every_copy());
    let loses_a_disk = change.is_some_and(|change| change.loses_a_disk());
    if needs_every_copy || loses_a_disk {
        until_whole(world);
    }
    if let Some(change) = change {
        let candidates = Vec::from_iter(world.members().into_iter().filter(|node| *node <= plan.near));
        change.begin(world, &candidates);
        world.run_up_to(800);
    }
    if needs_every_copy && loses_a_disk {
        plan.faults.inflict(world);
        until_whole(world);
    }
    match hazard {
        Some(hazard) => scene.suffer(hazard),
        None => plan.faults.inflict(world),
    }
}

fn check_that_replicas_agree(world: &mut World, workload: &Workload) {
    // Reads at ONE repair nothing, and each node answers from its own replicas first.
    let members = world.members();
    let agreed = (0..HEALING_CHECKS).find_map(|check| {
        world.run_for(Duration::from_secs(if check == 0 { 0 } else { 2 }));
        let mut answers = Vec::from_iter(members.iter().map(|node| world.query(*node, LocalOne, ALL_ROWS)));
        answers.pop().filter(|last| answers.iter().all(|other| other == last))
    });
    workload.rows.check(&agreed.expect("the replicas never came to agree"), |_| true).unwrap();
}

/// Kills a datacenter, a rack or any two nodes, and reads every row from what is left.
fn check_that_the_promised_losses_are_borne(world: &mut World, plan: &Plan, workload: &Workload) {
    until_whole(world);
    until_stripes_have_parities(world);
    let members = world.members();
    let first = world.pick(&members);
    let place = |node: usize| {
        let settings = world.machines[node].settings.borrow();
        if plan.far > 0 { settings.datacenter.clone() } else { settings.rack.clone() }
    };
    let (mut lost, mut left): (Vec<_>, Vec<_>) =
        members.iter().partition(|node| place(**node) == place(first));
    if left.is_empty() {
        left = members.clone();
        left.rotate_left(members.iter().position(|node| *node == first).unwrap());
        lost = left.drain(..2).collect();
    }
    lost.into_iter().for_each(|node| world.kill(node));
    workload.rows.check(&world.query(left[0], LocalOne, ALL_ROWS), |_| true).unwrap();
}
