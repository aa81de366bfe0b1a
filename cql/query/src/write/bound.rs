//! A write with its values: the change that it makes to each partition.

use std::borrow::Cow;

use bytes::Bytes;
use firn_model::{Cell, ColumnId, Expiry, Liveness, Partition, PartitionKey, Read, Row, Scope, Slice};
use firn_protocol::Value;

use super::{Json, Kind, MAX_TTL_SECONDS, Stamp, Write};
use crate::expression::{Context, Expression, integer};
use crate::layout::{self, SPELLING};
use crate::schema::{ColumnKind, IndexTarget, Table};
use crate::{Result, invalid, require};

const MAX_WRITE_BYTES: usize = 64 << 20;

pub(crate) struct Bound<'a> {
    pub(super) write: &'a Write,
    values: Cow<'a, [Value]>,
    request: Context<'a>,
    pub(super) partitions: Vec<PartitionKey>,
    /// The rows that are named, each with the value of its spelling cell.
    pub(super) rows: Vec<(Bytes, Option<Bytes>)>,
    /// From `USING TIMESTAMP`.
    timestamp: Option<i64>,
    /// A bad TTL fails a conditional write only if that is applied.
    expiry: Result<Option<Expiry>>,
}

/// The value of `USING TIMESTAMP`, unless there is none or it is unset.
pub(super) fn given_timestamp(timestamp: &Option<Expression>, context: &Context) -> Result<Option<i64>> {
    let Some(timestamp) = timestamp.as_ref().filter(|timestamp| !timestamp.is_unset(context)) else {
        return Ok(None);
    };
    let timestamp = integer(&timestamp.required(context, "TIMESTAMP")?)?;
    require!(timestamp != i64::MIN, "a timestamp must be above {timestamp}");
    Ok(Some(timestamp))
}

impl Json {
    /// The request's values, and then one for each column.
    fn values(&self, table: &Table, context: &Context) -> Result<Vec<Value>> {
        let object =
            firn_types::Json::parse(&String::from_utf8_lossy(&self.object.required(context, "JSON")?))?;
        let mut values =
            vec![if self.default_unset { Value::Unset } else { Value::Null }; table.columns.len()];
        for (name, json) in object.named_members()? {
            let index = table.columns.iter().position(|column| column.name == name);
            let index = index
                .ok_or_else(|| invalid!("the JSON has the key {name}, which is not a column of {table}"))?;
            let value = table.columns[index]
                .cql_type
                .read_json(json)
                .map_err(|cause| invalid!("bad JSON value for {name}: {cause}"))?;
            values[index] = value.map_or(Value::Null, Value::Set);
        }
        for (column, value) in table.columns.iter().zip(&values) {
            require!(
                !column.is_primary_key() || matches!(value, Value::Set(_)),
                "the JSON needs a value for key column {}",
                column.name
            );
        }
        Ok([context.values, &values].concat())
    }
}

impl Write {
    pub fn bind<'a>(&'a self, request: &Context<'a>) -> Result<Bound<'a>> {
        let values = match &self.json {
            Some(json) => Cow::Owned(json.values(&self.table, request)?),
            None => Cow::Borrowed(request.values),
        };
        let context = &Context { values: &values, ..*request };
        let keys = self.restrictions.partitions(&self.table, context)?;
        let partitions = keys.iter().map(|key| layout::partition_key(key)).collect::<Result<Vec<_>>>()?;
        let rows = if self.touches_rows && self.names_rows() {
            self.restrictions.rows(&self.table, context)?
        } else {
            Vec::new()
        };
        let places = match self.touches_rows && self.names_rows() {
            true => rows.len(),
            false => self.restrictions.slices(&self.table, context)?.len(),
        };
        let copies = partitions.len().saturating_mul(places);
        if copies > 1 {
            self.check_copies(copies, context)?;
        }
        if copies > 0 && self.kind == Kind::DeleteColumns {
            self.check_rows()?;
        }
        let (timestamp, expiry) = match places {
            0 => (None, Ok(None)),
            _ => (given_timestamp(&self.timestamp, context)?, self.expiry(context)),
        };
        if let (Err(error), true) = (&expiry, partitions.is_empty()) {
            return Err(error.clone());
        }
        Ok(Bound { write: self, values, request: *request, partitions, rows, timestamp, expiry })
    }

    /// `IN` writes the statement's values many times, so a small request could fill a node's memory.
    fn check_copies(&self, copies: usize, context: &Context) -> Result<()> {
        let sizes = self.operations.iter().map(|operation| operation.size(context));
        let size = (sizes.sum::<usize>() + size_of::<Partition>()).saturating_mul(copies);
        require!(
            size <= MAX_WRITE_BYTES,
            "IN makes this a write of {copies} rows and about {size} bytes; the limit is {MAX_WRITE_BYTES}"
        );
        Ok(())
    }

    fn expiry(&self, context: &Context) -> Result<Option<Expiry>> {
        let ttl = match self.ttl.as_ref().filter(|ttl| !ttl.is_unset(context)) {
            Some(ttl) => {
                ttl.evaluate(context)?.filter(|ttl| !ttl.is_empty()).map_or(Ok(0), |ttl| integer(&ttl))?
            }
            None => self.table.options.default_time_to_live.into(),
        };
        require!(
            (0..=MAX_TTL_SECONDS.into()).contains(&ttl),
            "a TTL is from 0 to {MAX_TTL_SECONDS} seconds (20 years), not {ttl}"
        );
        Ok((ttl > 0).then(|| Expiry::new(context.now_seconds, ttl as u32)))
    }

    pub(super) fn needs_read(&self) -> bool {
        self.operations.iter().any(|operation| operation.needs_read())
    }
}

impl Bound<'_> {
    pub(super) fn context(&self) -> Context<'_> {
        Context { values: &self.values, ..self.request }
    }

    /// A read of the static row and of the rows that are named.
    pub(super) fn read(&self, key: &PartitionKey) -> Read {
        let slices = self.rows.iter().map(|row| Slice::prefix(row.0.clone())).collect();
        Read {
            slices,
            ..Read::new(self.write.table.key, Scope::Partition(key.clone()), self.request.now_seconds)
        }
    }

    /// Whether the statement deletes a whole partition, or a range of its rows.
    pub(super) fn deletes_range(&self) -> bool {
        let write = self.write;
        write.kind == Kind::DeleteRows
            && !(write.names_rows() && write.restrictions.restricts(ColumnKind::Clustering))
    }

    /// The change to one partition. `present` is what it holds now, if any operation needs that.
    pub(super) fn change(
        &self,
        key: &PartitionKey,
        default_timestamp: i64,
        present: Option<&Partition>,
    ) -> Result<Partition> {
        let (write, context) = (self.write, &self.context());
        let stamp =
            Stamp { timestamp: self.timestamp.unwrap_or(default_timestamp), expiry: self.expiry.clone()? };
        let mut change = Partition::new(key.clone());
        if write.kind == Kind::DeleteRows {
            let deletion = stamp.deletion(context);
            if !write.restrictions.restricts(ColumnKind::Clustering) {
                change.head.deletion = Some(deletion);
            } else if write.names_rows() {
                change.rows.extend(
                    self.rows.iter().map(|row| (row.0.clone(), Row::new(None, Some(deletion), Vec::new()))),
                );
            } else {
                for slice in write.restrictions.slices(&write.table, context)? {
                    layout::check_key_length(
                        slice.start.len().max(slice.end.as_ref().map_or(0, Bytes::len)),
                    )?;
                    change.head.ranges.add(slice, deletion);
                }
            }
            return Ok(change);
        }

        let cells = |kind: ColumnKind, present: Option<&Row>| -> Result<Vec<Cell>> {
            let mut cells = Vec::with_capacity(write.operations.len());
            for operation in write.operations.iter().filter(|operation| operation.column.kind == kind) {
                operation.apply(
                    stamp,
                    present.map_or(&[], |row| row.column(operation.column.id)),
                    context,
                    &mut cells,
                )?;
            }
            Ok(cells)
        };
        change.rows.reserve_exact(self.rows.len());
        for (clustering, spelling) in &self.rows {
            let present = present.and_then(|present| present.rows.iter().find(|row| row.0 == *clustering));
            let mut cells = cells(ColumnKind::Regular, present.map(|row| &row.1))?;
            let liveness = (write.kind == Kind::Insert).then(|| stamp.liveness());
            if let Some(spelling) = spelling
                .clone()
                .filter(|_| liveness.is_some() || cells.iter().any(|cell| cell.is_live(i64::MIN)))
            {
                let path = stamp.expiry.map_or(0, |expiry| expiry.ttl_seconds).to_be_bytes().to_vec();
                cells.push(
                    Cell::live(SPELLING, stamp.timestamp, spelling, stamp.expiry).with_path(path.into()),
                );
            }
            let row = row(liveness, cells);
            change.rows.extend((!row.is_empty()).then(|| (clustering.clone(), row)));
        }
        if write.table.has_static_columns() {
            // As in Cassandra, static columns are changed once for each row that is named.
            let mut all = Vec::new();
            for _ in 0..if write.touches_rows { self.rows.len() } else { 1 } {
                all.extend(cells(ColumnKind::Static, present.map(|present| &present.head.static_row))?);
            }
            change.head.static_row = row(None, all);
        }
        check_indexed_lengths(&write.table, &change)?;
        Ok(change)
    }
}

/// Amounts for one counter add up.
fn row(liveness: Option<Liveness>, mut cells: Vec<Cell>) -> Row {
    use firn_model::Value::Counter;
    if cells.first().is_some_and(|cell| matches!(cell.value, Counter(_))) {
        cells.sort_by_key(|cell| cell.column);
        cells.dedup_by(|later, kept| match (&later.value, &mut kept.value) {
            (Counter(amount), Counter(total)) if later.column == kept.column => {
                *total = total.wrapping_add(*amount);
                true
            }
            _ => false,
        });
    }
    Row::new(liveness, None, cells)
}

/// Cassandra's older kind of index makes a key of each value, and so has the limit of keys.
fn check_indexed_lengths(table: &Table, change: &Partition) -> Result<()> {
    for index in table.indexes.iter().filter(|index| !index.is_storage_attached()) {
        let rows = change.rows.iter().map(|row| &row.1).chain([&change.head.static_row]);
        for cell in rows.flat_map(|row| row.column(ColumnId(index.column))) {
            let length = layout::bytes(cell).len();
            let fits = index.target == IndexTarget::Keys || layout::check_key_length(length).is_ok();
            require!(
                fits,
                "a value of {length} bytes is too long for index {}; one USING 'sai' has no such limit",
                index.name
            );
        }
    }
    Ok(())
}
