//! Faults that pass, and destroy no copy of anything. Any of them may overlap with any other, and with a hazard.

use std::time::Duration;

use firn_io::Random;

use super::world::World;

#[derive(Clone, Copy, Debug)]
pub struct Faults {
    /// Otherwise only processes die.
    pub power_cuts: bool,
    /// The most by which one fault moves a clock.
    pub skew: Duration,
}

impl Faults {
    /// Breaks something, lets the clients suffer it, and mends it.
    pub fn inflict(self, world: &mut World) {
        self.strike(world);
        world.run_up_to(2_000);
        world.start_all();
        world.run_up_to(1_000);
    }

    pub fn crash(self, world: &mut World, node: usize) {
        if self.power_cuts { world.cut_power(node) } else { world.kill(node) }
    }

    /// On return the network is whole again, but nodes may be down.
    pub fn strike(self, world: &mut World) {
        let (random, members) = (world.random.clone(), world.members());
        let up_to = |longest_ms| Duration::from_millis(random.below(longest_ms));
        let (victim, other) = (world.pick(&members), world.pick(&members));
        let skew_micros = self.skew.as_micros() as u64;
        world.shift_clock(other, random.below(2 * skew_micros + 1) as i64 - skew_micros as i64);
        match random.below(12) {
            0 => self.partition(world, &[victim]),
            1 => {
                world.mute(victim, members.iter().copied().filter(|_| random.below(2) == 0));
                self.endure(world, 6_000);
                // What it could not send is lost, so some writes reach only some replicas.
                if world.one_in(2) {
                    self.crash(world, victim);
                }
                world.mute(victim, []);
            }
            2 => (0..12).for_each(|_| {
                world.break_connections(world.pick(&members));
                world.run_up_to(300);
            }),
            3 => world.pause(victim, up_to(10_000)),
            4 => {
                world.set_latency(up_to(200));
                self.endure(world, 3_000);
                world.set_latency(Duration::from_millis(10));
            }
            5 => members.iter().for_each(|node| self.crash(world, *node)),
            6 => [victim, other].into_iter().for_each(|node| self.crash(world, node)),
            7 => self.partition(world, &neighbours(world, victim)),
            8 => neighbours(world, victim).into_iter().for_each(|node| self.crash(world, node)),
            _ => {
                self.crash(world, victim);
                self.endure(world, 500);
            }
        }
    }

    fn partition(self, world: &mut World, nodes: &[usize]) {
        world.split_off(nodes);
        self.endure(world, 14_000);
        nodes.iter().for_each(|node| world.reconnect(*node));
    }

    /// Lets a fault last, and now and then adds another to it.
    fn endure(self, world: &mut World, longest_ms: u64) {
        world.run_up_to(longest_ms);
        if world.one_in(3) {
            self.strike(world);
        }
    }
}

/// The members that share the node's rack or, as the seed has it, its datacenter.
fn neighbours(world: &World, node: usize) -> Vec<usize> {
    let is_by_rack = world.one_in(2);
    let place = |node: usize| {
        let settings = world.machines[node].settings.borrow();
        (settings.datacenter.clone(), is_by_rack.then(|| settings.rack.clone()))
    };
    world.members().into_iter().filter(|other| place(*other) == place(node)).collect()
}
