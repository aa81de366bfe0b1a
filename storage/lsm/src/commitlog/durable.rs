//! Writes that are fsynced in every mode. With group commit they wait outside the log, and the next fsync
//! takes them all in.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::{CommitLog, Position, yield_once};
use crate::{CommitLogSync, Error, Result};

/// Appends one record, and returns the position to commit.
type Append = Box<dyn FnOnce(&CommitLog) -> Result<Position> + Send>;

pub(super) struct Deferred {
    append: Append,
    outcome: oneshot::Sender<Result<Position>>,
}

impl CommitLog {
    /// Returns after an fsync of what `append` appends.
    pub async fn append_durably(self: &Arc<Self>, append: Append) -> Result<()> {
        let position = if let CommitLogSync::Group(window) = self.mode {
            self.defer(append, window).await?
        } else {
            let position = append(self)?;
            yield_once().await;
            position
        };
        self.sync_up_to(position).await
    }

    /// Returns once an fsync has been tried, which it starts itself if none has come within the window.
    async fn defer(self: &Arc<Self>, append: Append, window: Duration) -> Result<Position> {
        let (outcome, appended) = oneshot::channel();
        self.deferred.lock().push(Deferred { append, outcome });
        let lead = async {
            tokio::time::sleep(window).await;
            // Each writer learns of a failure from its own `sync_up_to`.
            let _ = self.sync(self.syncing.clone().lock_owned().await).await;
            std::future::pending().await
        };
        tokio::select! {
            biased;
            appended = appended => appended.unwrap_or_else(|_| Err(Error::Unavailable("the write was abandoned".into()))),
            never = lead => never,
        }
    }

    /// Appends the deferred writes, calls `sync`, and only then wakes their writers.
    pub(super) fn with_deferred(&self, sync: impl FnOnce() -> Result<()>) -> Result<()> {
        let deferred = std::mem::take(&mut *self.deferred.lock());
        let awaited = deferred.into_iter().filter(|write| !write.outcome.is_closed());
        let appended = Vec::from_iter(awaited.map(|write| (write.outcome, (write.append)(self))));
        let synced = sync();
        appended.into_iter().for_each(|(outcome, position)| _ = outcome.send(position));
        synced
    }
}
