//! A workload of writes, deletes and reads at QUORUM, and the model that judges each answer.
//!
//! Each client has partitions of its own and gives its writes rising timestamps. So a row must show its last
//! acknowledged write, or one of the later writes whose outcome the client never learned, and must never go back
//! to an earlier one than a read has shown.

use std::collections::BTreeMap;

use firn_io::Random;
use scylla::statement::Consistency::Quorum;

use super::client::{Client, Rows};

pub const SCHEMA: &str = "CREATE TABLE ks.rows (p int, c int, v bigint, padding text, PRIMARY KEY (p, c)) \
                          WITH tiering = {'saving_target': 0.6, 'cold_after_seconds': 1}";

const PARTITIONS_PER_CLIENT: i64 = 24;
const ROWS_PER_PARTITION: i64 = 4;

pub struct RowModel {
    first_partition: i64,
    timestamp: i64,
    /// For each partition and clustering key, the values that it may have, oldest first. `None` is no row.
    possible: BTreeMap<(i64, i64), Vec<Option<i64>>>,
    pub acknowledged: u32,
}

impl RowModel {
    pub fn new(client: i64) -> Self {
        let first_partition = client * PARTITIONS_PER_CLIENT;
        let partitions = first_partition..first_partition + PARTITIONS_PER_CLIENT;
        let keys = partitions.flat_map(|partition| (0..ROWS_PER_PARTITION).map(move |row| (partition, row)));
        let possible = keys.map(|key| (key, vec![None])).collect();
        Self { first_partition, timestamp: 0, possible, acknowledged: 0 }
    }

    pub async fn step(&mut self, client: &mut Client, node: usize, random: &dyn Random) {
        let partition = self.first_partition + random.below(PARTITIONS_PER_CLIENT as u64) as i64;
        let row = random.below(ROWS_PER_PARTITION as u64) as i64;
        self.timestamp += 1;
        let timestamp = self.timestamp;
        let delete = format!("DELETE FROM ks.rows USING TIMESTAMP {timestamp} WHERE p = {partition}");
        let (cql, rows, value) = match random.below(20) {
            0 => (delete, 0..ROWS_PER_PARTITION, None),
            1 => (format!("{delete} AND c >= {row}"), row..ROWS_PER_PARTITION, None),
            2 => (format!("{delete} AND c = {row}"), row..row + 1, None),
            3..12 => {
                let padding: String = (0..32).map(|_| format!("{:016x}", random.next_u64())).collect();
                let values =
                    format!("({partition}, {row}, {timestamp}, '{padding}') USING TIMESTAMP {timestamp}");
                (
                    format!("INSERT INTO ks.rows (p, c, v, padding) VALUES {values}"),
                    row..row + 1,
                    Some(timestamp),
                )
            }
            _ => {
                let read = format!("SELECT p, c, v FROM ks.rows WHERE p = {partition}");
                if let Ok(found) = client.query(node, Quorum, &read).await {
                    self.check(&found, |other| other == partition);
                }
                return;
            }
        };
        let acknowledged = client.query(node, Quorum, &cql).await.is_ok();
        self.acknowledged += u32::from(acknowledged);
        for row in rows {
            let possible = self.possible.get_mut(&(partition, row)).unwrap();
            if acknowledged {
                possible.clear();
            }
            possible.push(value);
        }
    }

    /// Judges an answer to `SELECT p, c, v` that covers the partitions for which `covered` holds.
    pub fn check(&mut self, found: &Rows, covered: impl Fn(i64) -> bool) {
        let values = by_key(found);
        for (key, possible) in self.possible.iter_mut().filter(|((partition, _), _)| covered(*partition)) {
            let value = values.get(key).copied();
            let Some(seen) = possible.iter().position(|candidate| *candidate == value) else {
                panic!("row {key:?} is {value:?}, and should be one of {possible:?}");
            };
            possible.drain(..seen);
        }
    }

    pub fn allows(&self, found: &Rows) -> bool {
        let values = by_key(found);
        self.possible.iter().all(|(key, possible)| possible.contains(&values.get(key).copied()))
    }
}

fn by_key(found: &Rows) -> BTreeMap<(i64, i64), i64> {
    let values =
        BTreeMap::from_iter(found.iter().map(|row| ((row[0].unwrap(), row[1].unwrap()), row[2].unwrap())));
    assert_eq!(values.len(), found.len(), "a row came twice");
    values
}
