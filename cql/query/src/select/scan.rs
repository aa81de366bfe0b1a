//! Reads page after page until the client's page is full.

use bytes::Bytes;
use firn_model::{Cell, MemoryTable, Page, Partition, Place, Read, Row, Scope, Slice};
use firn_protocol::{Consistency, Outcome, Parameters, QueryResult};

use super::collect::{Collector, Flow};
use super::paging::foreign_state;
use super::{Grouping, Select};
use crate::expression::Context;
use crate::limits::Tombstones;
use crate::row::{RowView, visible};
use crate::schema::{Column, Table};
use crate::{Backend, Processor, Result, SystemRow, layout, require, system, write};

impl Select {
    pub async fn run<B: Backend>(
        &self,
        processor: &Processor<B>,
        context: &Context<'_>,
        parameters: &Parameters,
    ) -> Result<Outcome> {
        require!(
            parameters.consistency != Consistency::Any || self.table.is_atomic(),
            "consistency level ANY is only for writes"
        );
        let (table, backend) = (&*self.table, processor.backend());
        self.subscripts.iter().try_for_each(|subscript| subscript.check(context))?;
        self.outputs.iter().try_for_each(|output| output.check_arguments(context))?;
        let mut collector = Collector::new(self, context, parameters)?;
        let (mut scopes, mut slices) = self.extent(context)?;
        require!(
            self.sort_by.is_empty()
                || parameters.page_size.is_none()
                || scopes.is_empty() && matches!(self.grouping, Grouping::None),
            "ORDER BY with IN on the partition key cannot be paged: turn paging off for this query"
        );
        let mut after = collector.position().cloned();
        if let Some(after) = &after {
            let is_resumed =
                |scope: &Scope| !matches!(scope, Scope::Partition(key) if *key != after.partition);
            scopes.drain(..scopes.iter().position(is_resumed).ok_or_else(foreign_state)?);
        }

        let probe =
            if self.restrictions.names_partitions() { None } else { self.restrictions.probe(context)? };
        let computed = match self.is_system {
            true => Some(load(
                table,
                Box::pin(system::rows(table, &*processor.schema()?, backend)).await,
                context,
            )?),
            false => None,
        };

        let mut tombstones = Tombstones::default();
        for scope in scopes {
            if slices.is_empty()
                || probe.as_ref().is_some_and(|probe| probe.terms.is_empty())
                || collector.is_full()
            {
                break;
            }
            let (max_rows, max_bytes) = (collector.rows_wanted(), Read::DEFAULT_MAX_BYTES);
            let (reversed, now_seconds) = (self.reversed, context.now_seconds);
            let mut read = Read {
                table: table.key,
                scope,
                slices,
                reversed,
                probe: probe.clone(),
                after: after.take(),
                max_rows,
                max_bytes,
                now_seconds,
            };
            while !is_exhausted(&read) {
                let page = match &computed {
                    Some(computed) => computed.read(&read),
                    None if table.is_atomic() => backend.read_atomically(&read).await?,
                    None => backend.read(&read, parameters.consistency).await?,
                };
                tombstones.count(table, &page.partitions, now_seconds);
                tombstones.check(table, &processor.limits, parameters.consistency)?;
                if !self.consume(page, &mut read, &mut collector)? {
                    break;
                }
                // A cached page never waits, and a long scan must not hold up other requests.
                tokio::task::yield_now().await;
            }
            slices = read.slices;
        }

        let mut outcome = Outcome::from(QueryResult::Rows(collector.finish()?));
        outcome.warnings.extend(tombstones.warning(table, &processor.limits));
        if !matches!(self.grouping, Grouping::None) && !self.restrictions.names_partitions() {
            outcome.warnings.push("Aggregation query used without partition key".into());
        } else if !matches!(self.grouping, Grouping::None) && self.restrictions.has_partition_in() {
            outcome
                .warnings
                .push("Aggregation query used on multiple partition keys (IN restriction)".into());
        }
        Ok(outcome)
    }

    /// What to read. As in Cassandra, values are not checked once it is plain that no row can match.
    fn extent(&self, context: &Context) -> Result<(Vec<Scope>, Vec<Slice>)> {
        let (table, restrictions) = (&*self.table, &self.restrictions);
        let keys =
            restrictions.names_partitions().then(|| restrictions.partitions(table, context)).transpose()?;
        let slices = match &keys {
            Some(keys) if keys.is_empty() => Vec::new(),
            _ => restrictions.slices(table, context)?,
        };
        let scopes = match keys {
            Some(keys) if keys.is_empty() => Vec::new(),
            _ if slices.is_empty() && !self.reads_for_statics && !restrictions.has_open_range(context)? => {
                Vec::new()
            }
            Some(keys) => keys
                .iter()
                .map(|key| layout::partition_key(key).map(Scope::Partition))
                .collect::<Result<_>>()?,
            None => Vec::from_iter(
                Some(restrictions.token_range(context)?).filter(|range| !range.is_empty()).map(Scope::Tokens),
            ),
        };
        Ok((scopes, slices))
    }

    /// Hands a page's rows to the collector. If there is more to read, moves `read` on and says so.
    fn consume(&self, page: Page, read: &mut Read, collector: &mut Collector) -> Result<bool> {
        let (table, mut next) = (&*self.table, page.resume_after);
        let (mut used, mut skipped) = (0_u32, false);
        for partition in page.partitions {
            let partition = visible(table, partition, read.now_seconds);
            let goes_on =
                next.as_ref().is_some_and(|next| next.partition == partition.key && next.place != Place::End);
            let is_static_only = self.shows_static_only
                && partition.rows.is_empty()
                && !partition.head.static_row.is_empty()
                && !goes_on
                && !collector.is_in(&partition.key);
            for row in partition.rows.iter().map(Some).chain(is_static_only.then_some(None)) {
                used = used.saturating_add(1);
                match collector.accept(&RowView::new(table, &partition, row))? {
                    Flow::Continue => {}
                    Flow::Stop => return Ok(false),
                    Flow::SkipPartition => {
                        if goes_on {
                            (next, skipped) = (Some(partition.key.at(Place::End)), true);
                        }
                        break;
                    }
                }
            }
        }
        // Ask for less while the ends of wide partitions go unused, and for more while filters or
        // tombstones leave pages short.
        read.max_rows = if skipped { used.saturating_mul(2) } else { read.max_rows.saturating_mul(2) };
        if !collector.drops_rows() {
            read.max_rows = collector.rows_wanted();
        }
        read.after = next;
        Ok(read.after.is_some())
    }
}

fn is_exhausted(read: &Read) -> bool {
    matches!(read.scope, Scope::Partition(_))
        && read.after.as_ref().is_some_and(|after| after.place == Place::End)
}

/// Stores a system table's rows as any table's are, so that the same code can read them.
fn load(table: &Table, rows: Vec<SystemRow>, context: &Context) -> Result<MemoryTable> {
    let mut store = MemoryTable::default();
    let stamp = write::Stamp { timestamp: context.now_seconds * 1_000_000, expiry: None };
    for row in rows {
        let value =
            |column: &Column| row.iter().find(|field| field.0 == column.name).map(|field| field.1.clone());
        let values = |columns: &[Column]| columns.iter().filter_map(value).collect::<Vec<Bytes>>();
        let mut cells: Vec<Cell> = Vec::new();
        for column in table.columns.iter().filter(|column| !column.is_primary_key()) {
            value(column).map_or(Ok(()), |value| stamp.add(column, value, context, &mut cells))?;
        }
        let mut partition = Partition::new(layout::partition_key(&values(table.partition_key()))?);
        let clustering = layout::clustering(table.clustering(), &values(table.clustering()))?;
        partition.rows.push((clustering, Row::new(Some(stamp.liveness()), None, cells)));
        store.apply(partition);
    }
    Ok(store)
}
