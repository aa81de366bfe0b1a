//! Locks on single partitions. A lock exists only while it is held or awaited.

use std::collections::BTreeMap;
use std::sync::Arc;

use firn_model::{TableId, Token};
use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

type Name = (TableId, Token);

#[derive(Default)]
pub struct PartitionLocks(Mutex<BTreeMap<Name, Entry>>);

#[derive(Default)]
struct Entry {
    users: usize,
    lock: Arc<AsyncMutex<()>>,
}

pub struct PartitionGuard<'a> {
    locks: &'a PartitionLocks,
    name: Name,
    held: Option<OwnedMutexGuard<()>>,
}

impl PartitionLocks {
    /// Waiters are served in order.
    pub async fn lock(&self, table: TableId, token: Token) -> PartitionGuard<'_> {
        let name = (table, token);
        let lock = {
            let mut entries = self.0.lock();
            let entry = entries.entry(name).or_default();
            entry.users += 1;
            entry.lock.clone()
        };
        let mut guard = PartitionGuard { locks: self, name, held: None };
        guard.held = Some(lock.lock_owned().await);
        guard
    }
}

impl Drop for PartitionGuard<'_> {
    fn drop(&mut self) {
        let mut entries = self.locks.0.lock();
        let entry = entries.get_mut(&self.name).expect("a user keeps the entry");
        entry.users -= 1;
        if entry.users == 0 {
            entries.remove(&self.name);
        }
    }
}
