//! The Raft log and vote, in the store.

use std::fmt::Debug;
use std::ops::RangeBounds;
use std::sync::Arc;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{Entry, LogId, LogState, RaftLogReader, StorageError, StorageIOError, Vote};

use super::{Types, wire};
use crate::ledger::Ledger;
use crate::store::{Batch, LOG, Single, Store};

type Result<T> = std::result::Result<T, StorageError<u64>>;

#[derive(Clone)]
pub struct Log(pub Arc<Ledger>);

impl Log {
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Store) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let outcome = self.0.blocking(|ledger| read(&ledger.store)).await;
        outcome.map_err(|error| StorageIOError::read_logs(&error).into())
    }

    async fn write(
        &self,
        changes: impl FnOnce(&Batch) -> std::io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let outcome = self.0.blocking(|ledger| ledger.store.write(changes)).await;
        outcome.map_err(|error| StorageIOError::write_logs(&error).into())
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Result<Vec<Entry<Types>>> {
        let range = (range.start_bound().cloned(), range.end_bound().cloned());
        self.read(move |store| {
            store.range::<wire::Entry>(LOG, range)?.into_iter().map(Entry::try_from).collect()
        })
        .await
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Result<LogState<Types>> {
        self.read(|store| {
            let last_purged_log_id = store.get::<wire::LogId>(Single::Purged)?.map(Into::into);
            let last = store.last::<wire::Entry>(LOG)?.map(|entry| entry.id.into());
            Ok(LogState { last_purged_log_id, last_log_id: last.or(last_purged_log_id) })
        })
        .await
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<u64>) -> Result<()> {
        let vote = wire::Vote::from(*vote);
        self.write(move |batch| batch.set(Single::Vote, &vote)).await
    }

    async fn read_vote(&mut self) -> Result<Option<Vote<u64>>> {
        self.read(|store| Ok(store.get::<wire::Vote>(Single::Vote)?.map(Into::into))).await
    }

    async fn append<I>(&mut self, entries: I, flushed: LogFlushed<Types>) -> Result<()>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<(u64, wire::Entry)> =
            entries.into_iter().map(|entry| (entry.log_id.index, entry.into())).collect();
        self.write(move |batch| {
            entries.iter().try_for_each(|(index, entry)| batch.insert(LOG, *index, entry))
        })
        .await?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<u64>) -> Result<()> {
        self.write(move |batch| batch.remove(LOG, from.index..)).await
    }

    async fn purge(&mut self, through: LogId<u64>) -> Result<()> {
        self.write(move |batch| {
            batch.set(Single::Purged, &wire::LogId::from(through))?;
            batch.remove(LOG, ..=through.index)
        })
        .await
    }
}
