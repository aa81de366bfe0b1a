//! `system.size_estimates` and `system.table_estimates`, by which bulk readers split their scans.
//!
//! A node reports on the ranges that end at its own tokens, so together the nodes cover the ring once.

use std::collections::BTreeSet;

use firn_model::{Token, TokenRange};

use super::row::Row;
use super::schema::of_table;
use crate::schema::{KeyspaceKind, Schema};
use crate::{Backend, NodeInfo, Topology};

pub(super) fn primary_ranges(schema: &Schema, topology: &Topology, backend: &impl Backend) -> Vec<Row> {
    rows(schema, &own_ranges(&topology.local, topology.nodes()), backend)
}

/// `local_primary` ranges are those of a ring of this datacenter alone.
pub(super) fn by_range_type(schema: &Schema, topology: &Topology, backend: &impl Backend) -> Vec<Row> {
    let neighbours = topology.nodes().filter(|node| node.datacenter == topology.local.datacenter);
    let local = rows(schema, &own_ranges(&topology.local, neighbours), backend);
    let typed = |rows: Vec<Row>, name| rows.into_iter().map(move |row| row.text("range_type", name));
    typed(primary_ranges(schema, topology, backend), "primary").chain(typed(local, "local_primary")).collect()
}

fn own_ranges<'a>(local: &NodeInfo, nodes: impl Iterator<Item = &'a NodeInfo>) -> Vec<TokenRange> {
    let ring: BTreeSet<Token> = nodes.flat_map(|node| node.tokens.iter().copied()).collect();
    let mut ranges = Vec::new();
    for &end in &local.tokens {
        let start = ring.range(..end).next_back();
        ranges.push(TokenRange::new(start.copied().unwrap_or(Token::MIN), end));
        if start.is_none() {
            ranges.extend(ring.last().map(|&last| TokenRange::new(last, Token::MAX)));
        }
    }
    ranges.retain(|range| !range.is_empty());
    ranges
}

fn rows(schema: &Schema, ranges: &[TokenRange], backend: &impl Backend) -> Vec<Row> {
    let keyspaces = schema.keyspaces.values().filter(|keyspace| keyspace.kind == KeyspaceKind::User);
    let mut rows = Vec::new();
    for table in keyspaces.flat_map(|keyspace| keyspace.tables.values()) {
        rows.extend(ranges.iter().map(|&range| {
            let (partitions, bytes) = backend.estimate_size(table.key, range);
            // Cassandra writes the end of the ring as its start.
            let end = if range.end == Token::MAX { Token::MIN } else { range.end };
            of_table(table)
                .text("range_start", &range.start.0.to_string())
                .text("range_end", &end.0.to_string())
                .bigint("partitions_count", partitions as i64)
                .bigint("mean_partition_size", bytes.checked_div(partitions).unwrap_or(0) as i64)
        }));
    }
    rows
}
