//! Discards what a node still holds of a range that it lost earlier and now gains again.
//!
//! Such rows have missed every delete in between, and the tombstones may be gone by now. Until they are discarded,
//! reads and writes of their tokens wait, so that none is served and no new write is discarded with them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use firn_io::Priority;
use firn_model::TokenRange;
use tokio::sync::watch;

use crate::commitlog::CommitLog;
use crate::memtable::{Batch, MemtableCursor};
use crate::span::Span;
use crate::version::Leveled;
use crate::{Error, Result, Table};

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Leftovers {
    /// In the order in which they were named.
    tokens: watch::Sender<Vec<TokenRange>>,
    /// Spares the requests of most tables a look at `tokens`.
    were_ever_named: AtomicBool,
}

impl Table {
    /// Has all that the trees and memtables hold in these tokens discarded, before any request meets it. The caller
    /// must know that other nodes have every write of those tokens.
    pub fn discard_leftovers(&self, tokens: TokenRange) {
        let (version, spans) = (self.version.load(), [Span::tokens(tokens)]);
        let first_entry = Batch { entries: 1, bytes: 1 };
        let mut memtables = version.memtables.iter();
        if version.stored.overlapping(tokens).next().is_some()
            || memtables.any(|it| MemtableCursor::new(it, &spans, false, first_entry).next().is_some())
        {
            self.leftovers.were_ever_named.store(true, Ordering::SeqCst);
            self.leftovers.tokens.send_modify(|named| named.push(tokens));
            self.shared.discard_wanted.notify_one();
        }
    }

    /// Waits a while until no leftovers lie in these tokens.
    pub async fn until_free_of_leftovers(&self, tokens: TokenRange) -> Result<()> {
        if !self.leftovers.were_ever_named.load(Ordering::SeqCst) {
            return Ok(());
        }
        let mut named = self.leftovers.tokens.subscribe();
        let gone =
            async { named.wait_for(|named| !named.iter().any(|it| it.overlaps(&tokens))).await.is_ok() };
        match Box::pin(tokio::time::timeout(PATIENCE, gone)).await {
            Ok(true) => Ok(()),
            _ => Err(Error::Unavailable(
                "the node is still discarding what it held of this range before; try again".into(),
            )),
        }
    }

    /// Says whether there was anything to discard.
    pub(crate) async fn discard_step(self: &Arc<Self>, log: &Arc<CommitLog>) -> Result<bool> {
        let named = self.leftovers.tokens.borrow().clone();
        if named.is_empty() {
            return Ok(false);
        }
        self.flush(log).await?;
        let table = self.clone();
        let job = async move {
            let _turn = table.compacting.lock().await;
            let (count, doomed) = (named.len(), TokenRange::joined(named));
            let stored = table.version.load().stored.clone();
            let reaches_in = |it: &&Leveled| doomed.iter().any(|range| range.overlaps(&it.sstable.tokens()));
            let (mut inputs, mut outputs) = (Vec::new(), Vec::new());
            for leveled in stored.sstables.iter().filter(reaches_in) {
                for kept in leveled.sstable.tokens().without(&doomed) {
                    outputs.extend(table.clip(leveled, kept).await?);
                }
                inputs.push(leveled.sstable.clone());
            }
            // No write has entered these tokens since they were named, and the flush has taken the earlier ones.
            table.edit(None, |stored| {
                stored.replace(&inputs, outputs);
                stored.forget_repairs(&doomed);
            })?;
            table.leftovers.tokens.send_modify(|named| drop(named.drain(..count)));
            Ok(true)
        };
        self.shared.io.threads.job(Priority::Normal, job).await
    }
}
