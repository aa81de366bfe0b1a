//! Each node checks its own SSTables, and has what they lost refilled from the other replicas. The same goes for
//! the files that its start has set aside.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_io::Priority;
use firn_lsm::{Damage, Table};
use firn_model::Read;
use tokio::time::sleep;

use crate::rpc::{ReadRows, ScrubTrees};
use crate::scrub::is_due;
use crate::{Error, Result, Tiering};

const TREE_INTERVAL: Duration = Duration::from_secs(10);
/// A node that has just started needs about this long to reach the others.
const FIRST_REFILL_AFTER: Duration = Duration::from_millis(500);

impl Tiering {
    pub(crate) async fn keep_trees_scrubbed(self: Arc<Self>) {
        tokio::join!(biased; self.scrub_when_due(), self.refill_what_was_set_aside());
    }

    async fn scrub_when_due(self: &Arc<Self>) {
        let mut since = self.io.clock.now_seconds();
        loop {
            sleep(TREE_INTERVAL).await;
            let seconds = since..self.io.clock.now_seconds();
            since = seconds.end;
            for store in self.engine.tables() {
                let (salt, seconds) = (store.key().generation.rotate_left(32), seconds.clone());
                let wanted = move |number: u64| is_due(number ^ salt, &seconds);
                if store.wants_scrub(&wanted)
                    && let Err(error) = self.clone().scrub_trees(store, wanted).await
                {
                    tracing::error!("{error}");
                }
            }
        }
    }

    /// Only a start sets files aside, so this ends once no table misses rows.
    async fn refill_what_was_set_aside(self: &Arc<Self>) {
        let mut pause = FIRST_REFILL_AFTER;
        loop {
            let mut incomplete = self.engine.tables();
            incomplete.retain(|store| !store.missing_rows().is_empty());
            if incomplete.is_empty() {
                return;
            }
            sleep(pause).await;
            pause = TREE_INTERVAL.min(pause * 2);
            for store in incomplete {
                if let Err(error) = self.clone().scrub_trees(store, |_| false).await {
                    tracing::error!("{error}");
                }
            }
        }
    }

    pub(crate) async fn on_scrub_trees(self: Arc<Self>, ScrubTrees { table }: ScrubTrees) -> Result<()> {
        let mut outcome = Ok(());
        for table in self.private_tables.behind(table).into_iter().chain([table]) {
            outcome = outcome.and(self.clone().scrub_trees(self.engine.table(table)?, |_| true).await);
        }
        outcome.and(self.mend_spare_segments(&self.engine.table(table)?).await)
    }

    /// Goes on past what it cannot mend, and reports the first.
    async fn scrub_trees(
        self: Arc<Self>,
        store: Arc<Table>,
        wanted: impl Fn(u64) -> bool + Send + Sync + 'static,
    ) -> Result<()> {
        let threads = self.io.threads;
        let job = async move {
            // Damaged SSTables are mended together, since the mending of one may have to rewrite the others.
            let mut outcome = self.mend(&store, store.find_damage(wanted).await?).await;
            let missing = store.missing_ranges();
            let name = missing.first().map(Damage::file_name);
            for range in missing {
                outcome = outcome.and(self.mend(&store, vec![range]).await);
            }
            if let Some(name) = name.filter(|_| store.missing_rows().is_empty()) {
                tracing::warn!("{name} had damaged files, and has been refilled");
            }
            outcome
        };
        threads.job(Priority::Low, job).await
    }

    async fn mend(&self, store: &Table, damages: Vec<Damage>) -> Result<()> {
        if damages.is_empty() {
            return Ok(());
        }
        self.engine.flush(store.key()).await?;
        let mending = store.begin_mending().await;
        let (mut refilled, mut supplied, mut outcome) = (Vec::new(), Vec::new(), Ok(()));
        for damage in damages {
            match self.refill(store, &damage).await {
                Ok(repaired) => {
                    supplied.extend(repaired);
                    refilled.push(damage);
                }
                Err(cause) => outcome = outcome.and(Err(Error::Unmended { file: damage.file_name(), cause })),
            }
        }
        if !refilled.is_empty() {
            self.engine.flush(store.key()).await?;
            // What the other replicas have of the lost tokens is now durable here, in newer SSTables.
            let finished = mending.finish(&refilled, &supplied).await;
            outcome = outcome.and(finished.map_err(Error::from));
            let blocks = refilled.iter().filter(|it| outcome.is_ok() && !it.is_of_whole_files());
            blocks.for_each(|it| tracing::warn!("{} was damaged, and has been mended", it.file_name()));
        }
        outcome
    }

    /// A whole range is fetched without its sealed rows, so no row may slip between the trees and the segments
    /// meanwhile. No operation that seals or unseals begins while this node misses rows.
    async fn refill(&self, store: &Table, damage: &Damage) -> Result<Vec<firn_lsm::Repaired>, String> {
        let (metadata, table) = (self.cluster.metadata(), store.key());
        if !damage.is_of_whole_files() || metadata.table(table).is_none() {
            return self.private_tables.refill(store, damage).await;
        } else if metadata.catalog.operations().any(|operation| operation.table == table) {
            return Err("an operation on the table's sealed data is still open".into());
        }
        let supplied = self.private_tables.refill(store, damage).await?;
        // The sources may have subtracted segments that this node has yet to hear of.
        let newest = metadata.nodes.keys().map(|node| self.cluster.epoch_of(*node)).max();
        self.cluster.catch_up(newest.unwrap_or(0)).await.map_err(|error| error.to_string())?;
        self.install(table).await.map_err(|error| error.to_string())?;
        Ok(supplied)
    }

    /// Serves the rescue of another datacenter's lost segment. Nodes of format 1 also refill lost blocks with it.
    pub(crate) async fn on_read_rows(self: Arc<Self>, request: ReadRows) -> Result<Bytes> {
        let read = Read::decode(&request.read).map_err(firn_lsm::Error::from)?;
        let metadata = self.cluster.metadata();
        if metadata.table(read.table).is_some_and(|(_, table)| table.options.atomic.is_some()) {
            let refusal = "an atomic table's elements cannot be copied; upgrade the damaged node, which then decodes them";
            return Err(firn_lsm::Error::Invalid(refusal.into()).into());
        }
        Ok(self.engine.read(&read).await?.encode())
    }
}
