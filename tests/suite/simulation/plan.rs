//! What a seed decides before its run begins: the cluster, its settings, and what befalls it in each round.

use std::time::Duration;

use firn_config::{CommitlogSync, Settings};
use firn_io::{Random, SeededRandom};

use super::changes::Change;
use super::faults::Faults;
use super::hazards::Hazard;
use super::machine::Role;
use super::world::World;
use crate::workload::Kind;

pub const ROUNDS: usize = 3;

/// A round draws one of these. `None` leaves it to the passing faults.
const HAZARDS: &[Option<Hazard>] = &[
    None,
    Some(Hazard::Rot),
    Some(Hazard::RotInTurn),
    Some(Hazard::ClockJump),
    Some(Hazard::LongAbsence),
    Some(Hazard::FactorDip),
    Some(Hazard::StoreTrouble),
    Some(Hazard::LostObjects),
    Some(Hazard::OldDisk),
];

#[derive(Debug)]
pub struct Plan {
    /// The members in the first datacenter. It has one spare machine too.
    pub near: usize,
    /// The members in the second datacenter.
    pub far: usize,
    /// Those of the first datacenter.
    pub racks: usize,
    pub faults: Faults,
    /// `gc_grace_seconds` of the tables that have deletes, if it is not the default.
    pub short_grace: Option<Duration>,
    /// At most one for each round.
    pub changes: Vec<Change>,
    pub hazards: [Option<Hazard>; ROUNDS],
}

impl Plan {
    /// Gives a world in which no node runs yet.
    pub fn draw(seed: u64) -> (Self, World) {
        let random = SeededRandom::new(!seed);
        let hazards = [(); ROUNDS].map(|()| pick(&random, HAZARDS));
        let has = |hazard| hazards.contains(&Some(hazard));
        // A clock that is a year off is outvoted only if most of the others agree.
        let skews: &[u64] = if has(Hazard::ClockJump) { &[0, 10] } else { &[0, 10, 3 * 3600] };
        let skew = Duration::from_secs(pick(&random, skews));
        let (near, far) =
            pick(&random, &[(3, 2), (4, 2), (3, 0), (4, 0), (5, 0), (5, 0), (5, 0), (5, 0), (6, 0)]);
        let has_short_grace = has(Hazard::LongAbsence) || has(Hazard::FactorDip) || random.below(2) == 0;
        let mut plan = Self {
            near,
            far,
            racks: pick(&random, &[1, 1, 2, 3]),
            faults: Faults { power_cuts: random.below(2) == 0, skew },
            short_grace: has_short_grace.then_some(Duration::from_secs(3)),
            changes: Vec::new(),
            hazards,
        };
        plan.changes = plan.changes_for(seed);
        let world = World::in_two_datacenters(seed, near + 1, far, &plan.settings(&random));
        world.set_role(near, Role::Spare);
        for node in 0..=near {
            world.machines[node].settings.borrow_mut().rack = format!("rack{}", 1 + node % plan.racks);
        }
        (plan, world)
    }

    fn settings(&self, random: &dyn Random) -> Settings {
        Settings {
            num_tokens: pick(random, &[1, 2]),
            // Only where the log is synced before each answer must a write outlive a power cut.
            commitlog_sync: match self.faults.power_cuts {
                true => pick(random, &[CommitlogSync::Group, CommitlogSync::Batch]),
                false => CommitlogSync::Periodic,
            },
            commitlog_segment_size: 64 << 10,
            memtable_heap_space: 64 << 10,
            // The smaller cache keeps evicting, and the larger one holds everything.
            file_cache_size: pick(random, &[0, 256 << 10, 8 << 20]),
            cold_cache_size: pick(random, &[0, 1 << 20]),
            cold_delete_after: Duration::from_secs(pick(random, &[0, 5, 86_400])),
            tiering_interval: Duration::from_secs(1),
            hinted_handoff_enabled: random.below(3) > 0,
            repair_interval: Duration::from_secs(10),
            ..Settings::default()
        }
    }

    fn changes_for(&self, seed: u64) -> Vec<Change> {
        let replicate = |factor| Change::Alter(self.alter_factor(factor));
        let recode = |k| Change::Alter(format!("ALTER TABLE ks.rows WITH tiering = {}", tiering(k)));
        match seed % 8 {
            1 => vec![Change::Join, Change::Decommission],
            2 => vec![Change::Join, Change::Remove],
            3 | 4 => vec![Change::Replace],
            5 if self.near > 3 => vec![replicate(self.near.min(5)), replicate(3)],
            5 | 6 => vec![recode(1), Change::Join, recode(4)],
            _ => Vec::new(),
        }
    }

    pub fn kinds(&self) -> Vec<Kind> {
        use Kind::*;
        let mut kinds = vec![Rows, Rows, Index, Conditions, Counters, Batches, Treas, Treas];
        // docs/atomic-tables.md promises nothing for `oreas` unless the clocks agree.
        if self.faults.skew.is_zero() && !self.hazards.contains(&Some(Hazard::ClockJump)) {
            kinds.extend([Oreas; 2]);
        }
        kinds
    }

    /// Those of the keyspace `ks`, with this one in the first datacenter.
    pub fn factors(&self, near: usize) -> String {
        format!("'datacenter1': {near}{}", if self.far > 0 { ", 'far': 2" } else { "" })
    }

    pub fn alter_factor(&self, near: usize) -> String {
        let factors = self.factors(near);
        format!("ALTER KEYSPACE ks WITH replication = {{'class': 'NetworkTopologyStrategy', {factors}}}")
    }

    /// The option of the tiered tables when they are created.
    pub fn tiering(&self) -> String {
        tiering(self.near - 2)
    }
}

fn tiering(data_chunks: usize) -> String {
    format!("{{'saving_target': 0.6, 'cold_after_seconds': 1, 'data_chunks': {data_chunks}}}")
}

fn pick<T: Copy>(random: &dyn Random, choices: &[T]) -> T {
    choices[random.below(choices.len() as u64) as usize]
}
