//! `firn demo`: what Firn does, shown on real processes through a real driver.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use firn_io::{Random, SeededRandom};
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::{HumanBytes, HumanCount};
use scylla::client::session::Session;
use scylla::statement::Consistency;
use scylla::statement::prepared::PreparedStatement;

use crate::process::stop_signal;
use crate::{Endpoints, LocalCluster, terminal};

const NODES: usize = 6;
const ROW_BYTES: usize = 1024;
const REQUESTS_IN_FLIGHT: usize = 128;
/// Generous, since six nodes may share one slow machine.
const REQUEST_TIMEOUT: &str = "30s";

const CREATE_KEYSPACE: &str =
    "CREATE KEYSPACE demo WITH replication = {'class': 'NetworkTopologyStrategy', 'datacenter1': 3}";
const CREATE_TABLE: &str = "CREATE TABLE demo.events (id bigint PRIMARY KEY, payload blob) \
                            WITH compaction = {'class': 'LeveledCompactionStrategy', 'sstable_size_in_mb': 1}";
const TURN_TIERING_ON: &str = "ALTER TABLE demo.events WITH tiering = {'saving_target': 0.6}";

#[derive(clap::Args)]
pub struct Arguments {
    /// How many rows of 1 KiB to write
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(i64).range(1..))]
    rows: i64,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let stop = stop_signal()?;
    let directory =
        tempfile::Builder::new().prefix("firn-demo-").tempdir().context("cannot make a temporary folder")?;
    let mut cluster =
        LocalCluster::new(&std::env::current_exe()?, directory.path(), &Endpoints::free(NODES)?)?;
    cluster.set("write_request_timeout", REQUEST_TIMEOUT);
    cluster.set("read_request_timeout", REQUEST_TIMEOUT);
    tokio::select! {
        outcome = show(&mut cluster, arguments.rows) => outcome,
        () = stop => bail!("interrupted"),
    }
}

async fn show(cluster: &mut LocalCluster, rows: i64) -> anyhow::Result<()> {
    let count = HumanCount(rows as u64);
    say(format!("1. Starting {NODES} nodes, with a folder as their cold store."))?;
    cluster.start().await?;
    let session = cluster.session_builder()?.connection_timeout(Duration::from_secs(30)).build().await?;
    session.query_unpaged(CREATE_KEYSPACE, ()).await?;
    session.query_unpaged(CREATE_TABLE, ()).await?;
    let insert =
        prepare(&session, "INSERT INTO demo.events (id, payload) VALUES (?, ?)", Consistency::All).await?;
    let select = prepare(&session, "SELECT payload FROM demo.events WHERE id = ?", Consistency::One).await?;

    say(format!("2. Writing {count} rows of 1 KiB to three replicas each, at consistency level ALL."))?;
    for_each_row("Writing", rows, async |id| {
        session.execute_unpaged(&insert, (id, payload(id))).await?;
        Ok(())
    })
    .await?;
    let spinner = terminal::spinner("Flushing");
    LocalCluster::run_on(&cluster.nodes, "flush").await?;
    drop(spinner);
    let before = cluster.data_bytes();
    say(format!("   Disk before: {} on the nodes", HumanBytes(before)))?;

    say(format!("3. Turning tiering on, and settling:\n   {TURN_TIERING_ON}"))?;
    session.query_unpaged(TURN_TIERING_ON, ()).await?;
    let spinner = terminal::spinner("Settling");
    LocalCluster::run_on(&cluster.nodes[..1], "settle").await?;
    drop(spinner);
    let (after, cold) = (cluster.data_bytes(), cluster.cold_bytes());
    let saved = |bytes: u64| 100.0 * (1.0 - bytes as f64 / before as f64);
    say(format!("   Disk after:  {} on the nodes, {:.0}% less", HumanBytes(after), saved(after)))?;
    say(format!(
        "                {} with the cold store, {:.0}% less",
        HumanBytes(after + cold),
        saved(after + cold)
    ))?;

    let first = cluster.nodes.len() / 2;
    let victims = &mut cluster.nodes[first..first + 2];
    let [one, other] = [0, 1].map(|index| victims[index].endpoints.cql);
    say(format!("4. Killing two nodes with SIGKILL: {one} and {other}."))?;
    victims.iter_mut().for_each(|node| node.kill());

    say("5. Reading every row back at consistency level ONE.".into())?;
    for_each_row("Reading", rows, async |id| {
        let found = session
            .execute_unpaged(&select, (id,))
            .await?
            .into_rows_result()?
            .maybe_first_row::<(Vec<u8>,)>()?;
        ensure!(found.context("it is missing")?.0 == payload(id), "it has the wrong contents");
        Ok(())
    })
    .await?;
    let degraded = &cluster.nodes[0].admin().status()?["counters"]["degraded_reads"];
    let degraded = HumanCount(degraded.as_u64().context("the status has no count of degraded reads")?);
    say(format!("   All {count} rows are correct. {degraded} reads rebuilt their blocks from parity."))
}

fn say(line: String) -> anyhow::Result<()> {
    Ok(terminal::print(&(line + "\n"))?)
}

async fn prepare(
    session: &Session,
    cql: &str,
    consistency: Consistency,
) -> anyhow::Result<PreparedStatement> {
    let mut statement = session.prepare(cql).await?;
    statement.set_consistency(consistency);
    statement.set_is_idempotent(true);
    Ok(statement)
}

async fn for_each_row(
    label: &str,
    rows: i64,
    step: impl AsyncFn(i64) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (bar, step) = (&terminal::bar(label, rows as u64), &step);
    let steps = stream::iter(0..rows).map(Ok).try_for_each_concurrent(REQUESTS_IN_FLIGHT, |id| async move {
        step(id).await.with_context(|| format!("{} row {id} failed", label.to_lowercase()))?;
        bar.inc(1);
        Ok(())
    });
    steps.await
}

/// Random bytes, so that none of the saving comes from compression.
fn payload(id: i64) -> Vec<u8> {
    let random = SeededRandom::new(id as u64);
    (0..ROW_BYTES / 8).flat_map(|_| random.next_u64().to_le_bytes()).collect()
}
