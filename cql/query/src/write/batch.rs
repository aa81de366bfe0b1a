//! Sends writes to the backend: one alone, or many as a batch.

use std::collections::BTreeMap;

use firn_model::{Mutation, Partition, PartitionKey, Read};
use firn_protocol::{BatchKind, ColumnSpec, Consistency, Outcome, Parameters, QueryResult};
use firn_syntax as syntax;
use firn_types::CqlType;

use super::bound::given_timestamp;
use super::{Bound, Write, conditional};
use crate::expression::{Compiler, Context, Expression, Variables};
use crate::row::visible;
use crate::{Backend, Processor, Result, Schema, invalid, require};

/// `BEGIN BATCH ... APPLY BATCH`.
pub(crate) struct Batch {
    kind: BatchKind,
    pub writes: Vec<Write>,
    pub timestamp: Option<Expression>,
}

impl Batch {
    pub fn compile(
        statement: &syntax::Batch,
        schema: &Schema,
        current: Option<&str>,
        variables: &mut Variables,
    ) -> Result<Self> {
        require!(statement.using.ttl.is_none(), "a batch cannot have a TTL; give each of its statements one");
        let (mut writes, mut timestamp) = (Vec::new(), None);
        for modification in &statement.modifications {
            let table = schema.table(&modification.table, current)?;
            let keyspace = schema.keyspace(&table.keyspace)?;
            let write = Write::compile(modification, keyspace, table, variables)?;
            if let Some(term) = &statement.using.timestamp {
                require!(
                    write.timestamp.is_none(),
                    "give the timestamp to the batch or to its statements, not to both"
                );
                require!(
                    write.condition.is_none() && !table.is_counter(),
                    "a batch with conditions or counters cannot have a timestamp"
                );
                timestamp = Some(Compiler::new(keyspace, table, variables).term(
                    term,
                    "[timestamp]",
                    &CqlType::BigInt,
                )?);
            }
            writes.push(write);
        }
        // The batch's own marker belongs to no table, and a batch may have none.
        if let Some(syntax::Term::Marker(marker)) = &statement.using.timestamp {
            let name = marker.name.clone().unwrap_or("[timestamp]".into());
            variables[marker.index] = Some(ColumnSpec {
                keyspace: "[batch]".into(),
                table: "[batch]".into(),
                name,
                cql_type: CqlType::BigInt,
            });
            timestamp = Some(Expression::Marker(marker.index));
        }
        let kind = match statement.kind {
            syntax::BatchKind::Logged => BatchKind::Logged,
            syntax::BatchKind::Unlogged => BatchKind::Unlogged,
            syntax::BatchKind::Counter => BatchKind::Counter,
        };
        check_batch(kind, &Vec::from_iter(&writes))?;
        Ok(Self { kind, writes, timestamp })
    }

    pub async fn run<B: Backend>(
        &self,
        processor: &Processor<B>,
        context: &Context<'_>,
        parameters: &Parameters,
    ) -> Result<Outcome> {
        let writes = self.writes.iter().map(|write| write.bind(context)).collect::<Result<Vec<_>>>()?;
        run_batch(processor, &writes, Some(self.kind), given_timestamp(&self.timestamp, context)?, parameters)
            .await
    }
}

pub(crate) fn check_batch(kind: BatchKind, writes: &[&Write]) -> Result<()> {
    if let Some(Write { table, .. }) = writes.iter().find(|write| write.table.is_atomic()) {
        return Err(invalid!("a batch cannot write to the atomic table {table}, which writes single rows"));
    }
    let counters = writes.iter().filter(|write| write.table.is_counter()).count();
    require!(
        counters == 0 || kind != BatchKind::Logged,
        "a logged batch cannot change counters; use a COUNTER batch"
    );
    let is_counter_batch = counters > 0 || kind == BatchKind::Counter;
    require!(
        !is_counter_batch || counters == writes.len(),
        "a batch of counter updates cannot hold other writes"
    );
    if writes.iter().any(|write| write.condition.is_some()) {
        require!(
            writes.iter().all(|write| write.table.key == writes[0].table.key),
            "a batch with conditions must stay in one table"
        );
        require!(
            writes.iter().all(|write| write.timestamp.is_none()),
            "a batch with conditions cannot have timestamps"
        );
    }
    Ok(())
}

impl Write {
    pub async fn run<B: Backend>(
        &self,
        processor: &Processor<B>,
        context: &Context<'_>,
        parameters: &Parameters,
    ) -> Result<Outcome> {
        if self.table.is_atomic() {
            return Box::pin(self.run_atomically(processor, context)).await;
        }
        let bound = self.bind(context)?;
        let is_plain = self.condition.is_none() && !self.needs_read() && !self.table.is_counter();
        let (true, [key]) = (is_plain, &bound.partitions[..]) else {
            return Box::pin(run_batch(processor, &[bound], None, None, parameters)).await;
        };
        check_consistency(parameters.consistency)?;
        let partition =
            bound.change(key, parameters.timestamp.unwrap_or_else(|| context.clock.unique_micros()), None)?;
        processor.limits.check_mutation(&partition)?;
        if !partition.is_empty() {
            processor
                .backend()
                .write(Mutation { table: self.table.key, partition }, parameters.consistency)
                .await?;
        }
        Ok(QueryResult::Void.into())
    }
}

fn check_consistency(consistency: Consistency) -> Result<()> {
    let is_serial = matches!(consistency, Consistency::Serial | Consistency::LocalSerial);
    require!(
        !is_serial,
        "a write cannot have a serial consistency level; give that as the serial consistency of a write with IF"
    );
    Ok(())
}

/// Runs the writes of a batch of some `kind`, or with `None` those of one statement.
pub(crate) async fn run_batch<B: Backend>(
    processor: &Processor<B>,
    writes: &[Bound<'_>],
    kind: Option<BatchKind>,
    timestamp: Option<i64>,
    parameters: &Parameters,
) -> Result<Outcome> {
    let (backend, consistency) = (processor.backend(), parameters.consistency);
    check_consistency(consistency)?;
    if writes.iter().any(|bound| bound.write.condition.is_some()) {
        return conditional::run(processor, writes, kind.is_some(), parameters).await;
    }
    let timestamp = timestamp.or(parameters.timestamp).unwrap_or_else(|| processor.clock.unique_micros());
    let mut changes = Vec::new();
    for bound in writes {
        for key in &bound.partitions {
            let present = match bound.write.needs_read() {
                true => Some(read_present(backend, bound, key, consistency).await?),
                false => None,
            };
            let partition = bound.change(key, timestamp, present.as_ref())?;
            changes.extend(
                (!partition.is_empty()).then_some(Mutation { table: bound.write.table.key, partition }),
            );
        }
    }

    let mut outcome = Outcome::from(QueryResult::Void);
    if writes.first().is_some_and(|bound| bound.write.table.is_counter()) {
        require!(consistency != Consistency::Any, "a counter update cannot have consistency level ANY");
        for change in changes {
            backend.add_to_counters(change, consistency).await?;
        }
        return Ok(outcome);
    }
    let mut mutations = combine(changes);
    mutations.iter().try_for_each(|mutation| processor.limits.check_mutation(&mutation.partition))?;
    if mutations.len() > 1 {
        if kind.is_some() {
            outcome.warnings.extend(processor.limits.check_batch(&mutations)?);
        }
        backend.write_batch(mutations, kind == Some(BatchKind::Logged), consistency).await?;
    } else if let Some(mutation) = mutations.pop() {
        backend.write(mutation, consistency).await?;
    }
    Ok(outcome)
}

/// One mutation for each partition.
pub(super) fn combine(changes: Vec<Mutation>) -> Vec<Mutation> {
    let mut gathered = BTreeMap::new();
    for Mutation { table, partition } in changes {
        let all =
            gathered.entry((table, partition.key.clone())).or_insert_with(|| Partition::new(partition.key));
        all.head.merge(partition.head);
        all.rows.extend(partition.rows);
    }
    let merge = |((table, key), all)| {
        let mut partition = Partition::new(key);
        partition.merge(all);
        Mutation { table, partition }
    };
    gathered.into_iter().map(merge).collect()
}

/// What the rows that a write names hold now.
async fn read_present<B: Backend>(
    backend: &B,
    bound: &Bound<'_>,
    key: &PartitionKey,
    consistency: Consistency,
) -> Result<Partition> {
    require!(
        consistency != Consistency::Any,
        "this change to a list reads it first, so it cannot have consistency level ANY"
    );
    let (mut read, mut present) = (bound.read(key), Partition::new(key.clone()));
    loop {
        let page = backend.read(&read, consistency).await?;
        page.partitions.into_iter().for_each(|partition| present.merge(partition));
        if page.resume_after.is_none() {
            return Ok(visible(&bound.write.table, present, read.now_seconds));
        }
        read = Read { after: page.resume_after, ..read };
    }
}
