//! The system tables: what drivers read to learn the ring and the schema.
//!
//! They have Cassandra 5.0's names, columns and types. Nothing is stored: the node that is asked
//! computes a table's rows, and `SELECT` then filters, orders and pages them like any others.

mod auth;
mod estimates;
mod nodes;
mod row;
mod schema;

pub use self::row::Row as ViewRow;
use crate::schema::{Keyspace, KeyspaceKind, Schema, Table};
use crate::{Backend, SystemRow};

/// The version of CQL that Cassandra 5.0 speaks.
pub const CQL_VERSION: &str = "3.4.7";

/// The one system keyspace that is stored and replicated like a user's. The first trace creates it.
pub const TRACES_KEYSPACE: &str = "system_traces";

pub(crate) fn keyspaces() -> Vec<Keyspace> {
    let keyspace = |name, kind, tables: &str| {
        Keyspace::built_in(name, kind, &tables.split_terminator(";\n").collect::<Vec<_>>())
    };
    vec![
        keyspace("system", KeyspaceKind::System, include_str!("system.cql")),
        keyspace("system_auth", KeyspaceKind::System, include_str!("system_auth.cql")),
        keyspace("system_views", KeyspaceKind::Virtual, include_str!("system_views.cql")),
        keyspace("system_schema", KeyspaceKind::System, include_str!("system_schema.cql")),
        keyspace("system_virtual_schema", KeyspaceKind::Virtual, include_str!("system_virtual_schema.cql")),
    ]
}

pub(crate) async fn rows(table: &Table, schema: &Schema, backend: &impl Backend) -> Vec<SystemRow> {
    let rows = match table.keyspace.as_str() {
        "system_views" => backend.view(&table.name).await,
        "system_auth" => auth::rows(&table.name, &schema.roles),
        _ => for_drivers(table, schema, backend),
    };
    rows.into_iter().map(|row| row.0).collect()
}

fn for_drivers(table: &Table, schema: &Schema, backend: &impl Backend) -> Vec<ViewRow> {
    let topology = &backend.topology();
    let keyspaces = |is_virtual: bool| {
        let all = schema.keyspaces.values().map(|keyspace| &**keyspace);
        all.filter(move |keyspace| (keyspace.kind == KeyspaceKind::Virtual) == is_virtual)
    };
    let tables = |is_virtual| keyspaces(is_virtual).flat_map(|keyspace| keyspace.tables.values());
    // A node without tokens serves no requests yet, and drivers complain of a peer that has none.
    let peers = || topology.peers.iter().filter(|peer| !peer.tokens.is_empty());
    match (table.keyspace.as_str(), table.name.as_str()) {
        ("system", "local") => vec![nodes::local(topology)],
        ("system", "peers") => peers().map(nodes::peer).collect(),
        ("system", "peers_v2") => peers().map(nodes::peer_with_ports).collect(),
        ("system", "size_estimates") => estimates::primary_ranges(schema, topology, backend),
        ("system", "table_estimates") => estimates::by_range_type(schema, topology, backend),
        ("system", "IndexInfo") => tables(false).flat_map(|table| schema::built_indexes(table)).collect(),
        ("system_schema", "indexes") => tables(false).flat_map(|table| schema::indexes(table)).collect(),
        ("system_schema", "keyspaces") => keyspaces(false).map(schema::keyspace).collect(),
        ("system_schema", "types") => keyspaces(false).flat_map(schema::types).collect(),
        ("system_schema", "tables") => tables(false).map(|table| schema::table(table)).collect(),
        ("system_schema", "columns") => tables(false).flat_map(|table| schema::columns(table)).collect(),
        ("system_schema", "dropped_columns") => {
            tables(false).flat_map(|table| schema::dropped_columns(table)).collect()
        }
        ("system_virtual_schema", "keyspaces") => keyspaces(true).map(schema::virtual_keyspace).collect(),
        ("system_virtual_schema", "tables") => {
            tables(true).map(|table| schema::virtual_table(table)).collect()
        }
        ("system_virtual_schema", "columns") => {
            tables(true).flat_map(|table| schema::columns(table)).collect()
        }
        // The other tables list things that cannot be created: views, functions, triggers and masks.
        _ => Vec::new(),
    }
}
