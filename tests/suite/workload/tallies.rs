//! Counter increments and logged batches, neither of which a client may safely repeat.

use std::cell::RefCell;
use std::collections::BTreeMap;

use firn_io::Random;
use scylla::statement::Consistency::Quorum;

use super::{Client, Rows};

pub const COUNTERS: &str = "ks.counters (k int PRIMARY KEY, n counter)";
pub const PARTS: &str = "ks.parts (id bigint, part int, PRIMARY KEY ((id, part)))";

const KEYS: u64 = 3;
const PARTS_PER_BATCH: usize = 4;

#[derive(Default)]
pub struct Tallies {
    /// For each counter, the sum of the acknowledged increments and that of all.
    counters: RefCell<BTreeMap<i64, (i64, i64)>>,
    /// Whether each batch was acknowledged.
    batches: RefCell<BTreeMap<i64, bool>>,
}

impl Tallies {
    pub async fn count(
        &self,
        client: &mut impl Client,
        node: usize,
        random: &dyn Random,
    ) -> Result<(), String> {
        let (key, amount) = (random.below(KEYS) as i64, 1 + random.below(1000) as i64);
        let update = format!("UPDATE ks.counters SET n = n + {amount} WHERE k = {key}");
        let succeeded = client.query(node, Quorum, &update).await.is_ok();
        let mut counters = self.counters.borrow_mut();
        let (acknowledged, attempted) = counters.entry(key).or_default();
        *acknowledged += if succeeded { amount } else { 0 };
        *attempted += amount;
        Ok(())
    }

    pub async fn send_batch(
        &self,
        client: &mut impl Client,
        node: usize,
        random: &dyn Random,
    ) -> Result<(), String> {
        let batch = (random.next_u64() >> 1) as i64;
        let insert = |part| format!("INSERT INTO ks.parts (id, part) VALUES ({batch}, {part});");
        let cql = format!("BEGIN BATCH {} APPLY BATCH", String::from_iter((0..PARTS_PER_BATCH).map(insert)));
        let succeeded = client.query(node, Quorum, &cql).await.is_ok();
        self.batches.borrow_mut().insert(batch, succeeded);
        Ok(())
    }

    /// For when their table is truncated.
    pub fn forget_batches(&self) {
        self.batches.take();
    }

    pub fn has_counted(&self) -> bool {
        self.counters.borrow().values().any(|(acknowledged, _)| *acknowledged > 0)
    }

    pub fn has_a_batch(&self) -> bool {
        self.batches.borrow().values().any(|acknowledged| *acknowledged)
    }

    /// Judges `SELECT k, n`.
    pub fn check_counters(&self, found: &Rows) -> Result<(), String> {
        self.counters.borrow().iter().try_for_each(|(key, (acknowledged, attempted))| {
            let value = found.iter().find(|row| row[0] == Some(*key)).map_or(0, |row| row[1].unwrap());
            let is_right = (*acknowledged..=*attempted).contains(&value);
            is_right
                .then_some(())
                .ok_or(format!("counter {key} is {value}, and not from {acknowledged} to {attempted}"))
        })
    }

    /// Judges `SELECT id`.
    pub fn check_batches(&self, found: &Rows) -> Result<(), String> {
        let mut counts = BTreeMap::<_, usize>::new();
        found.iter().for_each(|row| *counts.entry(row[0]).or_default() += 1);
        if let Some(batch) = counts.keys().flatten().find(|batch| !self.batches.borrow().contains_key(batch))
        {
            return Err(format!("batch {batch} is back from before a truncation"));
        }
        self.batches.borrow().iter().try_for_each(|(batch, acknowledged)| {
            let parts = counts.get(&Some(*batch)).copied().unwrap_or(0);
            let is_right = parts == PARTS_PER_BATCH || parts == 0 && !acknowledged;
            is_right
                .then_some(())
                .ok_or(format!("batch {batch} has only {parts} parts; acknowledged: {acknowledged}"))
        })
    }
}
