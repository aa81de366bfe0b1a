//! The statement that creates each kind of element, laid out as Cassandra lays it out.

use firn_types::{CqlType, Order, UserType, quote_name};

use super::Element;
use crate::schema::{Column, ColumnKind, Index, Keyspace, KeyspaceKind, OptionMap, Table, TableOptions};

/// `with_internals` adds what a restore needs besides: the table's id and its dropped columns.
pub(super) fn create(element: Element, with_internals: bool) -> String {
    match element {
        Element::Keyspace(keyspace) if keyspace.kind == KeyspaceKind::Virtual => {
            let name = quote_name(&keyspace.name);
            reference_only(&format!("keyspace {name}"), &format!("VIRTUAL KEYSPACE {name};"))
        }
        Element::Keyspace(keyspace) => create_keyspace(keyspace),
        Element::Type(user_type) => create_type(user_type),
        Element::Table(table, KeyspaceKind::Virtual) => {
            let name = qualified(&table.keyspace, &table.name);
            let options = table_options(table, None, [("comment", string(&table.options.comment))]);
            let structure = format!("VIRTUAL TABLE {name} (\n{}\n) WITH {options};", definitions(table, &[]));
            reference_only(&format!("table {name}"), &structure)
        }
        Element::Table(table, _) => create_table(table, with_internals),
        Element::Index(table, index) => create_index(table, index),
    }
}

/// A comment, so that the output of `DESCRIBE FULL SCHEMA` is still a script.
fn reference_only(what: &str, structure: &str) -> String {
    format!("/*\nThe {what} is virtual: no statement creates it. It has this structure:\n{structure}\n*/")
}

fn qualified(keyspace: &str, name: &str) -> String {
    format!("{}.{}", quote_name(keyspace), quote_name(name))
}

fn string(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn double(value: f64) -> String {
    CqlType::Double.to_text(&value.to_be_bytes()).unwrap_or_else(|_| value.to_string())
}

fn map<'a>(entries: impl IntoIterator<Item = (&'a String, &'a String)>) -> String {
    let entries = entries.into_iter().map(|(key, value)| format!("{}: {}", string(key), string(value)));
    format!("{{{}}}", join(entries, ", "))
}

fn join(parts: impl Iterator<Item = impl Into<String>>, separator: &str) -> String {
    parts.map(Into::into).collect::<Vec<String>>().join(separator)
}

fn create_keyspace(keyspace: &Keyspace) -> String {
    let mut replication: OptionMap = keyspace.replication.clone();
    let class = replication.remove("class").unwrap_or_default();
    let class = (&"class".to_owned(), &class.trim_start_matches("org.apache.cassandra.locator.").to_owned());
    format!(
        "CREATE KEYSPACE {} WITH replication = {}  AND durable_writes = {};",
        quote_name(&keyspace.name),
        map([class].into_iter().chain(&replication)),
        keyspace.durable_writes
    )
}

fn create_type(user_type: &UserType) -> String {
    let fields =
        user_type.fields.iter().map(|field| format!("    {} {}", quote_name(&field.name), field.cql_type));
    format!("CREATE TYPE {} (\n{}\n);", qualified(&user_type.keyspace, &user_type.name), join(fields, ",\n"))
}

fn create_table(table: &Table, with_internals: bool) -> String {
    let name = qualified(&table.keyspace, &table.name);
    let dropped: Vec<_> = table.last_dropped_columns().filter(|_| with_internals).collect();
    let dropped_columns: Vec<_> = dropped.iter().map(|dropped| &dropped.column).collect();
    let options =
        table_options(table, with_internals.then(|| format!("ID = {}", table.id())), options(&table.options));
    let mut text =
        format!("CREATE TABLE {name} (\n{}\n) WITH {options};", definitions(table, &dropped_columns));
    for dropped in dropped {
        let column = quote_name(&dropped.column.name);
        text += &format!("\nALTER TABLE {name} DROP {column} USING TIMESTAMP {};", dropped.dropped_at_micros);
        if let Some(added_again) = table.find(&dropped.column.name) {
            text += &format!("\nALTER TABLE {name} ADD {};", definition(added_again));
        }
    }
    text
}

fn create_index(table: &Table, index: &Index) -> String {
    let mut options = index.options.clone();
    let (target, class) = (options.remove("target").unwrap_or_default(), options.remove("class_name"));
    let (name, table) = (quote_name(&index.name), qualified(&table.keyspace, &table.name));
    let with = if options.is_empty() { String::new() } else { format!(" WITH OPTIONS = {}", map(&options)) };
    match class {
        Some(class) => {
            format!("CREATE CUSTOM INDEX {name} ON {table} ({target}) USING {}{with};", string(&class))
        }
        None => format!("CREATE INDEX {name} ON {table} ({target});"),
    }
}

fn definition(column: &Column) -> String {
    let suffix = if column.kind == ColumnKind::Static { " static" } else { "" };
    format!("{} {}{suffix}", quote_name(&column.name), column.cql_type)
}

/// The lines between the parentheses. A dropped column takes the place of one added with its name.
fn definitions(table: &Table, dropped: &[&Column]) -> String {
    let mut current: Vec<_> = table.columns.iter().collect();
    current.retain(|column| dropped.iter().all(|dropped| dropped.name != column.name));
    current.sort_by_key(|column| (column.kind, column.cql_type.is_multi_cell()));
    let mut lines: Vec<String> = current.iter().chain(dropped).map(|column| definition(column)).collect();
    let names = |columns: &[Column]| join(columns.iter().map(|column| quote_name(&column.name)), ", ");
    match (table.partition_key(), table.clustering()) {
        ([_], []) => lines[0] += " PRIMARY KEY",
        (partition, []) => lines.push(format!("PRIMARY KEY (({}))", names(partition))),
        (one @ [_], clustering) => lines.push(format!("PRIMARY KEY ({}, {})", names(one), names(clustering))),
        (partition, clustering) => {
            lines.push(format!("PRIMARY KEY (({}), {})", names(partition), names(clustering)))
        }
    }
    join(lines.iter().map(|line| format!("    {line}")), ",\n")
}

/// What follows `WITH`.
fn table_options(
    table: &Table,
    id: Option<String>,
    options: impl IntoIterator<Item = (&'static str, String)>,
) -> String {
    let order = table.clustering().iter().map(|column| {
        format!(
            "{} {}",
            quote_name(&column.name),
            if column.order == Order::Descending { "DESC" } else { "ASC" }
        )
    });
    let order =
        (!table.clustering().is_empty()).then(|| format!("CLUSTERING ORDER BY ({})", join(order, ", ")));
    let options = options.into_iter().map(|(name, value)| format!("{name} = {value}"));
    join(id.into_iter().chain(order).chain(options), "\n    AND ")
}

fn options(options: &TableOptions) -> Vec<(&'static str, String)> {
    let mut list = vec![
        ("additional_write_policy", string(&options.additional_write_policy)),
        ("allow_auto_snapshot", options.allow_auto_snapshot.to_string()),
        ("bloom_filter_fp_chance", double(options.bloom_filter_fp_chance)),
        ("caching", map(&options.caching)),
        ("cdc", options.cdc.to_string()),
        ("comment", string(&options.comment)),
        ("compaction", map(&options.compaction)),
        ("compression", map(&options.compression)),
        ("memtable", string(&options.memtable)),
        ("crc_check_chance", double(options.crc_check_chance)),
        ("default_time_to_live", options.default_time_to_live.to_string()),
        ("extensions", "{}".to_owned()),
        ("gc_grace_seconds", options.gc_grace_seconds.to_string()),
        ("incremental_backups", options.incremental_backups.to_string()),
        ("max_index_interval", options.max_index_interval.to_string()),
        ("memtable_flush_period_in_ms", options.memtable_flush_period_in_ms.to_string()),
        ("min_index_interval", options.min_index_interval.to_string()),
        ("read_repair", string(&options.read_repair)),
        ("speculative_retry", string(&options.speculative_retry)),
    ];
    list.extend(options.atomic.as_ref().map(|atomic| ("atomic", map(atomic))));
    list.extend(options.tiering.as_ref().map(|tiering| ("tiering", map(tiering))));
    list
}
