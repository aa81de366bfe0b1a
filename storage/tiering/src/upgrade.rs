//! `firn upgradesstables`: moves the objects that were offloaded at format 1 behind the owner fence.
//!
//! A node of format 1 that is started from an old image knows no fence, and would delete them where they lie.

use std::sync::Arc;

use firn_model::TableKey;
use firn_model::catalog::Chunk;

use crate::operation::Plan;
use crate::plan::{Replacement, Way};
use crate::rpc::Upgrade;
use crate::{Error, Result, Tiering};

/// Bounds what a failure makes it do again.
const CHUNKS_PER_OPERATION: usize = 256;

pub(crate) fn is_unfenced(chunk: &Chunk) -> bool {
    chunk.offloaded && !chunk.is_fenced
}

impl Tiering {
    /// Rewrites what a table has of older formats.
    pub async fn upgrade(&self, table: TableKey) -> Result<()> {
        self.cluster.require_format(Chunk::FENCED_FORMAT).map_err(Error::Format)?;
        self.ask_leader(&Upgrade { epoch: self.cluster.metadata().epoch, table }).await
    }

    pub(crate) async fn on_upgrade(self: Arc<Self>, Upgrade { epoch, table }: Upgrade) -> Result<()> {
        self.cluster.catch_up(epoch).await?;
        while self.upgrade_some(table).await? {}
        Ok(())
    }

    /// Says whether there was anything left.
    async fn upgrade_some(&self, table: TableKey) -> Result<bool> {
        let _turn = self.take_turn(table).await?;
        let metadata = self.cluster.metadata();
        let copy =
            |old: &Chunk| Replacement { old: old.clone(), home: old.home, way: Way::Copy { offload: true } };
        for situation in self.situations(&metadata, table, &Default::default()) {
            let old = situation
                .stripes
                .iter()
                .flat_map(|stripe| stripe.chunks())
                .filter(|chunk| is_unfenced(chunk));
            let copies = Vec::from_iter(old.take(CHUNKS_PER_OPERATION).map(copy));
            if !copies.is_empty() {
                return self.run(&metadata, table, &situation, Plan::Replace(copies), false).await;
            }
        }
        Ok(false)
    }
}
