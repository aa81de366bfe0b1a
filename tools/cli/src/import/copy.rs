//! Writes rows so that each cell gets its own write time and TTL.
//!
//! Appending to a list or adding to a counter cannot be repeated. So in a table that has either, the target's row
//! is read first, and only what it lacks is written.

use std::collections::BTreeMap;

use anyhow::Result;
use bytes::Bytes;
use firn_io::{Clock, SystemClock};
use firn_types::composite::{pack_elements, pack_entries};
use futures::TryStreamExt;

use super::Import;
use super::row::{Cell, Raw, Row, Stamp, look_up, repeatable, scan};
use super::table::{Column, Shape, Table};

const STATEMENTS_PER_BATCH: usize = 100;
/// CQL does not show the write time of a row that has only a key. With this one, any later delete wins.
const UNKNOWN: Stamp = Stamp { expires_at: i64::MAX, timestamp: 1 };

type Write = (String, Vec<Raw>);

impl Import {
    pub(super) async fn copy(&self, table: &Table, slice: u64) -> Result<()> {
        scan(&self.source, table, slice)
            .try_for_each_concurrent(self.rows_at_once, |row| self.write(table, row))
            .await
    }

    async fn write(&self, table: &Table, row: Row) -> Result<()> {
        let present = if table.adds_up() { look_up(&self.target, table, &row).await? } else { None };
        let writes = match table.columns.first() {
            Some(Column { shape: Shape::Counter, .. }) => {
                Vec::from_iter(additions(table, &row, present.as_ref()))
            }
            _ => writes(table, &row, present.as_ref(), SystemClock.now_seconds()),
        };
        for batch in writes.chunks(STATEMENTS_PER_BATCH) {
            let mut statement = repeatable(match batch {
                [(only, _)] => only.clone(),
                _ => format!(
                    "BEGIN UNLOGGED BATCH {} APPLY BATCH",
                    String::from_iter(batch.iter().map(|(cql, _)| format!("{cql}; ")))
                ),
            });
            statement.set_is_idempotent(!table.adds_up());
            self.target
                .execute_unpaged(statement, Vec::from_iter(batch.iter().flat_map(|(_, values)| values)))
                .await?;
        }
        Ok(())
    }
}

fn raw(bytes: &[u8]) -> Raw {
    Raw(Bytes::copy_from_slice(bytes))
}

fn additions(table: &Table, row: &Row, present: Option<&Row>) -> Option<Write> {
    let count = |row: &Row, index: usize| {
        Some(i64::from_be_bytes(row.cells[index].first()?.value[..].try_into().ok()?))
    };
    let missing = table.columns.iter().enumerate().filter_map(|(index, Column { name, .. })| {
        let (wanted, present) = (count(row, index)?, present.and_then(|present| count(present, index)));
        (Some(wanted) != present).then(|| {
            (format!("{name} = {name} + ?"), raw(&wanted.wrapping_sub(present.unwrap_or(0)).to_be_bytes()))
        })
    });
    let (assignments, amounts): (Vec<_>, Vec<_>) = missing.unzip();
    let cql = format!(
        "UPDATE {} SET {} WHERE {}",
        table.name,
        assignments.join(", "),
        table.condition(row.key.len())
    );
    (!amounts.is_empty()).then(|| (cql, [amounts, row.key.clone()].concat()))
}

fn writes(table: &Table, row: &Row, present: Option<&Row>, now: i64) -> Vec<Write> {
    let using = |stamp: Stamp| {
        let ttl = if stamp.expires_at == i64::MAX { 0 } else { (stamp.expires_at - now) as i32 };
        vec![raw(&stamp.timestamp.to_be_bytes()), raw(&ttl.to_be_bytes())]
    };
    let update = |stamp, changes: Vec<(&Column, Raw)>| {
        let assignments = Vec::from_iter(changes.iter().map(|(Column { name, shape, .. }, _)| match shape {
            Shape::Whole | Shape::Field => format!("{name} = ?"),
            _ => format!("{name} = {name} + ?"),
        }));
        let cql = format!(
            "UPDATE {} USING TIMESTAMP ? AND TTL ? SET {} WHERE {}",
            table.name,
            assignments.join(", "),
            table.condition(row.key.len())
        );
        (cql, [using(stamp), changes.into_iter().map(|(_, value)| value).collect(), row.key.clone()].concat())
    };

    let (mut by_stamp, mut appends) = (BTreeMap::<Stamp, Vec<_>>::new(), Vec::new());
    for (index, column) in table.columns.iter().enumerate() {
        let mut cells = Vec::from_iter(row.cells[index].iter().filter(|cell| cell.stamp.expires_at > now));
        if column.shape == Shape::List {
            let is_there = |cell: &&Cell| {
                present.is_some_and(|it| {
                    it.cells[index].iter().any(|other| {
                        other.value == cell.value && other.stamp.timestamp == cell.stamp.timestamp
                    })
                })
            };
            cells.drain(
                ..cells
                    .iter()
                    .take(present.map_or(0, |it| it.cells[index].len()))
                    .take_while(|cell| is_there(cell))
                    .count(),
            );
        } else {
            cells.sort_by_key(|cell| cell.stamp);
        }
        for run in cells.chunk_by(|left, right| left.stamp == right.stamp) {
            let value = Raw(match column.shape {
                Shape::Map => pack_entries(&Vec::from_iter(run.iter().map(|cell| (&cell.key, &cell.value)))),
                Shape::Set | Shape::List => {
                    pack_elements(&Vec::from_iter(run.iter().map(|cell| &cell.value)))
                }
                _ => run[0].value.clone(),
            });
            match column.shape {
                Shape::List => appends.push(update(run[0].stamp, vec![(column, value)])),
                _ => by_stamp.entry(run[0].stamp).or_default().push((column, value)),
            }
        }
    }

    // Nor does CQL show whether a row was inserted. It is taken to be, and to last as long as any of its cells.
    let (mut writes, last) =
        (Vec::new(), row.cells.iter().flatten().map(|cell| cell.stamp).max().unwrap_or(UNKNOWN));
    if !row.is_static && last.expires_at > now {
        let whole =
            by_stamp.entry(last).or_default().extract_if(.., |(column, _)| column.shape == Shape::Whole);
        let (names, values): (Vec<_>, Vec<_>) =
            whole.map(|(column, value)| (column.name.clone(), value)).unzip();
        let names = [table.key.clone(), names].concat();
        let cql = format!(
            "INSERT INTO {} ({}) VALUES ({}) USING TIMESTAMP ? AND TTL ?",
            table.name,
            names.join(", "),
            vec!["?"; names.len()].join(", ")
        );
        writes.push((cql, [row.key.clone(), values, using(last)].concat()));
    }
    writes.extend(
        by_stamp
            .into_iter()
            .filter(|(_, changes)| !changes.is_empty())
            .map(|(stamp, changes)| update(stamp, changes)),
    );
    writes.extend(appends);
    writes
}
