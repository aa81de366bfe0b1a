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

pub const TABLE: &str = "ks.rows (p int, c int, v bigint, padding text, tag bigint, PRIMARY KEY (p, c))";
pub const INDEX: &str = "CREATE INDEX IF NOT EXISTS ON ks.rows (tag)";

const ROWS_PER_PARTITION: i64 = 4;

/// A partition key and a clustering key.
pub type RowKey = (i64, i64);

pub struct RowModel {
    partitions_per_client: i64,
    timestamp: Cell<i64>,
    /// The values that each row may have, oldest first. `None` is no row, and all that an unlisted row may be.
    possible: RefCell<BTreeMap<RowKey, Vec<Option<i64>>>>,
    acknowledged: RefCell<BTreeMap<RowKey, i64>>,
    last_deletes: RefCell<BTreeMap<RowKey, i64>>,
}

impl Default for RowModel {
    fn default() -> Self {
        Self::new(16)
    }
}

impl RowModel {
    pub fn new(partitions_per_client: i64) -> Self {
        Self {
            partitions_per_client,
            timestamp: Cell::new(0),
            possible: RefCell::default(),
            acknowledged: RefCell::default(),
            last_deletes: RefCell::default(),
        }
    }

    fn partition_of(&self, client: i64, random: &dyn Random) -> i64 {
        client * self.partitions_per_client + random.below(self.partitions_per_client as u64) as i64
    }

    pub async fn step(
        &self,
        number: i64,
        client: &mut impl Client,
        node: usize,
        random: &dyn Random,
    ) -> Result<(), String> {
        let partition = self.partition_of(number, random);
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
                let tag = tag(partition, timestamp);
                let values = format!(
                    "({partition}, {row}, {timestamp}, '{padding}', {tag}) USING TIMESTAMP {timestamp}"
                );
                (
                    format!("INSERT INTO ks.rows (p, c, v, padding, tag) VALUES {values}"),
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
        if value.is_none() {
            self.last_deletes.borrow_mut().extend(rows.clone().map(|row| ((partition, row), timestamp)));
        }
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

    /// Reads one of a partition's two tags through the index. A row that is not found may have the other.
    pub async fn probe(
        &self,
        number: i64,
        client: &mut impl Client,
        node: usize,
        random: &dyn Random,
    ) -> Result<(), String> {
        let partition = self.partition_of(number, random);
        let wanted = tag(partition, random.below(2) as i64);
        let Ok(found) =
            client.query(node, Quorum, &format!("SELECT p, c, v FROM ks.rows WHERE tag = {wanted}")).await
        else {
            return Ok(());
        };
        let mut values = by_key(&found);
        for (key, possible) in self.possible.borrow().range((partition, 0)..(partition + 1, 0)) {
            let value = values.remove(key);
            if possible.iter().all(|it| it.filter(|it| tag(partition, *it) == wanted) != value) {
                return Err(format!(
                    "the index gives row {key:?} as {value:?} for tag {wanted}; it is one of {possible:?}"
                ));
            }
        }
        values
            .pop_first()
            .map_or(Ok(()), |row| Err(format!("the index gives the row {row:?} for tag {wanted}")))
    }

    /// The timestamp of each row's last acknowledged write or delete.
    pub fn acknowledged(&self) -> BTreeMap<RowKey, i64> {
        self.acknowledged.borrow().clone()
    }

    /// Whether a client has sent a delete of the row with this timestamp or a later one, whatever came of it.
    pub fn was_deleted_since(&self, key: RowKey, timestamp: i64) -> bool {
        self.last_deletes.borrow().get(&key).is_some_and(|deleted| *deleted >= timestamp)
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

/// It changes with every other write of a row.
fn tag(partition: i64, value: i64) -> i64 {
    2 * partition + value % 2
}

fn by_key(found: &Rows) -> BTreeMap<RowKey, i64> {
    let values =
        BTreeMap::from_iter(found.iter().map(|row| ((row[0].unwrap(), row[1].unwrap()), row[2].unwrap())));
    assert_eq!(values.len(), found.len(), "a row came twice");
    values
}
