//! Reads for comparing replicas, which pass the block cache by and may leave the shared level out.

use firn_model::{Page, PageBuilder, Read};

use crate::read::{fill, spans_after};
use crate::version::{Access, Version, into_runs};
use crate::{Result, Table};

impl Table {
    /// One page of a scan of whole partitions. Without `segments` it shows only this replica's own data.
    pub async fn read_bulk(&self, read: &Read, segments: bool) -> Result<Page> {
        let whole = self.version.load_full();
        let own = || into_runs(whole.stored.sstables.iter().map(|leveled| &leveled.sstable)).into();
        let runs = if segments { whole.runs.clone() } else { own() };
        let version = Version { memtables: whole.memtables.clone(), stored: whole.stored.clone(), runs };
        let (mut page, spans) = (PageBuilder::new(read), spans_after(read, read.after.as_ref()));
        let filled = fill(&mut page, &version, &spans, Access::BULK, &read.slices).await;
        self.check_alive()?;
        filled.map(|_| page.finish())
    }
}
