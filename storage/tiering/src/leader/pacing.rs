//! What the leader remembers so that background work neither spins nor moves chunks to and fro.

use std::collections::BTreeMap;
use std::time::Duration;

use firn_cluster::Metadata;
use firn_model::TableKey;
use parking_lot::Mutex;
use tokio::time::Instant;

/// How long a table rests after a round that failed or changed nothing.
const REST: Duration = Duration::from_secs(10);
/// Nodes often come or go one after another, so disks are evened out only after a pause.
const STEADY_AFTER: Duration = Duration::from_secs(15);
/// A new target is often followed by `firn settle`. That seals the rows which are not cold yet, and would have to
/// fetch back the data that the background had offloaded in their place.
const HOLD_AFTER_NEW_TARGET: Duration = Duration::from_secs(5);
/// The same holds while the nodes compact for a settle.
const HOLD_FOR_SETTLE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Pacing {
    tables: Mutex<BTreeMap<TableKey, Pace>>,
    /// The newest placement version, and when it was first seen.
    placement: Mutex<Option<(u64, Instant)>>,
}

#[derive(Default)]
struct Pace {
    /// When the last round failed or changed nothing, if it did.
    setback_at: Option<Instant>,
    failure: Option<String>,
    /// The last operation moved chunks.
    moved_last: bool,
    target: Option<f64>,
    moves_held_until: Option<Instant>,
}

impl Pacing {
    fn with<T>(&self, table: TableKey, change: impl FnOnce(&mut Pace) -> T) -> T {
        change(self.tables.lock().entry(table).or_default())
    }

    pub fn note_setback(&self, table: TableKey, failure: Option<String>) {
        self.with(table, |pace| (pace.setback_at, pace.failure) = (Some(Instant::now()), failure));
    }

    pub fn clear_setback(&self, table: TableKey) {
        self.with(table, |pace| (pace.setback_at, pace.failure) = (None, None));
    }

    pub fn clear_setbacks(&self) {
        self.tables.lock().values_mut().for_each(|pace| (pace.setback_at, pace.failure) = (None, None));
    }

    pub fn is_resting(&self, table: TableKey) -> bool {
        self.with(table, |pace| pace.setback_at.is_some_and(|at| at.elapsed() < REST))
    }

    /// The error that stopped the table's last round, if this node leads.
    pub fn last_failure(&self, table: TableKey) -> Option<String> {
        self.tables.lock().get(&table)?.failure.clone()
    }

    pub fn moved_last(&self, table: TableKey) -> bool {
        self.with(table, |pace| pace.moved_last)
    }

    pub fn set_moved_last(&self, table: TableKey, moved: bool) {
        self.with(table, |pace| pace.moved_last = moved);
    }

    /// Whether the background may move chunks to or from the cold store for this target.
    pub fn may_move(&self, table: TableKey, target: f64) -> bool {
        self.with(table, |pace| {
            if pace.target.replace(target).is_some_and(|before| before != target) {
                pace.moves_held_until =
                    pace.moves_held_until.max(Some(Instant::now() + HOLD_AFTER_NEW_TARGET));
            }
            pace.moves_held_until.is_none_or(|until| until <= Instant::now())
        })
    }

    pub fn expect_settle(&self, table: TableKey) {
        self.with(table, |pace| pace.moves_held_until = Some(Instant::now() + HOLD_FOR_SETTLE));
    }

    pub fn note_settled(&self, table: TableKey, target: f64) {
        self.with(table, |pace| (pace.moves_held_until, pace.target) = (None, Some(target)));
    }

    pub fn is_ring_steady(&self, metadata: &Metadata) -> bool {
        let mut seen = self.placement.lock();
        seen.take_if(|(version, _)| *version != metadata.placement_version);
        seen.get_or_insert((metadata.placement_version, Instant::now())).1.elapsed() >= STEADY_AFTER
    }

    pub fn forget_dropped(&self, metadata: &Metadata) {
        self.tables.lock().retain(|table, _| metadata.table(*table).is_some());
    }
}
