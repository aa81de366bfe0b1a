//! Reads for comparing replicas, which pass the block cache by and may leave the shared level out.

use firn_model::{Page, PageBuilder, Read};

use crate::read::{fill, spans_after};
use crate::version::Access;
use crate::{Result, Table};

impl Table {
    /// One page of a scan of whole partitions. Without `segments` it shows only this replica's own data.
    pub async fn read_bulk(&self, read: &Read, segments: bool) -> Result<Page> {
        self.admit_read(read.scope.tokens()).await?;
        let (version, access) = (self.version.load_full(), Access { segments, ..Access::BULK });
        let (mut page, spans) = (PageBuilder::new(read), spans_after(read, read.after.as_ref()));
        let filled = fill(&mut page, version.merge(&spans, access), access, &read.slices).await;
        self.check_alive()?;
        filled.map(|_| page.finish())
    }
}
