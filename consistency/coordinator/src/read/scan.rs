//! Reads of a token range, which walk the ring's ranges in order until a page is full.

use firn_model::{Page, Partition, Place, Read, Row, Scope, Token, TokenRange, Value};

use super::{Patience, RangeReader};
use crate::route::Route;
use crate::{Coordinator, Level, Result};

impl Coordinator {
    pub(super) async fn scan(
        &self,
        reader: &impl RangeReader,
        read: &Read,
        mut left: TokenRange,
        level: Level,
    ) -> Result<Page> {
        let patience = Patience::new(self.settings.range_request_timeout);
        if let Some(after) = &read.after {
            left = left.intersect(&TokenRange::spanning(after.partition.token, Token::MAX));
        }
        let (mut part, mut page) = (read.clone(), Page::default());
        while !left.is_empty() {
            let metadata = self.cluster.metadata();
            let first = Token(left.start.0 + 1);
            let route = self.route_read(&metadata, read.table, first, level)?;
            let tokens = TokenRange::new(left.start, left.end.min(same_replicas_until(&route, first)));
            (part.table, part.scope) = (route.table, Scope::Tokens(tokens));
            let found = match reader.attempt_read(&part, &route, patience).await {
                Ok(found) => found,
                Err(setback) => {
                    self.recover(setback, patience.deadline).await?;
                    continue;
                }
            };
            (left.start, part.after) = (tokens.end, None);
            if found.resume_after.is_none() && !left.is_empty() {
                found.partitions.iter().for_each(|partition| spend(&mut part, partition));
            }
            let is_full = !found.partitions.is_empty() && (part.max_rows == 0 || part.max_bytes == 0);
            page.partitions.extend(found.partitions);
            let last = page.partitions.last().filter(|_| is_full);
            page.resume_after = found.resume_after.or(last.map(|last| last.key.at(Place::End)));
            if page.resume_after.is_some() {
                break;
            }
        }
        Ok(page)
    }
}

/// The end of the run of ranges, from the one that holds `first`, that have the same replicas.
fn same_replicas_until(route: &Route, first: Token) -> Token {
    let Route { metadata, keyspace, placement, .. } = route;
    let (ranges, start) = (metadata.ring.ranges(), metadata.ring.index_of(first));
    let same = |index: &usize| {
        let other = keyspace.placement(*index);
        placement.next().or(other.next()).is_none()
            && other.replicas().iter().all(|node| placement.replicas().contains(node))
    };
    ranges[(start..ranges.len()).take_while(same).last().unwrap_or(start)].end
}

/// Takes a partition's live rows and rough size off what the page may still hold.
fn spend(read: &mut Read, partition: &Partition) {
    const CELL_OVERHEAD_BYTES: usize = 16;
    let size = |row: &Row| -> usize {
        let values = row.cells().iter().map(|cell| match &cell.value {
            Value::Live { bytes, .. } => bytes.len() + CELL_OVERHEAD_BYTES,
            _ => CELL_OVERHEAD_BYTES,
        });
        values.sum()
    };
    let rows = partition.rows.iter().filter(|(_, row)| row.is_live(read.now_seconds)).count();
    let sizes = partition.rows.iter().map(|(clustering, row)| clustering.len() + size(row));
    let row_bytes: usize = sizes.map(|size| size.max(Read::MIN_ROW_BYTES)).sum();
    let bytes = partition.key.bytes.len() + size(&partition.head.static_row) + row_bytes;
    read.max_rows = read.max_rows.saturating_sub(rows as u32);
    read.max_bytes = read.max_bytes.saturating_sub(bytes as u32);
}
