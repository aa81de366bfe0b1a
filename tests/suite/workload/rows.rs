//! Writes, deletes and reads at QUORUM, and the model that judges each answer.
//!
//! Each client has partitions of its own and gives its writes rising timestamps. So a row must show its last
//! acknowledged write, or one of the later writes whose outcome the client never learned, and must never go back
//! to an earlier one than a read has shown.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use firn_io::Random;
use scylla::statement::Consistency::Quorum;

use super::{Client, Rows};

pub const TABLE: &str = "ks.rows (p int, c int, v bigint, padding text, PRIMARY KEY (p, c))";

const PARTITIONS_PER_CLIENT: i64 = 16;
const ROWS_PER_PARTITION: i64 = 4;

/// A partition key and a clustering key.
pub type RowKey = (i64, i64);

#[derive(Default)]
pub struct RowModel {
    timestamp: Cell<i64>,
    /// The values that each row may have, oldest first. `None` is no row, and all that an unlisted row may be.
    possible: RefCell<BTreeMap<RowKey, Vec<Option<i64>>>>,
    acknowledged: RefCell<BTreeMap<RowKey, i64>>,
}

impl RowModel {
    pub async fn step(
        &self,
        number: i64,
        client: &mut impl Client,
        node: usize,
        random: &dyn Random,
    ) -> Result<(), String> {
        let partition = number * PARTITIONS_PER_CLIENT + random.below(PARTITIONS_PER_CLIENT as u64) as i64;
        let row = random.below(ROWS_PER_PARTITION as u64) as i64;
        self.timestamp.update(|timestamp| timestamp + 1);
        let timestamp = self.timestamp.get();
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
                let found = client
                    .query(node, Quorum, &format!("SELECT p, c, v FROM ks.rows WHERE p = {partition}"))
                    .await;
                return found.map_or(Ok(()), |found| self.check(&found, |other| other == partition));
            }
        };
        let is_acknowledged = client.query(node, Quorum, &cql).await.is_ok();
        let mut possible = self.possible.borrow_mut();
        for key in rows.map(|row| (partition, row)) {
            let possible = possible.entry(key).or_insert(vec![None]);
            if is_acknowledged {
                possible.clear();
                self.acknowledged.borrow_mut().insert(key, timestamp);
            }
            possible.push(value);
        }
        Ok(())
    }

    /// The timestamp of each row's last acknowledged write or delete.
    pub fn acknowledged(&self) -> BTreeMap<RowKey, i64> {
        self.acknowledged.borrow().clone()
    }

    /// Judges an answer to `SELECT p, c, v` that covers the partitions for which `covered` holds.
    pub fn check(&self, found: &Rows, covered: impl Fn(i64) -> bool) -> Result<(), String> {
        let mut values = by_key(found);
        for (key, possible) in
            self.possible.borrow_mut().iter_mut().filter(|((partition, _), _)| covered(*partition))
        {
            let value = values.remove(key);
            match possible.iter().position(|candidate| *candidate == value) {
                Some(seen) => drop(possible.drain(..seen)),
                None if possible[0].is_none() => {
                    return Err(format!("the deleted row {key:?} has returned as {value:?}"));
                }
                None => {
                    return Err(format!(
                        "a write is lost or unseen: row {key:?} is {value:?}, and not one of {possible:?}"
                    ));
                }
            }
        }
        values.pop_first().map_or(Ok(()), |row| Err(format!("nobody wrote the row {row:?}")))
    }
}

fn by_key(found: &Rows) -> BTreeMap<RowKey, i64> {
    let values =
        BTreeMap::from_iter(found.iter().map(|row| ((row[0].unwrap(), row[1].unwrap()), row[2].unwrap())));
    assert_eq!(values.len(), found.len(), "a row came twice");
    values
}
