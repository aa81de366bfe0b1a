//! Deletes the rows of ranges that have gone to other nodes.

use std::sync::Arc;

use firn_io::Priority;
use firn_model::TokenRange;

use super::Output;
use crate::span::Span;
use crate::version::{Leveled, merge_runs};
use crate::{Result, Table};

impl Table {
    /// Whether an SSTable reaches into tokens that this node is not a replica of.
    pub fn needs_cleanup(&self) -> bool {
        self.next_to_clean().is_some()
    }

    /// Says whether there was anything to delete.
    pub async fn clean_up(self: &Arc<Self>) -> Result<bool> {
        if !self.needs_cleanup() {
            return Ok(false);
        }
        let table = self.clone();
        let job = async move {
            let _turn = table.compacting.lock().await;
            while let Some((leveled, owned)) = table.next_to_clean() {
                let mut outputs = Vec::new();
                for tokens in owned {
                    outputs.extend(table.clip(&leveled, tokens).await?);
                }
                // Tokens cease to be owned only once durable metadata gives them to other nodes that are filled.
                table.edit(None, |stored| stored.replace(&[leveled.sstable], outputs))?;
            }
            Ok(true)
        };
        self.shared.io.threads.job(Priority::Low, job).await
    }

    /// An SSTable with the parts of it that stay. The SSTable is found before the setup is read, so it
    /// holds no write that was taken under a later setup.
    fn next_to_clean(&self) -> Option<(Leveled, Vec<TokenRange>)> {
        let stored = self.version.load().stored.clone();
        let setup = self.setup.load();
        let owned = setup.owned.as_ref()?;
        let leveled = stored.sstables.iter().find(|leveled| {
            let tokens = leveled.sstable.tokens();
            let around = owned.get(owned.partition_point(|range| range.end < tokens.end));
            !around.is_some_and(|range| range.covers(&tokens))
        })?;
        let kept = owned.iter().copied().filter(|range| range.overlaps(&leveled.sstable.tokens()));
        Some((leveled.clone(), kept.collect()))
    }

    /// Copies part of an SSTable into new files of the same level. It blocks.
    pub(crate) async fn clip(&self, leveled: &Leveled, tokens: TokenRange) -> Result<Vec<Leveled>> {
        let (runs, spans) = ([vec![leveled.sstable.clone()]], [Span::tokens(tokens)]);
        Output::new(self, leveled.level, leveled.sstable.arrival).copy(merge_runs(&runs, &spans)).await
    }
}
