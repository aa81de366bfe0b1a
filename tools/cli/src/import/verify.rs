//! Compares both sides' rows: values, write times, and the times at which they expire.

use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use futures::TryStreamExt;

use super::Import;
use super::row::{Cell, Row, look_up, scan};
use super::table::Table;

/// A TTL is whole seconds, and takes a while to cross.
const EXPIRY_TOLERANCE_SECONDS: u64 = 10;
/// A cell may have expired on one side only, so a difference must still be there after this long.
const SECOND_LOOK: Duration = Duration::from_secs(3);

impl Import {
    /// The number of rows in the slice, or else a difference.
    pub(super) async fn verify(&self, table: &Table, slice: u64) -> Result<Result<u64, String>> {
        let (mut counts, mut rows) = ([0, 0], 0);
        let sides = [(&self.source, &self.target), (&self.target, &self.source)];
        for (turn, (one, other)) in sides.into_iter().enumerate() {
            // The target is looked at row by row only if it has some that the source lacks.
            if turn == 1
                && scan(one, table, slice).try_fold(0, async |count, _| Ok(count + 1)).await? == counts[0]
            {
                break;
            }
            let compare = |row: Row| async move {
                let mut found = difference(table, Some(&row), look_up(other, table, &row).await?.as_ref());
                if found.is_some() {
                    tokio::time::sleep(SECOND_LOOK).await;
                    let (source, target) = (
                        look_up(&self.source, table, &row).await?,
                        look_up(&self.target, table, &row).await?,
                    );
                    found = difference(table, source.as_ref(), target.as_ref());
                }
                anyhow::Ok((row, found))
            };
            let mut compared =
                pin!(scan(one, table, slice).map_ok(compare).try_buffer_unordered(self.rows_at_once));
            while let Some((row, found)) = compared.try_next().await? {
                if let Some(difference) = found {
                    let key = row.key.iter().map(|value| {
                        String::from_iter(value.0.iter().take(64).map(|byte| format!("{byte:02x}")))
                    });
                    return Ok(Err(format!(
                        "the row with key (0x{}) {difference}",
                        Vec::from_iter(key).join(", 0x")
                    )));
                }
                counts[turn] += 1;
                rows += u64::from(turn == 0 && !row.is_static);
            }
        }
        Ok(Ok(rows))
    }
}

fn difference(table: &Table, source: Option<&Row>, target: Option<&Row>) -> Option<String> {
    let is_same = |(left, right): (&Cell, &Cell)| {
        (&left.key, &left.value, left.stamp.timestamp) == (&right.key, &right.value, right.stamp.timestamp)
            && left.stamp.expires_at.abs_diff(right.stamp.expires_at) <= EXPIRY_TOLERANCE_SECONDS
    };
    match (source, target) {
        (None, None) => None,
        (Some(_), None) => Some("is only on the source".into()),
        (None, Some(_)) => Some("is only on the target".into()),
        (Some(source), Some(target)) => {
            let mut pairs = source.cells.iter().zip(&target.cells);
            let index = pairs.position(|(left, right)| {
                left.len() != right.len() || !left.iter().zip(right).all(is_same)
            })?;
            Some(format!("differs in {}", table.columns[index].name))
        }
    }
}
