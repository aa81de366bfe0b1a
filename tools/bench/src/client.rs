//! YCSB's table and its statements.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use scylla::client::PoolSize;
use scylla::client::execution_profile::ExecutionProfile;
use scylla::client::session::Session;
use scylla::cluster::metadata::Strategy;
use scylla::policies::retry::FallthroughRetryPolicy;
use scylla::response::query_result::QueryResult;
use scylla::statement::prepared::PreparedStatement;

use crate::Arguments;
use crate::values::{Owner, Values};

pub(crate) const FIELDS: usize = 10;

type Field<'a> = Option<&'a str>;
#[rustfmt::skip]
type Row<'a> = (
    &'a str, Field<'a>, Field<'a>, Field<'a>, Field<'a>, Field<'a>, Field<'a>, Field<'a>, Field<'a>, Field<'a>, Field<'a>,
);

/// The driver retries nothing, so that every error is counted.
pub(crate) async fn connect(arguments: &Arguments) -> Result<Session> {
    let profile = ExecutionProfile::builder()
        .consistency(arguments.consistency.for_driver())
        .retry_policy(Arc::new(FallthroughRetryPolicy::new()))
        .request_timeout(Some(Duration::from_secs(30)))
        .build();
    let builder = arguments
        .login
        .session_builder(&arguments.host)?
        .pool_size(PoolSize::PerHost(arguments.connections.into()));
    let connected = Box::pin(builder.default_execution_profile_handle(profile.into_handle()).build()).await;
    connected.with_context(|| format!("cannot connect to {}", arguments.host.join(", ")))
}

pub(crate) async fn run(session: &Session, statement: String) -> Result<()> {
    session
        .query_unpaged(statement.as_str(), ())
        .await
        .with_context(|| format!("cannot run {statement}"))
        .map(drop)
}

/// Refuses a keyspace that exists with another replication factor than the one asked for.
pub(crate) fn check_replication(session: &Session, arguments: &Arguments) -> Result<()> {
    let cluster = session.get_cluster_state();
    let (Some(keyspace), Some(asked)) =
        (cluster.get_keyspace(&arguments.keyspace), arguments.replication_factor)
    else {
        return Ok(());
    };
    let factor = match &keyspace.strategy {
        Strategy::SimpleStrategy { replication_factor } => *replication_factor,
        Strategy::NetworkTopologyStrategy { datacenter_repfactors } => datacenter_repfactors.values().sum(),
        _ => 0,
    };
    let name = &arguments.keyspace;
    ensure!(
        factor == usize::from(asked),
        "{name} exists with replication factor {factor}: drop it, or use another --keyspace"
    );
    Ok(())
}

pub(crate) async fn prepare(session: &Session, statement: String) -> Result<PreparedStatement> {
    let mut prepared = session.prepare(statement).await?;
    prepared.set_use_cached_result_metadata(true);
    Ok(prepared)
}

pub(crate) fn columns() -> String {
    format!("y_id varchar PRIMARY KEY, {}", each_field(|field| format!("field{field} varchar")))
}

pub(crate) async fn create_table(
    session: &Session,
    arguments: &Arguments,
    table: &str,
    columns: &str,
) -> Result<()> {
    let nodes = session.get_cluster_state().get_nodes_info().len();
    let factor = arguments.replication_factor.map_or(nodes.min(3), usize::from);
    let replication = format!("{{'class': 'SimpleStrategy', 'replication_factor': {factor}}}");
    let keyspace = &arguments.keyspace;
    run(session, format!("CREATE KEYSPACE IF NOT EXISTS {keyspace} WITH replication = {replication}"))
        .await?;
    let options = arguments.table_options.as_ref().map_or(String::new(), |options| format!("WITH {options}"));
    run(session, format!("CREATE TABLE IF NOT EXISTS {table} ({columns}) {options}")).await
}

fn each_field(text: impl Fn(usize) -> String) -> String {
    (0..FIELDS).map(text).collect::<Vec<_>>().join(", ")
}

pub(crate) struct Table {
    session: Arc<Session>,
    values: Values,
    insert: PreparedStatement,
    updates: Vec<PreparedStatement>,
    read: PreparedStatement,
    scan: PreparedStatement,
}

impl Table {
    pub async fn prepare(session: Arc<Session>, values: Values, table: &str) -> Result<Self> {
        let prepare = async |statement: String| {
            prepare(&session, statement).await.with_context(|| {
                format!("cannot prepare the statements of {table} (the workload `load` creates it)")
            })
        };
        let columns = format!("y_id, {}", each_field(|field| format!("field{field}")));
        let markers = each_field(|_| "?".to_owned());
        let insert = prepare(format!("INSERT INTO {table} ({columns}) VALUES (?, {markers})")).await?;
        let read = prepare(format!("SELECT {columns} FROM {table} WHERE y_id = ?")).await?;
        let scan =
            prepare(format!("SELECT {columns} FROM {table} WHERE token(y_id) >= token(?) LIMIT ?")).await?;
        let mut updates = Vec::new();
        for field in 0..FIELDS {
            updates.push(prepare(format!("UPDATE {table} SET field{field} = ? WHERE y_id = ?")).await?);
        }
        Ok(Self { session, values, insert, updates, read, scan })
    }

    pub async fn insert(&self, key: &str) -> Result<()> {
        let owner = Owner::of(key);
        let fields = (0..FIELDS).map(|field| self.values.make(owner, field, 0));
        let row: Vec<String> = std::iter::once(key.to_owned()).chain(fields).collect();
        self.session.execute_unpaged(&self.insert, row).await?;
        Ok(())
    }

    pub async fn update(&self, key: &str, field: usize, version: u32) -> Result<()> {
        self.session
            .execute_unpaged(&self.updates[field], (self.values.make(Owner::of(key), field, version), key))
            .await?;
        Ok(())
    }

    /// Whether the row is there.
    pub async fn read(&self, key: &str) -> Result<bool> {
        self.check(self.session.execute_unpaged(&self.read, (key,)).await?, key, 1)
    }

    /// Whether the first row is there.
    pub async fn scan(&self, key: &str, limit: u8) -> Result<bool> {
        self.check(
            self.session.execute_unpaged(&self.scan, (key, i32::from(limit))).await?,
            key,
            limit.into(),
        )
    }

    /// Checks every value, and says whether the rows start with `first_key`.
    fn check(&self, result: QueryResult, first_key: &str, limit: usize) -> Result<bool> {
        let result = result.into_rows_result()?;
        ensure!(result.rows_num() <= limit, "{} rows came, and at most {limit} should", result.rows_num());
        let mut found = None;
        for row in result.rows::<Row>()? {
            let row = row?;
            let (key, fields) =
                (row.0, [row.1, row.2, row.3, row.4, row.5, row.6, row.7, row.8, row.9, row.10]);
            found.get_or_insert(key == first_key);
            let owner = Owner::of(key);
            for (field, value) in fields.into_iter().enumerate() {
                if !value.is_some_and(|value| self.values.is_genuine(owner, field, value)) {
                    bail!(
                        "field{field} of {key} is {value:?}, which no run with this --field-bytes wrote there"
                    );
                }
            }
        }
        Ok(found == Some(true))
    }
}
