//! Turns the rows that a scan finds into one page of the result.

use bytes::Bytes;
use firn_model::{Key, Partition, PartitionKey, Place};
use firn_protocol::{Parameters, Rows};

use super::paging::PagingState;
use super::{Grouping, Select};
use crate::expression::{Context, Expression, integer};
use crate::function::aggregate::{Accumulator, Aggregate};
use crate::restriction::Filter;
use crate::row::RowView;
use crate::schema::ColumnKind;
use crate::{Result, layout, require};

/// A page ends early at this size, however many rows the client asked for.
const FULL_PAGE_BYTES: usize = 8 << 20;
/// A result that is not paged must fit one frame.
const MAX_RESULT_BYTES: usize = 250 << 20;
const UNLIMITED: u32 = u32::MAX;

/// What the scan should do after a row.
pub(super) enum Flow {
    Continue,
    SkipPartition,
    Stop,
}

pub(super) struct Collector<'a> {
    select: &'a Select,
    context: &'a Context<'a>,
    filters: Vec<Filter<'a>>,
    page_size: Option<u32>,
    limit: u32,
    per_partition_limit: u32,
    /// The last row that passed the filters; see [`PagingState`] for this and the next two.
    position: Option<Key>,
    remaining: u32,
    in_partition: u32,
    group: Option<Group<'a>>,
    rows: Rows,
    /// Result rows that wait to be sorted, each after its sort key.
    unsorted: Vec<(Vec<u8>, Vec<Option<Bytes>>)>,
    row_count: u32,
    byte_count: usize,
}

struct Group<'a> {
    key: Vec<Option<Bytes>>,
    /// Gives the columns that are selected outside any aggregate.
    first_row: Partition,
    accumulators: Vec<Accumulator<'a>>,
}

fn limit(limit: &Option<Expression>, name: &str, context: &Context) -> Result<u32> {
    let Some(limit) = limit.as_ref().filter(|limit| !limit.is_unset(context)) else { return Ok(UNLIMITED) };
    let limit = integer(&limit.required(context, name)?)?;
    require!(limit > 0, "{name} must be above 0, not {limit}");
    Ok(limit as u32)
}

impl<'a> Collector<'a> {
    pub fn new(select: &'a Select, context: &'a Context<'a>, parameters: &Parameters) -> Result<Self> {
        let total = limit(&select.limit, "LIMIT", context)?;
        let mut collector = Self {
            select,
            context,
            filters: select.restrictions.filters(&select.table, context)?,
            page_size: parameters.page_size,
            limit: total,
            per_partition_limit: limit(&select.per_partition_limit, "PER PARTITION LIMIT", context)?,
            position: None,
            remaining: total,
            in_partition: 0,
            group: None,
            rows: Rows::new(select.columns.clone()),
            unsorted: Vec::new(),
            row_count: 0,
            byte_count: 0,
        };
        if !select.sort_by.is_empty() {
            // Any partition may supply all of the rows.
            (collector.remaining, collector.per_partition_limit) =
                (UNLIMITED, total.min(collector.per_partition_limit));
        } else if let Some(state) = &parameters.paging_state {
            let state = PagingState::decode(state, &select.table)?;
            (collector.position, collector.in_partition) = (Some(state.after), state.in_partition);
            collector.remaining = state.remaining.min(total);
        }
        Ok(collector)
    }

    pub fn position(&self) -> Option<&Key> {
        self.position.as_ref()
    }

    /// Whether the last row came from this partition.
    pub fn is_in(&self, partition: &PartitionKey) -> bool {
        self.position.as_ref().is_some_and(|position| position.partition == *partition)
    }

    pub fn is_full(&self) -> bool {
        self.remaining == 0
            || self.page_size.is_some_and(|size| self.row_count >= size || self.byte_count >= FULL_PAGE_BYTES)
    }

    /// Whether a live row may fail to become a result row.
    pub fn drops_rows(&self) -> bool {
        let skips = self.select.distinct || self.per_partition_limit != UNLIMITED;
        skips || !self.filters.is_empty() || !matches!(self.select.grouping, Grouping::None)
    }

    /// How many rows to read first.
    pub fn rows_wanted(&self) -> u32 {
        let wanted =
            self.page_size.map_or(UNLIMITED, |size| size.saturating_sub(self.row_count)).min(self.remaining);
        let in_one_partition = self.select.restrictions.names_partitions();
        match self.select.grouping {
            _ if self.select.distinct && in_one_partition => 1,
            Grouping::Everything => UNLIMITED,
            Grouping::None if self.filters.is_empty() && in_one_partition => {
                wanted.min(self.per_partition_limit)
            }
            Grouping::None if self.filters.is_empty() => wanted,
            _ => wanted.max(100),
        }
    }

    pub fn accept(&mut self, row: &RowView) -> Result<Flow> {
        for filter in &self.filters {
            if !filter.passes(row)? {
                let fails_for_all =
                    matches!(filter.column.kind, ColumnKind::PartitionKey | ColumnKind::Static);
                return Ok(if fails_for_all { Flow::SkipPartition } else { Flow::Continue });
            }
        }
        let context = Context { row: Some(row), ..*self.context };
        let same_partition = self.is_in(row.key);
        let is_grouped = !matches!(self.select.grouping, Grouping::None);
        let key = self.group_key(&context)?;
        if !self.continues_group(&key, same_partition) {
            self.close_group()?;
            if self.is_full() {
                return Ok(Flow::Stop);
            }
            self.in_partition = if same_partition { self.in_partition.saturating_add(1) } else { 1 };
            if self.in_partition > self.per_partition_limit {
                self.position = Some(row.key.at(Place::End));
                return Ok(Flow::SkipPartition);
            }
            if is_grouped {
                let accumulators = self.select.aggregates.iter().map(Aggregate::start).collect();
                self.group = Some(Group { key, first_row: row.to_partition(), accumulators });
            }
        }
        match &mut self.group {
            Some(group) => {
                for (accumulator, aggregate) in group.accumulators.iter_mut().zip(&self.select.aggregates) {
                    accumulator.add(aggregate.argument.expression.evaluate(&context)?)?;
                }
            }
            None => self.emit(&context)?,
        }

        let ends_partition =
            self.select.distinct || !is_grouped && self.in_partition == self.per_partition_limit;
        let place = row.row.filter(|_| !ends_partition).map_or(Place::End, |row| Place::Row(row.0.clone()));
        self.position = Some(row.key.at(place));
        Ok(match () {
            () if self.is_full() => Flow::Stop,
            () if ends_partition => Flow::SkipPartition,
            () => Flow::Continue,
        })
    }

    fn group_key(&self, context: &Context) -> Result<Vec<Option<Bytes>>> {
        let Grouping::By(keys) = &self.select.grouping else { return Ok(Vec::new()) };
        keys.iter().map(|key| key.expression.evaluate(context)).collect()
    }

    fn continues_group(&self, key: &[Option<Bytes>], same_partition: bool) -> bool {
        let Some(group) = &self.group else { return false };
        let Grouping::By(keys) = &self.select.grouping else { return true };
        let mut parts = keys.iter().zip(key.iter().zip(&group.key));
        same_partition
            && parts.all(|(typed, pair)| match pair {
                (Some(ours), Some(theirs)) => typed.cql_type.compare(ours, theirs).is_eq(),
                (ours, theirs) => ours == theirs,
            })
    }

    fn close_group(&mut self) -> Result<()> {
        let Some(Group { first_row, accumulators, .. }) = self.group.take() else { return Ok(()) };
        let row = RowView::new(&self.select.table, &first_row, first_row.rows.first());
        self.emit_aggregates(Some(&row), accumulators)
    }

    fn emit_aggregates(&mut self, row: Option<&RowView>, accumulators: Vec<Accumulator>) -> Result<()> {
        let aggregates = accumulators.into_iter().map(Accumulator::finish).collect::<Result<Vec<_>>>()?;
        self.emit(&Context { row, aggregates: &aggregates, ..*self.context })
    }

    fn emit(&mut self, context: &Context) -> Result<()> {
        let outputs = &self.select.outputs;
        if self.select.sort_by.is_empty() {
            if let (0, Some((_, row))) = (self.row_count, context.row.and_then(|row| row.row)) {
                let stored: usize = row.cells().iter().map(|cell| layout::bytes(cell).len()).sum();
                self.rows.reserve(stored + 4 * outputs.len() + 64);
            }
            for output in outputs {
                match (output, context.row) {
                    (Expression::Column(column), Some(row)) => {
                        self.rows.push(row.value(column)?.as_deref().map(|value| &value[..]))
                    }
                    _ => self.rows.push(output.evaluate(context)?.as_deref()),
                }
                self.grow_to(self.rows.encoded().len())?;
            }
        } else {
            let mut values = Vec::new();
            for output in outputs {
                let value = output.evaluate(context)?;
                self.grow_to(self.byte_count + size_of_val(&value) + value.as_ref().map_or(0, Bytes::len))?;
                values.push(value);
            }
            self.unsorted.push((self.sort_key(context)?, values));
        }
        self.row_count += 1;
        self.remaining -= u32::from(self.remaining != UNLIMITED);
        Ok(())
    }

    fn grow_to(&mut self, byte_count: usize) -> Result<()> {
        require!(
            byte_count <= MAX_RESULT_BYTES,
            "the result is too large for one response: turn paging on, or select less"
        );
        self.byte_count = byte_count;
        Ok(())
    }

    fn sort_key(&self, context: &Context) -> Result<Vec<u8>> {
        let mut key = Vec::new();
        for (column, order) in &self.select.sort_by {
            let value = context.row.map(|row| row.value(column)).transpose()?.flatten();
            key.push(u8::from(value.is_some() != self.select.reversed));
            value.map_or(Ok(()), |value| column.cql_type.encode_ordered(&value, *order, &mut key))?;
        }
        Ok(key)
    }

    pub fn finish(mut self) -> Result<Rows> {
        let may_have_more = self.is_full() && self.remaining > 0;
        self.close_group()?;
        if self.row_count == 0 && matches!(self.select.grouping, Grouping::Everything) {
            self.emit_aggregates(None, self.select.aggregates.iter().map(Aggregate::start).collect())?;
        }
        self.unsorted.sort_by(|left, right| left.0.cmp(&right.0));
        for value in self.unsorted.iter().take(self.limit as usize).flat_map(|row| &row.1) {
            self.rows.push(value.as_deref());
        }
        if let (true, Some(after)) = (may_have_more, self.position) {
            let state = PagingState { after, remaining: self.remaining, in_partition: self.in_partition };
            self.rows.paging_state = Some(state.encode(&self.select.table));
        }
        Ok(self.rows)
    }
}
