//! Whose turn it is to plan for a table: the background loop's, or that of a request such as `firn settle`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use firn_model::TableKey;
use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

#[derive(Default)]
pub(crate) struct Turns(Mutex<BTreeMap<TableKey, Seat>>);

#[derive(Default)]
struct Seat {
    lock: Arc<AsyncMutex<()>>,
    uses_store: AtomicBool,
}

pub(crate) type Turn = OwnedMutexGuard<()>;

impl Turns {
    pub async fn take(&self, table: TableKey) -> Turn {
        self.lock_of(table).lock_owned().await
    }

    pub fn try_take(&self, table: TableKey) -> Option<Turn> {
        self.lock_of(table).try_lock_owned().ok()
    }

    /// Whether somebody waits for the turn that the caller has.
    pub fn is_wanted(&self, table: TableKey) -> bool {
        // The map has one reference, and the turn another.
        self.0.lock().get(&table).is_some_and(|seat| Arc::strong_count(&seat.lock) > 2)
    }

    pub fn is_any_taken(&self) -> bool {
        self.0.lock().values().any(Seat::is_in_use)
    }

    /// Notes that the present turn may take as long as the cold store pleases.
    pub fn note_use_of_store(&self, table: TableKey) {
        self.0.lock().get(&table).inspect(|seat| seat.uses_store.store(true, Ordering::Relaxed));
    }

    pub fn uses_store(&self, table: TableKey) -> bool {
        self.0.lock().get(&table).is_some_and(|seat| seat.uses_store.load(Ordering::Relaxed))
    }

    pub fn forget_idle(&self) {
        self.0.lock().retain(|_, seat| seat.is_in_use());
    }

    fn lock_of(&self, table: TableKey) -> Arc<AsyncMutex<()>> {
        self.0.lock().entry(table).or_default().lock.clone()
    }
}

impl Seat {
    fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.lock) > 1
    }
}
