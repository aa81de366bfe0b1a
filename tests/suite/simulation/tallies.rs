//! A workload of counter increments and logged batches, neither of which a client may safely repeat.

use std::collections::BTreeMap;

use firn_io::Random;
use scylla::statement::Consistency::Quorum;

use super::client::{Client, Rows};

pub const SCHEMA: [&str; 2] = [
    "CREATE TABLE ks.counters (k int PRIMARY KEY, n counter) WITH tiering = {'saving_target': 0.6, 'cold_after_seconds': 1}",
    "CREATE TABLE ks.parts (id bigint, part int, PRIMARY KEY ((id, part)))",
];

const COUNTERS: u64 = 3;
const PARTS: usize = 4;

/// What all clients together have asked for.
#[derive(Default)]
pub struct Tallies {
    /// For each counter, the sum of the acknowledged increments and that of all.
    counters: BTreeMap<i64, (i64, i64)>,
    /// Whether each batch was acknowledged.
    batches: BTreeMap<i64, bool>,
}

impl Tallies {
    pub async fn step(&mut self, client: &mut Client, node: usize, random: &dyn Random) {
        if random.below(2) == 0 {
            let (key, amount) = (random.below(COUNTERS) as i64, 1 + random.below(1000) as i64);
            let update = format!("UPDATE ks.counters SET n = n + {amount} WHERE k = {key}");
            let succeeded = client.query(node, Quorum, &update).await.is_ok();
            let (acknowledged, attempted) = self.counters.entry(key).or_default();
            *acknowledged += if succeeded { amount } else { 0 };
            *attempted += amount;
        } else {
            let batch = (random.next_u64() >> 1) as i64;
            let insert = |part| format!("INSERT INTO ks.parts (id, part) VALUES ({batch}, {part});");
            let cql = format!("BEGIN BATCH {} APPLY BATCH", String::from_iter((0..PARTS).map(insert)));
            self.batches.insert(batch, client.query(node, Quorum, &cql).await.is_ok());
        }
    }

    pub fn absorb(&mut self, other: Self) {
        for (key, (acknowledged, attempted)) in other.counters {
            let sums = self.counters.entry(key).or_default();
            *sums = (sums.0 + acknowledged, sums.1 + attempted);
        }
        self.batches.extend(other.batches);
    }

    /// Judges `SELECT k, n`.
    pub fn check_counters(&self, found: &Rows) {
        for (key, (acknowledged, attempted)) in &self.counters {
            let value = found.iter().find(|row| row[0] == Some(*key)).map_or(0, |row| row[1].unwrap());
            assert!(
                (*acknowledged..=*attempted).contains(&value),
                "counter {key}: {acknowledged} <= {value} <= {attempted}"
            );
        }
    }

    /// Judges `SELECT id`, and says whether every batch is whole or absent yet.
    pub fn check_batches(&self, found: &Rows) -> bool {
        self.batches.iter().all(|(batch, acknowledged)| {
            let parts = found.iter().filter(|row| row[0] == Some(*batch)).count();
            assert!(parts == PARTS || !acknowledged, "batch {batch} was acknowledged, and has {parts} parts");
            parts == PARTS || parts == 0
        })
    }
}
