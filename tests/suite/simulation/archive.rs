//! Rows that are written once and then left alone, or deleted once.
//!
//! The clients overwrite their rows within seconds, which would hide a slow loss or a row that comes back.

use std::ops::Range;

use firn_io::Random;
use scylla::statement::Consistency::{All, Quorum};

use super::plan::Plan;
use super::world::World;

const PLAIN: &str = "ks.kept";
const ATOMIC: &str = "coded.kept";
/// It is tiered, and its rows have a month to live.
const EXPIRING: &str = "ks.expiring";

const ROWS: i64 = 24;
const ROWS_PER_DELETE: i64 = 3;
const MONTH_SECONDS: u64 = 30 * 86_400;

pub struct Archive {
    /// The keys below this are deleted from the plain and the atomic table.
    deleted: i64,
}

impl Archive {
    /// The workload's keyspaces must exist.
    pub fn create(world: &mut World, plan: &Plan) -> Self {
        let tiering = format!("tiering = {}", plan.tiering());
        let plain = if world.one_in(2) { tiering.as_str() } else { "comment = 'It is never sealed.'" };
        let atomic = "atomic = {'protocol': 'treas', 'failures': 1, 'concurrent_writes': 1}";
        let grace = plan.short_grace.map(|grace| format!(" AND gc_grace_seconds = {}", grace.as_secs()));
        for (table, option) in [(PLAIN, plain), (ATOMIC, atomic), (EXPIRING, &tiering)] {
            let (columns, grace) =
                ("k int PRIMARY KEY, v bigint, padding text", grace.as_deref().unwrap_or(""));
            world.query(
                0,
                Quorum,
                &format!("CREATE TABLE IF NOT EXISTS {table} ({columns}) WITH {option}{grace}"),
            );
        }
        let random = world.random.clone();
        let insert = |table, key| {
            let padding = String::from_iter((0..32).map(|_| format!("{:016x}", random.next_u64())));
            format!("INSERT INTO {table} (k, v, padding) VALUES ({key}, {}, '{padding}')", value(key))
        };
        for (table, using) in [(PLAIN, "TIMESTAMP 1".into()), (EXPIRING, format!("TTL {MONTH_SECONDS}"))] {
            let inserts = (0..ROWS).map(|key| format!("{} USING {using};", insert(table, key)));
            world.query(0, All, &batch(inserts));
        }
        (0..ROWS).for_each(|key| _ = world.query(0, All, &insert(ATOMIC, key)));
        Self { deleted: 0 }
    }

    /// Deletes a few more rows through `node`, as long as a few others stay.
    pub fn delete_some(&mut self, world: &mut World, node: usize) {
        let keys = self.deleted..(self.deleted + ROWS_PER_DELETE).min(ROWS - ROWS_PER_DELETE);
        self.deleted = keys.end;
        for key in keys {
            world.query(node, Quorum, &format!("DELETE FROM {PLAIN} USING TIMESTAMP 2 WHERE k = {key}"));
            world.query(node, Quorum, &format!("DELETE FROM {ATOMIC} WHERE k = {key}"));
        }
    }

    /// Asks every replica, so that a row which has come back on only one is seen.
    pub fn check(&self, world: &mut World, node: usize) -> Result<(), String> {
        let kept = self.deleted..ROWS;
        let tables = [(PLAIN, kept.clone()), (ATOMIC, kept), (EXPIRING, 0..ROWS)];
        tables.into_iter().try_for_each(|(table, keys)| check_table(world, node, table, keys))
    }
}

fn check_table(world: &mut World, node: usize, table: &str, keys: Range<i64>) -> Result<(), String> {
    let found = world.query(node, All, &format!("SELECT k, v FROM {table}"));
    let row = |key| vec![Some(key), Some(value(key))];
    let lost = Vec::from_iter(keys.clone().filter(|key| !found.contains(&row(*key))));
    let returned = Vec::from_iter(found.iter().filter_map(|row| row[0]).filter(|key| !keys.contains(key)));
    if !lost.is_empty() {
        Err(format!("the rows {lost:?} of {table} are lost or changed"))
    } else if !returned.is_empty() {
        Err(format!("the deleted rows {returned:?} of {table} have returned"))
    } else {
        Ok(())
    }
}

fn batch(statements: impl Iterator<Item = String>) -> String {
    format!("BEGIN UNLOGGED BATCH {} APPLY BATCH", String::from_iter(statements))
}

/// Every byte differs from key to key, so a mix of coded elements would show.
fn value(key: i64) -> i64 {
    (key + 1).wrapping_mul(0x2545_f491_4f6c_dd1d)
}
