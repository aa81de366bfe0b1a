//! Rows as both sides give them. Values stay the bytes that the protocol carries.

use anyhow::{Context, Result};
use bytes::Bytes;
use firn_io::{Clock, SystemClock};
use firn_types::composite;
use futures::{Stream, TryStreamExt, stream};
use scylla::client::caching_session::CachingSession;
use scylla::deserialize::row::ColumnIterator;
use scylla::frame::response::result::ColumnType;
use scylla::response::PagingState;
use scylla::response::query_result::QueryResult;
use scylla::serialize::SerializationError;
use scylla::serialize::value::SerializeValue;
use scylla::serialize::writers::{CellWriter, WrittenCellProof};
use scylla::statement::Statement;

use super::table::{Shape, Table, bounds};

const PAGE_ROWS: i32 = 500;

#[derive(Clone, PartialEq)]
pub struct Raw(pub Bytes);

impl SerializeValue for Raw {
    fn serialize<'b>(
        &self,
        _: &ColumnType,
        writer: CellWriter<'b>,
    ) -> Result<WrittenCellProof<'b>, SerializationError> {
        writer.set_value(&self.0).map_err(SerializationError::new)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    /// In Unix seconds; `i64::MAX` is never.
    pub expires_at: i64,
    pub timestamp: i64,
}

/// A value, or one element of a collection.
pub struct Cell {
    /// Of a map.
    pub key: Bytes,
    pub value: Bytes,
    pub stamp: Stamp,
}

/// A row's own columns, or a partition's static ones.
pub struct Row {
    pub key: Vec<Raw>,
    pub is_static: bool,
    /// For each of the table's columns.
    pub cells: Vec<Vec<Cell>>,
}

pub fn repeatable(cql: String) -> Statement {
    let mut statement = Statement::new(cql).with_page_size(PAGE_ROWS);
    statement.set_is_idempotent(true);
    statement
}

/// Each row of a slice, and once the static columns of each partition that has any.
pub fn scan<'a>(
    session: &'a CachingSession,
    table: &'a Table,
    slice: u64,
) -> impl Stream<Item = Result<Row>> + 'a {
    let pages = stream::try_unfold(Some(PagingState::start()), move |state| async move {
        let Some(state) = state else { return anyhow::Ok(None) };
        let (page, next) =
            session.execute_single_page(repeatable(table.scan()), bounds(slice), state).await?;
        Ok(Some((
            stream::iter(parse(table, page)?.into_iter().map(Ok)),
            next.into_paging_control_flow().continue_value(),
        )))
    });
    let mut last_static = Vec::new();
    pages.try_flatten().try_filter(move |row: &Row| {
        std::future::ready(!row.is_static || std::mem::replace(&mut last_static, row.key.clone()) != row.key)
    })
}

/// What a cluster has now of the same row.
pub async fn look_up(session: &CachingSession, table: &Table, like: &Row) -> Result<Option<Row>> {
    let page = session.execute_unpaged(repeatable(table.look_up(like.key.len())), &like.key).await?;
    Ok(parse(table, page)?.into_iter().find(|row| row.is_static == like.is_static))
}

fn parse(table: &Table, page: QueryResult) -> Result<Vec<Row>> {
    let (now, mut rows) = (SystemClock.now_seconds(), Vec::new());
    for values in page.into_rows_result()?.rows::<ColumnIterator>()? {
        let values = values?
            .map(|column| Ok(column?.slice.map(|slice| slice.to_bytes())))
            .collect::<Result<Vec<_>>>()?;
        let mut values = values.into_iter();
        let key = Vec::from_iter(values.by_ref().take(table.key.len()).flatten().map(Raw));
        let mut shared =
            Row { key: key[..table.partition_key_length].into(), is_static: true, cells: Vec::new() };
        let mut own = Row { key, is_static: false, cells: Vec::new() };
        for column in &table.columns {
            let mut next = || values.next().flatten();
            let [value, times, ttls] =
                if column.shape == Shape::Counter { [next(), None, None] } else { [next(), next(), next()] };
            let found = value.map_or(Ok(Vec::new()), |value| cells(column.shape, value, times, ttls, now))?;
            let (holder, other) =
                if column.is_static { (&mut shared, &mut own) } else { (&mut own, &mut shared) };
            holder.cells.push(found);
            other.cells.push(Vec::new());
        }
        rows.extend(shared.cells.iter().any(|cells| !cells.is_empty()).then_some(shared));
        rows.extend((own.key.len() == table.key.len()).then_some(own));
    }
    Ok(rows)
}

fn cells(
    shape: Shape,
    value: Bytes,
    times: Option<Bytes>,
    ttls: Option<Bytes>,
    now: i64,
) -> Result<Vec<Cell>> {
    let stamp = |time: Option<&[u8]>, ttl: Option<&[u8]>| {
        let timestamp = i64::from_be_bytes(
            time.and_then(|time| time.try_into().ok()).context("a value has no write time")?,
        );
        let ttl = ttl.and_then(|ttl| ttl.try_into().ok()).map(i32::from_be_bytes);
        anyhow::Ok(Stamp { timestamp, expires_at: ttl.map_or(i64::MAX, |ttl| now + i64::from(ttl)) })
    };
    let entries = match shape {
        Shape::Counter => {
            return Ok(vec![Cell {
                key: Bytes::new(),
                value,
                stamp: Stamp { expires_at: i64::MAX, timestamp: 0 },
            }]);
        }
        Shape::Whole | Shape::Field => {
            return Ok(vec![Cell {
                key: Bytes::new(),
                value,
                stamp: stamp(times.as_deref(), ttls.as_deref())?,
            }]);
        }
        Shape::Map => composite::entries(&value)?,
        Shape::Set | Shape::List => {
            composite::elements(&value)?.into_iter().map(|element| (&value[..0], element)).collect()
        }
    };
    // These are lists with an item for each element, which may be null.
    let [times, ttls] = [&times, &ttls].map(|list| {
        composite::fields(list.as_deref().and_then(|list| list.get(4..)).unwrap_or_default(), entries.len())
    });
    let (times, ttls) = (times?, ttls?);
    let cell = |(index, (key, element)): (usize, (&[u8], &[u8]))| {
        let [time, ttl] = [&times, &ttls].map(|list| list.get(index).copied().flatten());
        Ok(Cell { key: value.slice_ref(key), value: value.slice_ref(element), stamp: stamp(time, ttl)? })
    };
    entries.iter().copied().enumerate().map(cell).collect()
}
