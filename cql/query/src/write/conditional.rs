//! Runs writes that have conditions, and builds their `[applied]` result.

use std::collections::BTreeMap;

use bytes::Bytes;
use firn_model::{Mutation, Page, Partition, PartitionKey, Read, Row, Slice};
use firn_protocol::{Columns, Consistency, Outcome, Parameters, QueryResult, Rows};
use firn_types::CqlType;

use super::batch::combine;
use super::{Bound, Condition};
use crate::layout::SPELLING;
use crate::row::{RowView, visible};
use crate::schema::{Column, ColumnKind, Table};
use crate::{Backend, Processor, Result, require};

/// `writes` are all in one table, and at least one has a condition.
pub(super) async fn run<B: Backend>(
    processor: &Processor<B>,
    writes: &[Bound<'_>],
    is_batch: bool,
    parameters: &Parameters,
) -> Result<Outcome> {
    let (backend, table) = (processor.backend(), &*writes[0].write.table);
    let serial = parameters.serial_consistency.unwrap_or(Consistency::Serial);
    require!(
        matches!(serial, Consistency::Serial | Consistency::LocalSerial),
        "the serial consistency is SERIAL or LOCAL_SERIAL"
    );
    let one_partition =
        writes.iter().all(|bound| bound.partitions.len() == 1 && bound.partitions == writes[0].partitions);
    require!(one_partition, "a batch with conditions must stay in one partition");
    require!(
        writes.iter().all(|bound| !bound.write.restrictions.has_clustering_in()),
        "a batch with conditions cannot use IN"
    );
    check_agreement(writes)?;

    let key = &writes[0].partitions[0];
    let read = read(writes, key);
    let mut refusal = None;
    let decide = |page: Page, timestamp: i64| {
        let present = page.partitions.into_iter().next().unwrap_or_else(|| Partition::new(key.clone()));
        let present = visible(table, present, read.now_seconds);
        let mut passed = true;
        for bound in writes {
            passed &= holds(bound, &present)?;
        }
        if !passed {
            refusal = Some(present);
            return Ok(None);
        }
        refusal = None;
        let change = |bound: &Bound| {
            // As in Cassandra, what the batch writes outlives its deletions of ranges.
            let timestamp = timestamp - i64::from(bound.deletes_range());
            Ok(Mutation { table: table.key, partition: bound.change(key, timestamp, Some(&present))? })
        };
        let mutation = combine(writes.iter().map(change).collect::<Result<_>>()?).pop();
        mutation.iter().try_for_each(|mutation| processor.limits.check_mutation(&mutation.partition))?;
        Ok(mutation)
    };
    backend.compare_and_set(&read, serial, parameters.consistency, decide).await?;
    if let Some(present) = &mut refusal
        && writes.iter().all(|bound| !bound.write.touches_rows)
        && present.rows.first().is_some_and(|row| row.1.liveness().is_none())
    {
        present.rows = Vec::from_iter(first_inserted_row(backend, &read, serial).await?);
    }
    Ok(QueryResult::Rows(result(table, writes, is_batch, refusal)?).into())
}

/// The row that Cassandra shows beside the static columns. It reads no regular column for that, and so
/// finds only rows that an `INSERT` keeps alive.
async fn first_inserted_row<B: Backend>(
    backend: &B,
    read: &Read,
    serial: Consistency,
) -> Result<Option<(Bytes, Row)>> {
    let consistency =
        if serial == Consistency::Serial { Consistency::Quorum } else { Consistency::LocalQuorum };
    let mut read = Read::new(read.table, read.scope.clone(), read.now_seconds);
    loop {
        let page = backend.read(&read, consistency).await?;
        let mut rows =
            page.partitions.into_iter().flat_map(|partition| partition.into_live(read.now_seconds).rows);
        let found = rows.find(|row| row.1.liveness().is_some());
        if found.is_some() || !read.turn_page(page.resume_after) {
            return Ok(found);
        }
    }
}

/// The row that a write's condition is about, unless it is only about the static row.
fn tested_row<'a>(bound: &'a Bound) -> Option<&'a Bytes> {
    let condition = bound.write.condition.as_ref()?;
    let is_about_row = matches!(condition, Condition::Exists(_))
        || condition.columns().any(|column| column.kind == ColumnKind::Regular);
    bound.rows.first().filter(|_| is_about_row).map(|row| &row.0)
}

/// Refuses conditions that contradict each other.
fn check_agreement(writes: &[Bound]) -> Result<()> {
    let mut demands = BTreeMap::new();
    for bound in writes {
        let Some(condition) = &bound.write.condition else { continue };
        let must_exist = if let Condition::Exists(wanted) = condition { Some(*wanted) } else { None };
        let tests_static = condition.columns().any(|column| column.kind == ColumnKind::Static);
        for row in [tested_row(bound)].into_iter().chain(tests_static.then_some(None)) {
            require!(
                *demands.entry(row).or_insert(must_exist) == must_exist,
                "a batch cannot mix IF EXISTS, IF NOT EXISTS and conditions on columns for one row"
            );
        }
    }
    Ok(())
}

fn read(writes: &[Bound], key: &PartitionKey) -> Read {
    let needed = writes.iter().filter_map(|bound| match bound.write.needs_read() {
        true => bound.rows.first().map(|row| &row.0),
        false => tested_row(bound),
    });
    let mut rows: Vec<&Bytes> = needed.collect();
    rows.sort();
    rows.dedup();
    let read = Read { max_bytes: u32::MAX, ..writes[0].read(key) };
    if rows.is_empty() {
        // Any one row tells a partition with no static values from one that does not exist.
        return Read { slices: vec![Slice::ALL], max_rows: 1, ..read };
    }
    Read { slices: rows.into_iter().cloned().map(Slice::prefix).collect(), ..read }
}

fn holds(bound: &Bound, present: &Partition) -> Result<bool> {
    let Some(condition) = &bound.write.condition else { return Ok(true) };
    let tested = tested_row(bound);
    let row = present.rows.iter().find(|row| Some(&row.0) == tested);
    let exists = if tested.is_some() { row.is_some() } else { !present.head.static_row.is_empty() };
    let mut passed = !matches!(condition, Condition::Exists(wanted) if *wanted != exists);
    let view = RowView::new(&bound.write.table, present, row);
    for condition in condition.on_columns() {
        passed &= condition.holds(&view, &bound.context())?;
    }
    Ok(passed)
}

/// `[applied]`, and after a refusal the values that the conditions were held against.
fn result(table: &Table, writes: &[Bound], is_batch: bool, refusal: Option<Partition>) -> Result<Rows> {
    let conditions = || writes.iter().filter_map(|bound| bound.write.condition.as_ref());
    let mut shown: Vec<&Column> =
        table.columns.iter().filter(|column| is_batch && column.is_primary_key()).collect();
    for condition in conditions() {
        let of_kind = |kind| condition.columns().filter(move |column| column.kind == kind);
        for column in of_kind(ColumnKind::Regular).chain(of_kind(ColumnKind::Static)) {
            if !shown.contains(&column) {
                shown.push(column);
            }
        }
    }

    let applied = refusal.is_none();
    let present = refusal.map(|mut present| {
        // Cassandra reads no more than this, and it shows in whether a partition seems to exist.
        let is_tested = |id| id == SPELLING || shown.iter().any(|column| column.id == id);
        if writes.iter().all(|bound| !bound.write.touches_rows) {
            present.rows.iter_mut().for_each(|row| row.1.retain_columns(is_tested));
        }
        let conditional = writes.iter().filter(|bound| bound.write.condition.is_some());
        let mut changed = conditional.flat_map(|bound| &bound.write.operations);
        if !changed.any(|operation| operation.column.kind == ColumnKind::Static) {
            present.head.static_row.retain_columns(is_tested);
        }
        present
    });
    let present = present.filter(|present| !present.is_empty());
    if present.is_none() {
        shown.clear();
    } else if conditions().any(|condition| matches!(condition, Condition::Exists(_))) {
        shown = table.columns.iter().collect();
    }

    let specs = shown.iter().map(|column| table.spec(&column.name, column.cql_type.clone()));
    let mut rows = Rows::new(Columns::new(
        [table.spec("[applied]", CqlType::Boolean)].into_iter().chain(specs).collect(),
    ));
    rows.columns_vary = true;
    let Some(present) = present else {
        rows.push(Some(&[u8::from(applied)]));
        return Ok(rows);
    };
    for row in present.rows.iter().map(Some).chain(present.rows.is_empty().then_some(None)) {
        let view = RowView::new(table, &present, row);
        rows.push(Some(&[0]));
        for column in &shown {
            rows.push(view.value(column)?.as_deref().map(|value| &value[..]));
        }
    }
    Ok(rows)
}
