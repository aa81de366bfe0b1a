//! Turns memtables into SSTables.

use std::sync::Arc;

use firn_io::Priority;
use firn_model::TokenRange;

use crate::commitlog::CommitLog;
use crate::compaction::{Output, Shadowing};
use crate::memtable::{Batch, Memtable, MemtableCursor, Moment};
use crate::merge::{Cursor, Merge};
use crate::span::Span;
use crate::sstable::Arrival;
use crate::{Result, Table};

impl Table {
    /// Returns when every write made before the call is in an SSTable.
    pub(crate) async fn flush(self: &Arc<Self>, log: &Arc<CommitLog>) -> Result<()> {
        if self.oldest_unflushed().is_none() {
            return Ok(());
        }
        let (table, log) = (self.clone(), log.clone());
        let job = async move {
            let _turn = table.flushing.lock().await;
            table.swap_memtable(&log);
            loop {
                let oldest = table.version.load().memtables[0].clone();
                let (Some(&opened), Some(&closed)) = (oldest.opened.get(), oldest.closed.get()) else {
                    return Ok(());
                };
                table.flush_memtable(&oldest, opened, closed).await?;
            }
        };
        self.shared.io.threads.job(Priority::Normal, job).await
    }

    async fn flush_memtable(&self, memtable: &Arc<Memtable>, opened: Moment, closed: Moment) -> Result<()> {
        let arrival = Arrival { first_micros: opened.at_micros, last_micros: closed.at_micros };
        let spans = [Span::tokens(TokenRange::ALL)];
        let cursor = Cursor::Memtable(MemtableCursor::new(memtable, &spans, false, Batch::BULK));
        let mut entries = Shadowing::new(self, Merge::new([cursor], false));
        let mut output = Output::new(self, 0, arrival);
        while let Some(entry) = entries.next().await? {
            output.add(entry)?;
        }
        let outputs = output.finish()?;
        self.edit(Some(memtable), |stored| {
            stored.sstables.extend(outputs);
            stored.flushed = closed.position;
        })
    }
}
