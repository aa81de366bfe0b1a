//! The ledger as Raft's state machine.
//!
//! The ledger may be ahead of the entries that Raft has applied, since it also learns committed metadata
//! from peers. It skips what it already has, so a state or a snapshot here means "at least this entry".

use std::io::Cursor;
use std::sync::Arc;

use bytes::Bytes;
use openraft::storage::RaftStateMachine;
use openraft::{
    EmptyNode, Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, StorageError, StorageIOError,
    StoredMembership,
};

use super::{Types, wire};
use crate::ledger::Ledger;
use crate::metadata::Metadata;
use crate::store::Single;

type Result<T> = std::result::Result<T, StorageError<u64>>;
type SnapshotMeta = openraft::SnapshotMeta<u64, EmptyNode>;

#[derive(Clone)]
pub struct Machine {
    ledger: Arc<Ledger>,
    applied: SnapshotMeta,
}

impl Machine {
    pub async fn open(ledger: &Arc<Ledger>) -> std::io::Result<Self> {
        let applied = ledger.blocking(|ledger| ledger.store.get::<wire::Applied>(Single::Applied)).await?;
        Ok(Self { ledger: ledger.clone(), applied: applied.map(Into::into).unwrap_or_default() })
    }
}

fn failed(error: std::io::Error) -> StorageError<u64> {
    StorageIOError::write_state_machine(&error).into()
}

fn snapshot(meta: SnapshotMeta, checkpoint: Bytes) -> Snapshot<Types> {
    Snapshot { meta, snapshot: Box::new(Cursor::new(checkpoint.into())) }
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Types>> {
        let (last, meta) = (self.applied.last_log_id, wire::Applied::from(&self.applied));
        let built = self.ledger.blocking(move |ledger| {
            ledger.checkpoint(None, |batch| {
                // A builder runs beside the machine, which may have installed a later snapshot meanwhile.
                let stored = ledger.store.get::<wire::Applied>(Single::SnapshotMeta)?.map(SnapshotMeta::from);
                let is_overtaken = stored.is_some_and(|stored| stored.last_log_id > last);
                if is_overtaken { Ok(()) } else { batch.set(Single::SnapshotMeta, &meta) }
            })
        });
        built.await.map_err(failed)?;
        let stored = self.get_current_snapshot().await?;
        Ok(stored.expect("it was just stored"))
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Result<(Option<LogId<u64>>, StoredMembership<u64, EmptyNode>)> {
        Ok((self.applied.last_log_id, self.applied.last_membership.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<()>>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
        I::IntoIter: Send,
    {
        let (mut proposals, mut replies) = (Vec::new(), Vec::new());
        for Entry { log_id, payload } in entries {
            self.applied.last_log_id = Some(log_id);
            match payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(proposal) => proposals.push((log_id.index, proposal.into())),
                EntryPayload::Membership(membership) => {
                    self.applied.last_membership = StoredMembership::new(Some(log_id), membership);
                }
            }
            replies.push(());
        }
        let applied = wire::Applied::from(&self.applied);
        let appended = self
            .ledger
            .blocking(move |ledger| ledger.append(proposals, |batch| batch.set(Single::Applied, &applied)));
        appended.await.map_err(failed)?;
        Ok(replies)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<Box<Cursor<Vec<u8>>>> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, data: Box<Cursor<Vec<u8>>>) -> Result<()> {
        self.applied = meta.clone();
        let meta = wire::Applied::from(meta);
        let installed = self.ledger.blocking(move |ledger| {
            ledger.checkpoint(Some(Metadata::from_bytes(data.into_inner().into())?), |batch| {
                batch.set(Single::Applied, &meta)?;
                batch.set(Single::SnapshotMeta, &meta)
            })
        });
        installed.await.map_err(failed)
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>> {
        let read = self.ledger.blocking(|ledger| {
            // In this order, the checkpoint is at least as new as the description of it.
            let meta = ledger.store.get::<wire::Applied>(Single::SnapshotMeta)?;
            Ok(meta.zip(ledger.store.get::<Bytes>(Single::Checkpoint)?))
        });
        Ok(read.await.map_err(failed)?.map(|(meta, checkpoint)| {
            // Parts of a transfer are matched by this name, so it must tell any two contents apart.
            let mut meta = SnapshotMeta::from(meta);
            let index = meta.last_log_id.map_or(0, |id| id.index);
            meta.snapshot_id = format!("{index}-{:x}", xxhash_rust::xxh3::xxh3_64(&checkpoint));
            snapshot(meta, checkpoint)
        }))
    }
}

#[cfg(test)]
mod tests {
    use firn_io::{SimulatedDisk, Threads};
    use openraft::testing::{StoreBuilder, Suite};

    use super::*;
    use crate::raft::log::Log;
    use crate::store::Store;

    struct Builder;

    impl StoreBuilder<Types, Log, Machine> for Builder {
        async fn build(&self) -> Result<((), Log, Machine)> {
            let store = Store::open(&*SimulatedDisk::new().mount(), "/node".as_ref()).unwrap();
            let ledger = Arc::new(Ledger::open(store, Threads::Inline).unwrap());
            Ok(((), Log(ledger.clone()), Machine::open(&ledger).await.unwrap()))
        }
    }

    #[test]
    fn openrafts_storage_suite_passes() {
        Suite::test_all(Builder).unwrap();
    }

    #[tokio::test]
    async fn a_late_builder_leaves_a_later_snapshot_in_place() {
        let ((), _, mut machine) = Builder.build().await.unwrap();
        let mut builder = machine.get_snapshot_builder().await;
        let last_log_id = Some(LogId::new(openraft::CommittedLeaderId::new(1, 1), 5000));
        let data = Box::new(Cursor::new(Metadata::default().to_bytes().to_vec()));
        machine.install_snapshot(&SnapshotMeta { last_log_id, ..Default::default() }, data).await.unwrap();
        builder.build_snapshot().await.unwrap();
        assert_eq!(machine.get_current_snapshot().await.unwrap().unwrap().meta.last_log_id, last_log_id);
    }
}
