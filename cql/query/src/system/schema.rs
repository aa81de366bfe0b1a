//! The rows of `system_schema` and `system_virtual_schema`.

use firn_types::Order;

use super::row::Row;
use crate::schema::{Column, ColumnKind, Keyspace, OptionMap, Table};

pub(super) fn virtual_keyspace(keyspace: &Keyspace) -> Row {
    Row::default().text("keyspace_name", &keyspace.name)
}

pub(super) fn keyspace(keyspace: &Keyspace) -> Row {
    virtual_keyspace(keyspace)
        .boolean("durable_writes", keyspace.durable_writes)
        .map("replication", &keyspace.replication)
}

pub(super) fn types(keyspace: &Keyspace) -> impl Iterator<Item = Row> {
    keyspace.types.values().map(|user_type| {
        virtual_keyspace(keyspace)
            .text("type_name", &user_type.name)
            .list("field_names", user_type.fields.iter().map(|field| field.name.clone()))
            .list("field_types", user_type.fields.iter().map(|field| field.cql_type.to_string()))
    })
}

pub(super) fn of_table(table: &Table) -> Row {
    Row::default().text("keyspace_name", &table.keyspace).text("table_name", &table.name)
}

pub(super) fn virtual_table(table: &Table) -> Row {
    of_table(table).text("comment", &table.options.comment)
}

/// As in Cassandra, its newest options are null while they have their defaults.
pub(super) fn table(table: &Table) -> Row {
    let options = &table.options;
    let flags = ["compound"].into_iter().chain(table.is_counter().then_some("counter"));
    virtual_table(table)
        .text("additional_write_policy", &options.additional_write_policy)
        .when(!options.allow_auto_snapshot, |row| row.boolean("allow_auto_snapshot", false))
        .double("bloom_filter_fp_chance", options.bloom_filter_fp_chance)
        .map("caching", &options.caching)
        .when(options.cdc, |row| row.boolean("cdc", true))
        .map("compaction", &options.compaction)
        .map("compression", &options.compression)
        .double("crc_check_chance", options.crc_check_chance)
        .double("dclocal_read_repair_chance", 0.0)
        .int("default_time_to_live", options.default_time_to_live)
        .map("extensions", &OptionMap::new())
        .set("flags", flags.map(String::from))
        .int("gc_grace_seconds", options.gc_grace_seconds)
        .uuid("id", table.id())
        .when(!options.incremental_backups, |row| row.boolean("incremental_backups", false))
        .int("max_index_interval", options.max_index_interval)
        .when(options.memtable != "default", |row| row.text("memtable", &options.memtable))
        .int("memtable_flush_period_in_ms", options.memtable_flush_period_in_ms)
        .int("min_index_interval", options.min_index_interval)
        .text("read_repair", &options.read_repair)
        .double("read_repair_chance", 0.0)
        .text("speculative_retry", &options.speculative_retry)
}

pub(super) fn indexes(table: &Table) -> impl Iterator<Item = Row> {
    table.indexes.iter().map(|index| {
        of_table(table)
            .text("index_name", &index.name)
            .text("kind", index.kind())
            .map("options", &index.options)
    })
}

/// An index answers from the moment that it exists. In this table `table_name` is the keyspace's name.
pub(super) fn built_indexes(table: &Table) -> impl Iterator<Item = Row> {
    table
        .indexes
        .iter()
        .map(|index| Row::default().text("table_name", &table.keyspace).text("index_name", &index.name))
}

fn of_column(table: &Table, column: &Column) -> Row {
    let kind = match column.kind {
        ColumnKind::PartitionKey => "partition_key",
        ColumnKind::Clustering => "clustering",
        ColumnKind::Static => "static",
        ColumnKind::Regular => "regular",
    };
    of_table(table)
        .text("column_name", &column.name)
        .text("kind", kind)
        .text("type", &column.cql_type.to_string())
}

pub(super) fn columns(table: &Table) -> impl Iterator<Item = Row> {
    table.columns.iter().map(|column| {
        let order = match (column.kind, column.order) {
            (ColumnKind::Clustering, Order::Ascending) => "asc",
            (ColumnKind::Clustering, Order::Descending) => "desc",
            _ => "none",
        };
        of_column(table, column)
            .text("clustering_order", order)
            .bytes("column_name_bytes", &column.name)
            .int("position", if column.is_primary_key() { column.position as i32 } else { -1 })
    })
}

pub(super) fn dropped_columns(table: &Table) -> impl Iterator<Item = Row> {
    table.last_dropped_columns().map(|dropped| {
        of_column(table, &dropped.column).bigint("dropped_time", dropped.dropped_at_micros / 1000)
    })
}

impl Table {
    /// For each name that was dropped, its last drop, by name.
    pub(crate) fn last_dropped_columns(&self) -> impl Iterator<Item = &crate::schema::DroppedColumn> {
        let by_name = self.dropped_columns.iter().map(|dropped| (&dropped.column.name, dropped));
        by_name.collect::<std::collections::BTreeMap<_, _>>().into_values()
    }
}
