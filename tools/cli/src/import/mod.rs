//! `firn import`: copies a keyspace from a running Cassandra, through CQL alone.
//!
//! Each table is copied, and then verified, slice by slice of the ring. Copying a slice again does no harm, so
//! the progress file need only say how many are done.

mod copy;
mod progress;
mod row;
mod schema;
mod table;
mod verify;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use firn_bench::{Level, Login};
use futures::{StreamExt, stream};
use scylla::client::caching_session::CachingSession;
use scylla::client::execution_profile::ExecutionProfile;

use self::progress::Progress;
use self::table::{SLICES, Table};
use crate::terminal;

const SLICES_AT_ONCE: usize = 2;
const CACHED_STATEMENTS: usize = 4096;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Arguments {
    /// The keyspace, case-sensitive and without quotes
    keyspace: String,
    /// [default: every table of the keyspace]
    #[arg(value_name = "TABLE")]
    tables: Vec<String>,
    /// A node of the cluster to copy from, with its CQL port if that is not 9042
    #[arg(long, value_name = "HOST")]
    from: String,
    /// A node of Firn, with its CQL port if that is not 9042
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1")]
    host: String,
    /// The consistency level at which the source is read
    #[arg(long, ignore_case = true, default_value = "local_quorum")]
    consistency: Level,
    /// Rows that are written or compared at a time
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(2..=4096))]
    in_flight: u16,
    /// Lets an import that was cut short go on [default: ./firn-import-KEYSPACE.json]
    #[arg(long, value_name = "FILE")]
    progress_file: Option<PathBuf>,
    /// As --user, for the source
    #[arg(long, value_name = "NAME", requires = "from_password")]
    from_user: Option<String>,
    /// As --password, for the source
    #[arg(long, value_name = "PASSWORD", env = "FIRN_FROM_PASSWORD", hide_env_values = true)]
    from_password: Option<String>,
    /// As --truststore, for the source
    #[arg(long, value_name = "FILE")]
    from_truststore: Option<PathBuf>,
    /// As --keystore, for the source
    #[arg(long, value_name = "FILE", requires = "from_truststore")]
    from_keystore: Option<PathBuf>,
    #[command(flatten)]
    login: Login,
}

struct Import {
    source: CachingSession,
    target: CachingSession,
    rows_at_once: usize,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let Arguments {
        keyspace,
        from_user: user,
        from_password: password,
        from_truststore: truststore,
        from_keystore: keystore,
        ..
    } = arguments;
    let source =
        connect(&arguments.from, &Login { user, password, truststore, keystore }, arguments.consistency)
            .await?;
    let target = connect(&arguments.host, &arguments.login, Level::Quorum).await?;
    let import = Import { source, target, rows_at_once: usize::from(arguments.in_flight) / SLICES_AT_ONCE };
    let tables = import.copy_schema(&keyspace, &arguments.tables).await?;
    let mut progress =
        Progress::open(arguments.progress_file.unwrap_or(format!("firn-import-{keyspace}.json").into()))?;
    for table in &tables {
        let rows = import
            .run(table, &mut progress)
            .await
            .with_context(|| format!("{}; run the same command to go on", table.name))?;
        terminal::print(&format!("{}: {rows} rows copied and verified\n", table.name))?;
    }
    progress.remove()
}

async fn connect(host: &str, login: &Login, level: Level) -> Result<CachingSession> {
    let profile = ExecutionProfile::builder()
        .consistency(level.for_driver())
        .request_timeout(Some(REQUEST_TIMEOUT))
        .build();
    let builder =
        login.session_builder(&[host.into()])?.default_execution_profile_handle(profile.into_handle());
    let session = Box::pin(builder.build()).await.with_context(|| format!("cannot connect to {host}"))?;
    Ok(CachingSession::from(session, CACHED_STATEMENTS))
}

impl Import {
    /// Gives the number of rows.
    async fn run(&self, table: &Table, progress: &mut Progress) -> Result<u64> {
        let mut done = progress.get(&table.id);
        if done.copied > 0 {
            terminal::print(&format!("{}: going on at {}%\n", table.name, 100 * done.copied / SLICES))?;
        }
        let bar = terminal::share_bar(&format!("Copying {}", table.name), done.copied, SLICES);
        let mut copies =
            stream::iter(done.copied..SLICES).map(|slice| self.copy(table, slice)).buffered(SLICES_AT_ONCE);
        while copies.next().await.transpose()?.is_some() {
            done.copied += 1;
            progress.set(&table.id, done)?;
            bar.inc(1);
        }
        drop(bar);

        let bar = terminal::share_bar(&format!("Verifying {}", table.name), done.verified, SLICES);
        let mut checks = stream::iter(done.verified..SLICES)
            .map(|slice| self.verify(table, slice))
            .buffered(SLICES_AT_ONCE);
        while let Some(verdict) = checks.next().await.transpose()? {
            match verdict {
                Ok(rows) => (done.verified, done.rows) = (done.verified + 1, done.rows + rows),
                Err(difference) => {
                    done.copied = done.verified;
                    progress.set(&table.id, done)?;
                    bail!(
                        "{difference}. Was either side written to meanwhile? A delete on the source is not carried over"
                    );
                }
            }
            progress.set(&table.id, done)?;
            bar.inc(1);
        }
        Ok(done.rows)
    }
}
