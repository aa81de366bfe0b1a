//! The rows that this node has lost and no other replica can supply.

use std::collections::BTreeMap;
use std::sync::Arc;

use firn_io::Priority;
use firn_lsm::Table;
use firn_model::{TableKey, TokenRange};
use parking_lot::Mutex;

use crate::Coordinator;

/// What the latest attempts at a refill have found.
#[derive(Default)]
pub struct Losses(Mutex<BTreeMap<TableKey, Vec<TokenRange>>>);

impl Losses {
    /// Of the tokens that were `tried`, just the `lost` ones are lost now.
    pub(super) fn replace(&self, table: TableKey, tried: &[TokenRange], lost: &[TokenRange]) {
        let mut tables = self.0.lock();
        let earlier = tables.remove(&table).unwrap_or_default();
        let all = earlier.into_iter().flat_map(|tokens| tokens.without(tried)).chain(lost.iter().copied());
        tables.extend(Some((table, TokenRange::joined(all))).filter(|(_, all)| !all.is_empty()));
    }
}

impl Coordinator {
    /// Where this node has damaged files whose rows no other replica has. Reads there fail until the loss is
    /// [given up](Self::give_up).
    pub fn unrefillable(&self) -> Vec<(TableKey, TokenRange)> {
        let (metadata, mut tables) = (self.cluster.metadata(), self.losses.0.lock());
        tables.retain(|table, _| metadata.table(*table).is_some());
        tables.iter().flat_map(|(table, all)| all.iter().map(|tokens| (*table, *tokens))).collect()
    }

    /// Has this node serve what it can still read of a table, wherever no other replica can supply the rest. The
    /// files that were set aside stay. It fails if a replica that may have the rows is down.
    pub async fn give_up(self: &Arc<Self>, table: TableKey) -> Result<(), String> {
        let (this, store) = (self.clone(), self.replica.engine.table(table).map_err(|error| error.to_string())?);
        self.io.threads.job(Priority::Low, async move { this.give_up_on(&store).await }).await
    }

    async fn give_up_on(&self, store: &Table) -> Result<(), String> {
        let explain = |error: firn_lsm::Error| error.to_string();
        let mut damages = store.find_damage(|_| false).await.map_err(explain)?;
        damages.extend(store.missing_ranges());
        let (known, mut hopeless) = (self.unrefillable(), Vec::new());
        let is_known = |tokens: &TokenRange| known.iter().any(|it| it.0 == store.key() && it.1.overlaps(tokens));
        let mending = store.begin_mending().await;
        // One more attempt fetches whatever can be had, and shows that the rest still cannot.
        for damage in damages.into_iter().filter(|damage| damage.tokens().iter().any(is_known)) {
            if !self.refill_damage(store, &damage).await?.lost.is_empty() {
                hopeless.push(damage);
            }
        }
        if !hopeless.is_empty() {
            self.replica.engine.flush(store.key()).await.map_err(explain)?;
            mending.give_up(&hopeless).await.map_err(explain)?;
        }
        for damage in &hopeless {
            tracing::warn!("what was lost of {} has been given up", damage.file_name());
        }
        self.losses.replace(store.key(), &[TokenRange::ALL], &[]);
        Ok(())
    }
}
