//! Counters.
//!
//! An increment is not idempotent, so it is sent once, to one replica. That leader adds it to its own shard of
//! the counter, and the shard's new total is then written like any other cell, as often as need be.
//!
//! The leader fsyncs the total before anyone else sees it. Had it lost one that others hold, its next total
//! would replace theirs, and take acknowledged increments with it. For the same reason a node starts new shards
//! whenever it takes over data from others, among which its old totals may not be the last, and in each new
//! [life](firn_cluster::Cluster::life), since its disk may have gone back in time.

use std::sync::Arc;

use bytes::Bytes;

use firn_model::codec::Put;
use firn_model::{Cell, Mutation, Partition, Read, Row, Scope, Slice, Value};
use tokio::time::Instant;

use crate::level::Quota;
use crate::message::{Fault, Versions};
use crate::replica::Replica;
use crate::round::{Round, Setback};
use crate::time::cautious_now_micros;
use crate::write::Truncated;
use crate::{Coordinator, Error, Level, Result, verbs};

impl Coordinator {
    /// In `change`, each [`Value::Counter`] has no path and is an amount to add. After an error other than
    /// [`Error::Unavailable`], it has been applied once or not at all.
    pub async fn add_to_counters(&self, mut change: Mutation, level: Level) -> Result<()> {
        let deadline = Instant::now() + self.settings.counter_write_request_timeout;
        let totals = loop {
            let metadata = self.cluster.metadata();
            let route = self.route_read(&metadata, change.table, change.partition.key.token, level)?;
            change.table = route.table;
            let mut round = Round::new(&self.cluster, Quota::count_of(&metadata, 1), |reply| {
                Ok(Mutation::decode(&reply)?)
            });
            round.ask_all(
                &self.nearest_first(&route)[..1],
                verbs::LEAD_COUNTERS,
                route.versions,
                &change.encode(),
            );
            let mut totals = None;
            match round.gather(deadline, |_, led| totals = Some(led)).await {
                Ok(()) => break totals.expect("the leader answered"),
                Err(Setback::Final(Error::Timeout(_))) => {
                    return Err(Error::Timeout(route.quota.shortfall()));
                }
                // A leader that asks for a retry has stored nothing.
                Err(setback) => self.recover(setback, deadline).await?,
            }
        };
        self.write_with(totals, level, Truncated::Discard).await.map_err(Error::after_effects)
    }
}

pub fn register(replica: &Arc<Replica>) {
    replica.register(verbs::LEAD_COUNTERS, move |replica, versions, body| {
        let now_micros = cautious_now_micros(&replica.cluster);
        async move { lead(&replica, versions, Mutation::decode(&body)?, now_micros).await }
    });
}

async fn lead(
    replica: &Replica,
    versions: Versions,
    mut change: Mutation,
    now_micros: i64,
) -> Result<Bytes, Fault> {
    let Partition { key, head, rows } = &mut change.partition;
    let guard = replica.locks.lock(change.table.id, key.token).await;
    let read = Read {
        slices: rows.iter().map(|(clustering, _)| Slice::prefix(clustering.clone())).collect(),
        max_bytes: u32::MAX,
        ..Read::new(change.table, Scope::Partition(key.clone()), now_micros / 1_000_000)
    };
    let present = replica.read(versions, &read).await?.partitions.pop();
    let present = present.unwrap_or_else(|| Partition::new(key.clone()));

    let metadata = replica.admit(versions).await?;
    let (local, mut shard) = (replica.cluster.member(&metadata).ok_or(Fault::Outdated)?, Vec::new());
    let life = Some(replica.cluster.life()).filter(|life| *life != 0);
    [local.id.0, local.gained_at].into_iter().chain(life).for_each(|part| shard.put_varint(part));
    let shard = Bytes::from(shard);
    add_shards(&mut head.static_row, Some(&present.head.static_row), &shard, now_micros);
    for (clustering, row) in rows {
        let index = present.rows.binary_search_by(|(other, _)| other.cmp(clustering));
        add_shards(row, index.ok().map(|index| &present.rows[index].1), &shard, now_micros);
    }
    let totals = change.encode();
    replica.engine.write(&totals).await?;
    drop(guard);
    replica.engine.sync().await?;
    Ok(totals)
}

/// Turns each amount in `row` into the next total of this replica's shard.
fn add_shards(row: &mut Row, present: Option<&Row>, shard: &Bytes, now_micros: i64) {
    let add = |cell: Cell| {
        let Value::Counter(amount) = cell.value else { return cell };
        let shards = present.map_or(&[][..], |present| present.column(cell.column));
        let (total, timestamp) = match shards.iter().find(|own| own.path.as_ref() == Some(shard)) {
            Some(&Cell { value: Value::Counter(total), timestamp, .. }) => {
                (total, timestamp.saturating_add(1))
            }
            _ => (0, i64::MIN),
        };
        let value = Value::Counter(total.wrapping_add(amount));
        Cell { path: Some(shard.clone()), timestamp: timestamp.max(now_micros), value, ..cell }
    };
    *row = Row::new(
        row.liveness(),
        row.deletion(),
        std::mem::take(row).into_cells().into_iter().map(add).collect(),
    );
}
