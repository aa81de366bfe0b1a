//! The entry points: `QUERY`, `PREPARE`, `EXECUTE` and `BATCH`.

use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use firn_io::Io;
use firn_protocol::{
    Batch, BatchStatement, Error, ErrorKind, Outcome, Parameters, Prepared, QueryResult, Value,
};
use firn_syntax::SchemaStatement;
use tokio::sync::Mutex;

use crate::clock::Clock;
use crate::ddl::Definer;
use crate::expression::Context;
use crate::plan::{Action, Plan, parse};
use crate::prepared::{Statement, Statements};
use crate::write::{check_batch, run_batch};
use crate::{Backend, BatchLimits, Result, Schema, describe, invalid, system};

/// How often a schema change may lose the race for its keyspace.
const MAX_SCHEMA_ATTEMPTS: usize = 200;

/// Runs statements for all of a node's connections.
///
/// Where a method takes a `keyspace`, it is the session's, and one in the request replaces it.
pub struct Processor<B> {
    backend: B,
    pub(crate) clock: Clock,
    pub(crate) batch_limits: BatchLimits,
    /// The last snapshot that anyone asked for.
    schema: ArcSwap<Schema>,
    statements: Statements,
    /// This node's schema statements take turns, so that they do not race each other.
    defining: Mutex<()>,
}

impl<B: Backend> Processor<B> {
    pub fn new(backend: B, io: &Io) -> Self {
        let keyspaces =
            system::keyspaces().into_iter().map(|keyspace| (keyspace.name.clone(), Arc::new(keyspace)));
        let never_current = Schema { epoch: u64::MAX, keyspaces: keyspaces.collect() };
        Self {
            backend,
            clock: Clock::new(io),
            batch_limits: BatchLimits::default(),
            schema: ArcSwap::from_pointee(never_current),
            statements: Statements::new(),
            defining: Mutex::new(()),
        }
    }

    pub fn with_batch_limits(self, batch_limits: BatchLimits) -> Self {
        Self { batch_limits, ..self }
    }

    pub fn backend(&self) -> &B {
        &self.backend
    }

    /// The current schema.
    pub fn schema(&self) -> Result<Arc<Schema>> {
        let known = self.schema.load_full();
        if known.epoch == self.backend.schema_epoch() {
            return Ok(known);
        }
        let (epoch, descriptors) = self.backend.keyspaces();
        let schema = Arc::new(known.updated(epoch, descriptors)?);
        self.schema.store(schema.clone());
        Ok(schema)
    }

    pub async fn query(
        &self,
        text: &str,
        mut parameters: Parameters,
        keyspace: Option<&str>,
    ) -> Result<Outcome> {
        let requested = parameters.keyspace.take();
        let keyspace = requested.as_deref().or(keyspace);
        let plan = Box::new(Plan::new(&parse(text)?, &*self.schema()?, keyspace)?);
        self.run(&plan, parameters, keyspace).await
    }

    pub fn prepare(&self, text: &str, keyspace: Option<&str>) -> Result<Outcome> {
        let statement = self.statements.prepare(text, keyspace, &*self.schema()?)?;
        let prepared = Prepared {
            id: Bytes::copy_from_slice(&statement.id),
            variables: statement.plan.variables.clone(),
            partition_key_markers: statement.plan.routing_markers(),
            result_columns: statement.plan.result_columns(),
        };
        Ok(QueryResult::Prepared(prepared).into())
    }

    /// The text of a prepared statement, for a trace.
    pub fn prepared_text(&self, id: &[u8]) -> Option<String> {
        self.statements.get(id).ok().map(|statement| statement.text.to_string())
    }

    pub async fn execute(&self, id: &[u8], parameters: Parameters) -> Result<Outcome> {
        let statement = self.prepared(id)?;
        self.run(&statement.plan, parameters, statement.keyspace.as_deref()).await
    }

    pub async fn batch(&self, batch: Batch, keyspace: Option<&str>) -> Result<Outcome> {
        enum Source {
            Text(Box<Plan>),
            Prepared(Arc<Statement>),
        }
        let keyspace = batch.parameters.keyspace.as_deref().or(keyspace);
        let source = |statement: &BatchStatement| match statement {
            BatchStatement::Text(text) => {
                Ok(Source::Text(Plan::new(&parse(text)?, &*self.schema()?, keyspace)?.into()))
            }
            BatchStatement::Prepared(id) => self.prepared(id).map(Source::Prepared),
        };
        let sources =
            batch.entries.iter().map(|entry| source(&entry.statement)).collect::<Result<Vec<_>>>()?;

        let (mut writes, mut values) = (Vec::new(), Vec::new());
        for (source, entry) in sources.iter().zip(batch.entries) {
            let plan = match source {
                Source::Text(plan) => plan,
                Source::Prepared(statement) => &statement.plan,
            };
            let Action::Write(write) = &plan.action else {
                return Err(invalid!("a batch holds only INSERT, UPDATE and DELETE"));
            };
            writes.push(write);
            values.push(plan.bind(entry.values)?);
        }
        check_batch(batch.kind, &writes)?;
        let context = self.context(&[], &batch.parameters);
        let bound =
            writes.iter().zip(&values).map(|(write, values)| write.bind(&Context { values, ..context }));
        let bound = bound.collect::<Result<Vec<_>>>()?;
        run_batch(self, &bound, Some(batch.kind), None, &batch.parameters).await
    }

    fn prepared(&self, id: &[u8]) -> Result<Arc<Statement>> {
        let statement = self.statements.get(id)?;
        if statement.plan.epoch == self.backend.schema_epoch() {
            return Ok(statement);
        }
        self.statements.renew(&statement, &*self.schema()?)
    }

    fn context<'a>(&'a self, values: &'a [Value], parameters: &Parameters) -> Context<'a> {
        let now_seconds =
            parameters.now_in_seconds.map_or_else(|| self.clock.now_micros() / 1_000_000, i64::from);
        Context { values, clock: &self.clock, now_seconds, row: None, aggregates: &[] }
    }

    async fn run(&self, plan: &Plan, mut parameters: Parameters, keyspace: Option<&str>) -> Result<Outcome> {
        let values = plan.bind(std::mem::take(&mut parameters.values))?;
        let context = self.context(&values, &parameters);
        // The rare arms are boxed, since a future is as large as its largest arm.
        let result = match &plan.action {
            Action::Select(select) => return select.run(self, &context, &parameters).await,
            Action::Write(write) => return write.run(self, &context, &parameters).await,
            Action::Batch(batch) => return Box::pin(batch.run(self, &context, &parameters)).await,
            Action::Define(statement) => return Box::pin(self.define(statement, keyspace)).await,
            Action::Truncate(table) => {
                Box::pin(self.backend.truncate(&table.keyspace, table.key)).await?;
                QueryResult::Void
            }
            Action::Use(name) => QueryResult::SetKeyspace(self.schema()?.keyspace(name)?.name.clone()),
            Action::Describe(statement) => QueryResult::Rows(describe::run(
                statement,
                keyspace,
                &*self.schema()?,
                &self.backend.topology(),
                &parameters,
            )?),
            Action::Nothing => QueryResult::Void,
        };
        Ok(result.into())
    }

    async fn define(&self, statement: &SchemaStatement, current: Option<&str>) -> Result<Outcome> {
        let _turn = self.defining.lock().await;
        for _ in 0..MAX_SCHEMA_ATTEMPTS {
            let (schema, topology) = (self.schema()?, self.backend.topology());
            let mut definer = Definer {
                schema: &schema,
                topology: &topology,
                clock: &self.clock,
                current,
                warnings: Vec::new(),
            };
            let Some(change) = definer.run(statement)? else { return Ok(QueryResult::Void.into()) };
            let expected =
                schema.keyspaces.get(&change.keyspace).and_then(|keyspace| keyspace.descriptor.clone());
            if expected.as_deref() == change.new.as_ref() {
                return Ok(QueryResult::Void.into());
            }
            if self.backend.change_keyspace(&change.keyspace, expected, change.new).await? {
                return Ok(Outcome {
                    result: QueryResult::SchemaChange(change.event),
                    warnings: definer.warnings,
                });
            }
        }
        Err(Error::new(
            ErrorKind::Overloaded,
            "too many other changes to this keyspace came first; try again",
        ))
    }
}
