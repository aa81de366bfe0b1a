//! The engine's background loops: syncing the log, watching the free space, flushing and compacting.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::{CommitLogSync, Engine, Error, Result, Table};

/// How often the loops look for work that nobody told them of, and how long they rest after a failure.
const FLUSH_INTERVAL: Duration = Duration::from_secs(1);
const COMPACTION_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) fn start(engine: &Arc<Engine>) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    if let CommitLogSync::Periodic(period) = engine.shared.options.commitlog_sync {
        let log = engine.log.clone();
        tasks.spawn(async move {
            while let Ok(()) | Err(Error::DiskFull) = log.sync_up_to(log.end()).await {
                sleep(period).await;
            }
        });
    }
    let (log, threads, wanted_bytes) =
        (engine.log.clone(), engine.shared.io.threads, engine.shared.options.min_free_bytes);
    tasks.spawn(async move {
        loop {
            let log = log.clone();
            threads.blocking(move || log.check_room(wanted_bytes)).await;
            sleep(FLUSH_INTERVAL).await;
        }
    });
    let (weak, shared) = (Arc::downgrade(engine), engine.shared.clone());
    tasks.spawn(async move { repeat("flush", weak, &shared.flush_wanted, FLUSH_INTERVAL, flush_step).await });
    let (weak, shared) = (Arc::downgrade(engine), engine.shared.clone());
    tasks.spawn(async move {
        repeat("compaction", weak, &shared.compaction_wanted, COMPACTION_INTERVAL, compact_step).await
    });
    tasks
}

/// Runs `step` until it finds nothing to do, then waits to be woken.
async fn repeat<Step: Future<Output = Result<bool>>>(
    name: &str,
    engine: Weak<Engine>,
    wanted: &Notify,
    interval: Duration,
    step: impl Fn(Arc<Engine>) -> Step,
) {
    while let Some(engine) = engine.upgrade() {
        match step(engine).await {
            Ok(true) | Err(Error::TableGone(_)) => tokio::task::yield_now().await,
            Ok(false) => timeout(interval, wanted.notified()).await.unwrap_or_default(),
            Err(error) => {
                tracing::error!("{name} failed, and will be tried again: {error}");
                sleep(interval).await;
            }
        }
    }
}

async fn flush_step(engine: Arc<Engine>) -> Result<bool> {
    engine.remove_dropped().await?;
    let tables = engine.tables();
    let overflow = engine.log.overflow(engine.shared.options.commitlog_total_bytes);
    let now_micros = engine.shared.io.clock.now_micros();
    let is_due = |table: &&Arc<Table>| {
        let period_micros = i64::from(table.setup.load().descriptor.options.flush_period_ms) * 1000;
        table.oldest_unflushed().is_some_and(|oldest| {
            oldest.position < overflow || period_micros > 0 && oldest.at_micros + period_micros <= now_micros
        })
    };
    let largest = || {
        tables.iter().filter(|it| it.oldest_unflushed().is_some()).max_by_key(|it| it.usage().memtable_bytes)
    };
    match engine.shared.wants_flush().then(largest).flatten().or_else(|| tables.iter().find(is_due)) {
        Some(table) => engine.flush(table.key).await.map(|()| true),
        None => Ok(false),
    }
}

/// One compaction, and some index files, for each table that needs them, so that a damaged table does not starve the rest.
async fn compact_step(engine: Arc<Engine>) -> Result<bool> {
    let (mut progressed, mut failure) = (false, Ok(false));
    for table in engine.tables() {
        match async { Ok::<_, Error>(table.compact_step().await? | table.index_step().await?) }.await {
            Ok(ran) => progressed |= ran,
            Err(error) => failure = Err(error),
        }
    }
    if progressed { Ok(true) } else { failure }
}
