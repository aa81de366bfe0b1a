//! The engine's background loops: syncing the log, watching the free space, flushing, compacting and discarding.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::commitlog::CommitLog;
use crate::engine::Shared;
use crate::{CommitLogSync, Engine, Error, Result, Table};

/// How often the loops look for work that nobody told them of, and how long they rest after a failure.
const FLUSH_INTERVAL: Duration = Duration::from_secs(1);
const COMPACTION_INTERVAL: Duration = Duration::from_secs(10);

/// Each loop is started again if it panics.
pub(crate) fn start(engine: &Arc<Engine>) -> JoinSet<()> {
    let (mut tasks, shared) = (JoinSet::new(), &engine.shared);
    let supervisor = || shared.io.supervisor.clone();
    if let CommitLogSync::Periodic(period) = shared.options.commitlog_sync {
        let log = engine.log.clone();
        tasks.spawn(supervisor().restarting("commit log sync", move || keep_synced(log.clone(), period)));
    }
    let (log, watched) = (engine.log.clone(), shared.clone());
    tasks
        .spawn(supervisor().restarting("free space check", move || watch_room(log.clone(), watched.clone())));
    tasks.spawn(repeat("flush", engine, |it| &it.flush_wanted, FLUSH_INTERVAL, flush_step));
    tasks.spawn(repeat("compaction", engine, |it| &it.compaction_wanted, COMPACTION_INTERVAL, compact_step));
    tasks.spawn(repeat("discarding", engine, |it| &it.discard_wanted, COMPACTION_INTERVAL, discard_step));
    tasks
}

/// It ends once the log has failed, which the log reports to every later writer.
async fn keep_synced(log: Arc<CommitLog>, period: Duration) {
    while let Ok(()) | Err(Error::DiskFull) = log.sync_up_to(log.end()).await {
        sleep(period).await;
    }
}

async fn watch_room(log: Arc<CommitLog>, shared: Arc<Shared>) {
    loop {
        let (log, wanted_bytes) = (log.clone(), shared.options.min_free_bytes);
        shared.io.threads.blocking(move || log.check_room(wanted_bytes)).await;
        sleep(FLUSH_INTERVAL).await;
    }
}

/// Runs `step` until it finds nothing to do, then waits to be woken. It ends with the engine.
fn repeat<Step: Future<Output = Result<bool>>>(
    name: &'static str,
    engine: &Arc<Engine>,
    wanted: fn(&Shared) -> &Notify,
    interval: Duration,
    step: fn(Arc<Engine>) -> Step,
) -> impl Future<Output = ()> + use<Step> {
    let run = move |engine: Weak<Engine>, shared: Arc<Shared>| async move {
        while let Some(stepping) = engine.upgrade().map(step) {
            match stepping.await {
                Ok(true) | Err(Error::TableGone(_)) => tokio::task::yield_now().await,
                Ok(false) => timeout(interval, wanted(&shared).notified()).await.unwrap_or_default(),
                Err(error) => {
                    tracing::error!("{name} failed, and will be tried again: {error}");
                    sleep(interval).await;
                }
            }
        }
    };
    let (engine, shared) = (Arc::downgrade(engine), engine.shared.clone());
    shared.io.supervisor.clone().restarting(name, move || run(engine.clone(), shared.clone()))
}

async fn discard_step(engine: Arc<Engine>) -> Result<bool> {
    let (mut progressed, mut failure) = (false, Ok(false));
    for table in engine.tables() {
        match table.discard_step(&engine.log).await {
            Ok(ran) => progressed |= ran,
            Err(error) => failure = Err(error),
        }
    }
    if progressed { Ok(true) } else { failure }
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
