//! The events that tell clients how the schema has changed.

use std::collections::BTreeMap;

use firn_protocol::event::{keyspace_change, table_change, type_change};
use firn_protocol::{SchemaChange, SchemaChangeType};

use super::{Keyspace, Schema, Table};

/// What a client that knew `old` must hear to know `new`.
pub fn schema_changes(old: &Schema, new: &Schema) -> Vec<SchemaChange> {
    let same_keyspace = |old: &Keyspace, new: &Keyspace| {
        old.replication == new.replication && old.durable_writes == new.durable_writes
    };
    let same_table = |old: &Table, new: &Table| {
        old.key.id == new.key.id
            && old.columns == new.columns
            && old.options == new.options
            && old.indexes == new.indexes
    };

    let keyspaces = differences(Some(&old.keyspaces), &new.keyspaces, |old, new| same_keyspace(old, new));
    let mut changes: Vec<_> = keyspaces.map(|(change, name)| keyspace_change(change, name)).collect();
    for (name, keyspace) in &new.keyspaces {
        let before = old.keyspaces.get(name);
        let types = differences(before.map(|before| &before.types), &keyspace.types, PartialEq::eq);
        changes.extend(types.map(|(change, changed)| type_change(change, name, changed)));
        let tables = differences(before.map(|before| &before.tables), &keyspace.tables, |old, new| {
            same_table(old, new)
        });
        changes.extend(tables.map(|(change, changed)| table_change(change, name, changed)));
    }
    changes
}

fn differences<'a, T>(
    old: Option<&'a BTreeMap<String, T>>,
    new: &'a BTreeMap<String, T>,
    same: impl Fn(&T, &T) -> bool,
) -> impl Iterator<Item = (SchemaChangeType, &'a String)> {
    let dropped = old.into_iter().flat_map(BTreeMap::keys).filter(|name| !new.contains_key(*name));
    let others = new.iter().filter_map(move |(name, item)| match old.and_then(|old| old.get(name)) {
        None => Some((SchemaChangeType::Created, name)),
        Some(before) => (!same(before, item)).then_some((SchemaChangeType::Updated, name)),
    });
    dropped.map(|name| (SchemaChangeType::Dropped, name)).chain(others)
}
