//! A replica fetches into its own trees what must take the place of a lost segment.

use std::sync::Arc;

use firn_model::{Mutation, NodeId, Page, Read, Scope, TableKey, TokenRange};

use crate::rpc::{ReadRows, Rescue, Rpc};
use crate::{Result, Tiering};

impl Tiering {
    pub(crate) async fn on_rescue(self: Arc<Self>, request: Rescue) -> Result<()> {
        let Rescue { operation, table, segment, supplies } = request;
        self.work_for(operation, move |this, metadata| async move {
            // A subtraction would take these rows away again. None begins while the operation is open.
            drop(this.replica.subtracting.write().await);
            // A node that cannot install the lost segment has nothing of it to save.
            if let Err(error) = this.install(table).await {
                tracing::debug!("a rescue goes on without the table's segments: {error}");
            }
            this.engine.table(table)?.salvage_segment(segment).await?;

            let Some((keyspace, _)) = metadata.table(table) else { return Ok(()) };
            let held = metadata.ranges_held(keyspace, this.cluster.id());
            for supply in
                supplies.iter().filter(|supply| held.iter().any(|range| range.overlaps(&supply.tokens)))
            {
                for source in &supply.sources {
                    this.copy_rows(table, supply.tokens, *source).await?;
                }
            }
            Ok(this.engine.flush(table).await?)
        })
        .await
    }

    async fn copy_rows(&self, table: TableKey, tokens: TokenRange, source: NodeId) -> Result<()> {
        let mut read = Read::new(table, Scope::Tokens(tokens), 0);
        loop {
            let page = ReadRows { read: read.encode() }.call(&self.cluster, source).await?;
            let Page { partitions, resume_after } = Page::decode(&page).map_err(firn_lsm::Error::from)?;
            for partition in partitions {
                self.engine.write_lazily(&Mutation { table, partition }.encode()).await?;
            }
            if !read.turn_page(resume_after) {
                return Ok(());
            }
        }
    }
}
