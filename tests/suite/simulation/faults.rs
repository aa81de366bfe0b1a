//! What the campaign does to a cluster: faults, and changes of its shape.

use std::time::Duration;

use firn_cluster::{Command, Depart, NodeState};
use firn_io::Random;
use scylla::statement::Consistency::One;

use super::machine::Role;
use super::world::{World, address};

#[derive(Clone, Copy)]
pub struct Faults {
    /// Otherwise only processes die.
    pub power_cuts: bool,
    /// The most by which one fault moves a clock.
    pub skew: Duration,
}

fn pick(world: &World, nodes: &[usize]) -> usize {
    nodes[world.random.below(nodes.len() as u64) as usize]
}

impl Faults {
    /// Breaks something, lets the clients suffer it, and mends it.
    pub fn inflict(self, world: &mut World) {
        let (random, members) = (world.random.clone(), world.members());
        let up_to = |longest_ms| Duration::from_millis(random.below(longest_ms));
        let (victim, other) = (pick(world, &members), pick(world, &members));
        let crash =
            |world: &mut World, node| if self.power_cuts { world.cut_power(node) } else { world.kill(node) };
        let skew_micros = self.skew.as_micros() as u64;
        world.shift_clock(other, random.below(2 * skew_micros + 1) as i64 - skew_micros as i64);
        match random.below(10) {
            0 => {
                world.isolate(victim);
                world.run_for(up_to(14_000));
                world.reconnect(victim);
            }
            1 => {
                world.mute(victim, members.iter().copied().filter(|_| random.below(2) == 0));
                world.run_for(up_to(6_000));
                // What it could not send is lost, so some writes reach only some replicas.
                if random.below(2) == 0 {
                    crash(world, victim);
                }
                world.mute(victim, []);
            }
            2 => (0..12).for_each(|_| {
                world.break_connections(pick(world, &members));
                world.run_for(up_to(300));
            }),
            3 => world.pause(victim, up_to(10_000)),
            4 => {
                world.set_latency(up_to(200));
                world.run_for(up_to(3_000));
                world.set_latency(Duration::from_millis(10));
            }
            5 => members.iter().for_each(|node| crash(world, *node)),
            6 => [victim, other].into_iter().for_each(|node| crash(world, node)),
            _ => crash(world, victim),
        }
        world.run_for(up_to(2_000));
        world.start_all();
        world.run_for(up_to(1_000));
    }
}

/// A change of the cluster's shape. It is only begun, so that a fault can hit it.
#[derive(Clone, Debug)]
pub enum Change {
    Join,
    Decommission,
    /// Of a node that is killed for it.
    Remove,
    /// Of a node that is wiped for it.
    Replace,
    Alter(String),
}

impl Change {
    /// `near` are the members that it may take away.
    pub fn begin(&self, world: &mut World, near: &[usize]) {
        let victim = pick(world, near);
        match self {
            Self::Join => {
                let spare = (0..world.nodes()).find(|node| !world.members().contains(node)).unwrap();
                world.set_role(spare, Role::Member);
                world.start(spare);
            }
            Self::Decommission => {
                world.set_role(victim, Role::Going);
                depart(world, victim, false);
            }
            Self::Remove => {
                world.kill(victim);
                world.set_role(victim, Role::Spare);
                depart(world, victim, true);
            }
            Self::Replace => {
                world.wipe(victim);
                world.start(victim);
            }
            Self::Alter(cql) => _ = world.query(victim, One, cql),
        }
    }
}

/// Returns once the metadata says that the node goes.
pub fn depart(world: &mut World, node: usize, is_lost: bool) {
    let asked = world.members().into_iter().find(|other| *other != node).unwrap();
    world.inside(asked, async move |operations| {
        loop {
            let metadata = operations.cluster.metadata();
            let going = metadata.nodes.values().find(|it| it.addresses.internode.ip() == address(node));
            let Some(going) = going.filter(|going| !going.is_departing()) else { return };
            let depart = Depart { node: going.id, is_lost, placement_version: metadata.placement_version };
            let _ = operations.cluster.propose(Command::Depart(depart)).await;
        }
    });
}

/// Waits until every member serves, and knows that nothing moves any more.
pub fn until_at_rest(world: &mut World) {
    world.start_all();
    let is_member = |world: &World, node: usize| world.machines[node].role.get() == Role::Member;
    world.run_until("the cluster is at rest", |world| {
        let members = Vec::from_iter((0..world.nodes()).filter(|node| is_member(world, *node)));
        members.iter().filter_map(|node| world.cluster(*node)).map(|cluster| cluster.metadata()).all(
            |metadata| {
                let is_settled = |node: &firn_cluster::Node| {
                    node.state == NodeState::Normal && !node.is_rebuilding && node.awaits.is_empty()
                };
                metadata.moving.is_none()
                    && metadata.nodes.len() == members.len()
                    && metadata.nodes.values().all(is_settled)
            },
        )
    });
    for node in world.members().into_iter().filter(|node| !is_member(world, *node)).collect::<Vec<_>>() {
        world.kill(node);
        world.set_role(node, Role::Spare);
    }
}
