//! Traces: what a client that asks for one later reads from `system_traces`.
//!
//! A trace has the request, its options, how long it took and how it ended, as the coordinator saw
//! them. It is stored before the answer is sent, and expires after a day. The keyspace is created by
//! the first trace, so a cluster that never traces keeps nothing for it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use bytes::Bytes;
use firn_protocol::{Error, Outcome, Parameters, QueryResult, Request, Value, Values};
use firn_query::{Backend, Processor, TRACES_KEYSPACE};
use firn_types::composite::pack_entries;
use tokio::time::Instant;
use uuid::Uuid;

const TABLES: [(&str, &str); 2] = [
    (
        "sessions",
        "session_id uuid PRIMARY KEY, client inet, command text, coordinator inet, coordinator_port int, \
         duration int, parameters map<text, text>, request text, started_at timestamp",
    ),
    (
        "events",
        "session_id uuid, event_id timeuuid, activity text, source inet, source_elapsed int, source_port int, \
         thread text, PRIMARY KEY (session_id, event_id)",
    ),
];

const TTL_SECONDS: u32 = 86_400;

/// The most of a statement's text that a trace or the log keeps.
const MAX_TEXT_BYTES: usize = 4096;

/// A statement as others may read it.
pub(super) struct Quoted {
    pub text: String,
    /// Its end is left out, and may hold a password.
    has_secret: bool,
}

impl Quoted {
    /// `None` for a batch.
    pub fn of(request: &Request, processor: &Processor<impl Backend>) -> Option<Self> {
        let whole = match request {
            Request::Query { text, .. } | Request::Prepare { text, .. } => text.clone(),
            Request::Execute { id, .. } => processor.prepared_text(id)?,
            _ => return None,
        };
        let shown = firn_syntax::before_secrets(&whole[..whole.floor_char_boundary(MAX_TEXT_BYTES)]);
        let has_secret = shown.len() < whole.len();
        Some(Self { text: format!("{shown}{}", if has_secret { " ..." } else { "" }), has_secret })
    }
}

pub(super) struct Trace<'a, B> {
    processor: &'a Processor<B>,
    /// A time UUID, whose time is the start.
    id: Uuid,
    start: Instant,
    request: &'static str,
    parameters: BTreeMap<&'static str, String>,
    /// An error may quote the request, and is then not kept.
    has_secret: bool,
}

impl<'a, B: Backend> Trace<'a, B> {
    pub async fn start(processor: &'a Processor<B>, request: &Request) -> Result<Self, Error> {
        let quoted = Quoted::of(request, processor);
        let has_secret = quoted.as_ref().is_none_or(|quoted| quoted.has_secret);
        let (request, options) = match request {
            Request::Query { parameters, .. } => ("Execute CQL3 query", Some(parameters)),
            Request::Execute { parameters, .. } => ("Execute CQL3 prepared query", Some(parameters)),
            Request::Batch(batch) => ("Execute batch of CQL3 queries", Some(&batch.parameters)),
            _ => ("Preparing CQL3 query", None),
        };
        let parameters = [
            ("query", quoted.map(|quoted| quoted.text)),
            ("consistency_level", options.map(|options| level_name(options.consistency))),
            (
                "serial_consistency_level",
                options.and_then(|options| options.serial_consistency).map(level_name),
            ),
            ("page_size", options.and_then(|options| options.page_size).map(|rows| rows.to_string())),
        ];
        let parameters = parameters.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        let id = match run(processor, "SELECT now() FROM system.local", []).await? {
            QueryResult::Rows(rows) => rows.iter().next().and_then(|row| Uuid::from_slice(row[0]?).ok()),
            _ => None,
        };
        let id = id.ok_or_else(|| Error::server("now() gave no time UUID"))?;
        Ok(Self { processor, id, start: Instant::now(), request, parameters, has_secret })
    }

    /// Stores the trace, and gives its id.
    pub async fn finish(self, client: IpAddr, outcome: &Result<Outcome, Error>) -> Result<Uuid, Error> {
        let elapsed_micros = i32::try_from(self.start.elapsed().as_micros()).unwrap_or(i32::MAX);
        let ending = match outcome {
            Ok(Outcome { result: QueryResult::Rows(rows), .. }) => {
                format!("Answered; rows: {}", rows.len())
            }
            Ok(_) => "Answered".to_owned(),
            Err(error) if self.has_secret => format!("Failed with code {:#06x}", error.kind().code()),
            Err(error) => format!("Failed: {error}"),
        };
        self.create_tables().await?;

        let coordinator = self.processor.backend().topology().local.internode_address;
        let (address, port) = (inet(coordinator.ip()), int(coordinator.port().into()));
        let id = Bytes::copy_from_slice(self.id.as_bytes());
        let (start, end) = (("?", 0, format!("Received from {client}")), ("now()", elapsed_micros, ending));
        for (event_id, elapsed_micros, activity) in [start, end] {
            let insert = format!(
                "INSERT INTO events (session_id, source, source_port, source_elapsed, activity, thread, event_id) \
                 VALUES (?, ?, ?, ?, ?, 'cql', {event_id})"
            );
            let values = [id.clone(), address.clone(), port.clone(), int(elapsed_micros), activity.into()];
            run(self.processor, &insert, values.into_iter().chain((event_id == "?").then(|| id.clone())))
                .await?;
        }
        // Drivers take a session that has a duration to be complete, so this comes last.
        let insert = "INSERT INTO sessions (session_id, started_at, client, coordinator, coordinator_port, duration, \
                      request, parameters, command) VALUES (?, to_timestamp((timeuuid) ?), ?, ?, ?, ?, ?, ?, 'QUERY')";
        let parameters = pack_entries(&self.parameters.iter().collect::<Vec<_>>());
        let values = [
            id.clone(),
            id,
            inet(client),
            address,
            port,
            int(elapsed_micros),
            self.request.into(),
            parameters,
        ];
        run(self.processor, insert, values).await?;
        Ok(self.id)
    }

    async fn create_tables(&self) -> Result<(), Error> {
        let schema = self.processor.schema()?;
        let keyspace = schema.keyspaces.get(TRACES_KEYSPACE);
        if keyspace.is_none() {
            let replication = "{'class': 'SimpleStrategy', 'replication_factor': 2}";
            let create =
                format!("CREATE KEYSPACE IF NOT EXISTS {TRACES_KEYSPACE} WITH replication = {replication}");
            run(self.processor, &create, []).await?;
        }
        for (table, columns) in TABLES {
            if keyspace.is_none_or(|keyspace| !keyspace.tables.contains_key(table)) {
                let options = format!(
                    "default_time_to_live = {TTL_SECONDS} AND gc_grace_seconds = 0 AND tiering = {{}}"
                );
                run(
                    self.processor,
                    &format!("CREATE TABLE IF NOT EXISTS {table} ({columns}) WITH {options}"),
                    [],
                )
                .await?;
            }
        }
        Ok(())
    }
}

/// Runs a statement at level ONE.
async fn run<B: Backend>(
    processor: &Processor<B>,
    text: &str,
    values: impl IntoIterator<Item = Bytes>,
) -> Result<QueryResult, Error> {
    let values = Values { values: values.into_iter().map(Value::Set).collect(), names: None };
    let parameters = Parameters { values, ..Parameters::default() };
    Ok(Box::pin(processor.query(text, parameters, Some(TRACES_KEYSPACE), None)).await?.result)
}

/// `LocalQuorum` as `LOCAL_QUORUM`.
fn level_name(level: firn_protocol::Consistency) -> String {
    level.to_string().to_ascii_uppercase().replace("LOCAL", "LOCAL_").replace("EACH", "EACH_")
}

fn int(value: i32) -> Bytes {
    Bytes::copy_from_slice(&value.to_be_bytes())
}

fn inet(address: IpAddr) -> Bytes {
    match address {
        IpAddr::V4(address) => Bytes::copy_from_slice(&address.octets()),
        IpAddr::V6(address) => Bytes::copy_from_slice(&address.octets()),
    }
}
