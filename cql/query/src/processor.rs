//! The entry points: `QUERY`, `PREPARE`, `EXECUTE` and `BATCH`.

use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use firn_io::Io;
use firn_protocol::{Batch, BatchStatement, Outcome, Parameters, Prepared, QueryResult, Value};
use tokio::sync::Mutex;

use crate::access::Requester;
use crate::clock::Clock;
use crate::expression::Context;
use crate::plan::{Action, Plan, parse};
use crate::prepared::{Statement, Statements};
use crate::write::{check_batch, run_batch};
use crate::{Backend, Limits, Result, Schema, describe, invalid, system};

/// Runs statements for all of a node's connections.
///
/// Where a method takes a `keyspace`, it is the session's, and one in the request replaces it. A `role` is
/// the one that the session logged in as. Without one, nothing is checked, and no role can be changed.
pub struct Processor<B> {
    backend: B,
    pub(crate) clock: Clock,
    pub(crate) io: Io,
    pub(crate) limits: Limits,
    has_authorizer: bool,
    /// The last snapshot that anyone asked for.
    schema: ArcSwap<Schema>,
    statements: Statements,
    /// This node's schema statements take turns, so that they do not race each other.
    pub(crate) defining: Mutex<()>,
}

impl<B: Backend> Processor<B> {
    pub fn new(backend: B, io: &Io) -> Self {
        let keyspaces =
            system::keyspaces().into_iter().map(|keyspace| (keyspace.name.clone(), Arc::new(keyspace)));
        let never_current = Schema { epoch: u64::MAX, keyspaces: keyspaces.collect(), ..Schema::default() };
        Self {
            backend,
            clock: Clock::new(io),
            io: io.clone(),
            limits: Limits::default(),
            has_authorizer: false,
            schema: ArcSwap::from_pointee(never_current),
            statements: Statements::new(),
            defining: Mutex::new(()),
        }
    }

    pub fn with_limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// Without one, every role that can log in has every permission.
    pub fn with_authorizer(self, has_authorizer: bool) -> Self {
        Self { has_authorizer, ..self }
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
        let schema = Arc::new(known.updated(epoch, descriptors, &self.backend.roles())?);
        self.schema.store(schema.clone());
        Ok(schema)
    }

    pub async fn query(
        &self,
        text: &str,
        mut parameters: Parameters,
        keyspace: Option<&str>,
        role: Option<&str>,
    ) -> Result<Outcome> {
        let requested = parameters.keyspace.take();
        let keyspace = requested.as_deref().or(keyspace);
        let plan = Box::new(Plan::new(&parse(text)?, &*self.schema()?, keyspace)?);
        self.run(&plan, parameters, keyspace, role).await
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

    /// The text of a prepared statement, for a trace or the log.
    pub fn prepared_text(&self, id: &[u8]) -> Option<String> {
        self.statements.get(id).ok().map(|statement| statement.text.to_string())
    }

    pub async fn execute(&self, id: &[u8], parameters: Parameters, role: Option<&str>) -> Result<Outcome> {
        let statement = self.prepared(id)?;
        self.run(&statement.plan, parameters, statement.keyspace.as_deref(), role).await
    }

    pub async fn batch(&self, batch: Batch, keyspace: Option<&str>, role: Option<&str>) -> Result<Outcome> {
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
            self.authorize(plan, role)?;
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

    pub(crate) fn requester<'a>(
        &self,
        role: Option<&'a str>,
        schema: &'a Schema,
    ) -> Result<Option<Requester<'a>>> {
        role.map(|name| Requester::new(name, &schema.roles, self.has_authorizer)).transpose()
    }

    fn authorize(&self, plan: &Plan, role: Option<&str>) -> Result<()> {
        let Some(name) = role else { return Ok(()) };
        plan.authorize(&Requester::new(name, &self.schema()?.roles, self.has_authorizer)?)
    }

    fn context<'a>(&'a self, values: &'a [Value], parameters: &Parameters) -> Context<'a> {
        let now_seconds =
            parameters.now_in_seconds.map_or_else(|| self.clock.now_micros() / 1_000_000, i64::from);
        Context { values, clock: &self.clock, now_seconds, row: None, aggregates: &[] }
    }

    async fn run(
        &self,
        plan: &Plan,
        mut parameters: Parameters,
        keyspace: Option<&str>,
        role: Option<&str>,
    ) -> Result<Outcome> {
        self.authorize(plan, role)?;
        let values = plan.bind(std::mem::take(&mut parameters.values))?;
        let context = self.context(&values, &parameters);
        // The rare arms are boxed, since a future is as large as its largest arm.
        let result = match &plan.action {
            Action::Select(select) => return select.run(self, &context, &parameters).await,
            Action::Write(write) => return write.run(self, &context, &parameters).await,
            Action::Batch(batch) => return Box::pin(batch.run(self, &context, &parameters)).await,
            Action::Define(statement) => return Box::pin(self.define(statement, keyspace, role)).await,
            Action::Administer(statement) => {
                return Box::pin(self.administer(statement, keyspace, role)).await;
            }
            Action::Truncate(table) => {
                Box::pin(self.truncate(table)).await?;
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
}
