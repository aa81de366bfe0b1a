//! Statements about tables.

use std::collections::BTreeSet;
use std::sync::Arc;

use firn_model::{ColumnId, TableId, TableKey};
use firn_protocol::{Error, ErrorKind, SchemaChangeType};
use firn_syntax::{ColumnDefinition, CreateTable, QualifiedName, TableChange};
use firn_types::{CqlType, Order};
use uuid::Uuid;

use super::type_name::check_size;
use super::{Change, Definer, absent, atomic, name_fault, options, present, properties, resolve_type};
use crate::expression::is_assignable;
use crate::schema::{Column, ColumnKind, DroppedColumn, Keyspace, Table, TableOptions};
use crate::{Result, invalid, require};

const NO_MASKS: &str = "masked columns are not supported; call a mask function in the SELECT instead";
const NO_COMPACT_STORAGE: &str = "COMPACT STORAGE is not supported";

impl Definer<'_> {
    pub(super) fn create_table(&self, statement: &CreateTable) -> Result<Option<Change>> {
        let (name, mut keyspace) = (&statement.name.name, self.existing_home_of(&statement.name)?);
        if keyspace.tables.contains_key(name) {
            return present(&keyspace.name, name, statement.if_not_exists);
        }
        let id = match statement.properties.iter().find(|property| property.name == "id") {
            Some(property) => {
                properties::text(property)?.parse().map_err(|_| Error::config("a table's id is a UUID"))?
            }
            None => self.clock.random_uuid(),
        };
        let mut tables = self.schema.keyspaces.values().flat_map(|keyspace| keyspace.tables.values());
        if let Some(other) = tables.find(|table| table.id() == id) {
            let kind =
                ErrorKind::AlreadyExists { keyspace: other.keyspace.clone(), table: other.name.clone() };
            return Err(Error::new(kind, format!("table {other} already has the id {id}")));
        }
        let table = define(&keyspace, statement, id)?;
        atomic::check_placement(&table, &keyspace, self.topology)?;
        keyspace.tables.insert(name.clone(), table.into());
        Change::of_table(&keyspace, SchemaChangeType::Created, name)
    }

    pub(super) fn alter_table(
        &self,
        name: &QualifiedName,
        if_exists: bool,
        change: &TableChange,
    ) -> Result<Option<Change>> {
        let Some(mut keyspace) =
            self.home_of(name)?.filter(|keyspace| keyspace.tables.contains_key(&name.name))
        else {
            return absent("table", name, if_exists);
        };
        let mut table = Table::clone(&keyspace.tables[&name.name]);
        match change {
            TableChange::Add { if_not_exists, columns } => {
                for definition in columns {
                    match table.find(&definition.name) {
                        Some(column) => {
                            require!(*if_not_exists, "table {table} already has a column {}", column.name)
                        }
                        None => add_column(&mut table, column(definition, &keyspace)?)?,
                    }
                }
            }
            TableChange::Drop { if_exists, columns, timestamp } => {
                for name in BTreeSet::from_iter(columns) {
                    if !*if_exists || table.find(name).is_some() {
                        drop_column(
                            &mut table,
                            name,
                            timestamp.unwrap_or_else(|| self.clock.unique_micros()),
                            timestamp.is_some(),
                        )?;
                    }
                }
            }
            TableChange::Rename { if_exists, columns } => {
                for (old, new) in columns {
                    if !*if_exists || table.find(old).is_some() {
                        require!(
                            table.column(old)?.is_primary_key(),
                            "only primary key columns can be renamed, not {old}"
                        );
                        check_unindexed(&table, old)?;
                        require!(table.find(new).is_none(), "table {table} already has a column {new}");
                        table
                            .columns
                            .iter_mut()
                            .filter(|column| column.name == *old)
                            .for_each(|column| column.name = new.clone());
                    }
                }
            }
            TableChange::With(properties) if properties.iter().any(|property| property.name == "id") => {
                return Err(Error::config("a table's id cannot be changed"));
            }
            TableChange::With(properties) => options::apply(&mut table.options, properties)?,
            TableChange::Retype { .. } => return Err(invalid!("the type of a column cannot be changed")),
            TableChange::Mask { .. } => return Err(Error::invalid(NO_MASKS)),
            TableChange::DropCompactStorage => return Err(Error::invalid(NO_COMPACT_STORAGE)),
        }
        atomic::check_alteration(&keyspace.tables[&name.name], &table)?;
        keyspace.tables.insert(name.name.clone(), table.into());
        Change::of_table(&keyspace, SchemaChangeType::Updated, &name.name)
    }

    pub(super) fn drop_table(&self, name: &QualifiedName, if_exists: bool) -> Result<Option<Change>> {
        let Some(mut keyspace) =
            self.home_of(name)?.filter(|keyspace| keyspace.tables.contains_key(&name.name))
        else {
            return absent("table", name, if_exists);
        };
        keyspace.tables.remove(&name.name);
        Change::of_table(&keyspace, SchemaChangeType::Dropped, &name.name)
    }
}

pub(super) fn define(keyspace: &Keyspace, statement: &CreateTable, id: Uuid) -> Result<Table> {
    let name = &statement.name.name;
    name_fault("table", name, 222).map_or(Ok(()), |fault| Err(Error::config(fault)))?;
    require!(!statement.compact_storage, "{NO_COMPACT_STORAGE}");
    let mut options = TableOptions::default();
    options::apply(&mut options, statement.properties.iter().filter(|property| property.name != "id"))?;

    let is_leveled =
        options.compaction.get("class").is_some_and(|class| class.ends_with(".LeveledCompactionStrategy"));
    if is_leveled && statement.properties.iter().all(|property| property.name != "bloom_filter_fp_chance") {
        options.bloom_filter_fp_chance = 0.1;
    }

    let mut columns = statement
        .columns
        .iter()
        .map(|definition| column(definition, keyspace))
        .collect::<Result<Vec<_>>>()?;
    let [key] = &statement.primary_keys[..] else {
        return Err(invalid!(
            "table {name} needs exactly one PRIMARY KEY, not {}",
            statement.primary_keys.len()
        ));
    };
    for (kind, names) in
        [(ColumnKind::PartitionKey, &key.partition), (ColumnKind::Clustering, &key.clustering)]
    {
        for (position, name) in names.iter().enumerate() {
            let column = columns.iter_mut().find(|column| column.name == *name);
            let column =
                column.ok_or_else(|| invalid!("the PRIMARY KEY names {name}, which is not a column"))?;
            require!(!column.is_primary_key(), "the PRIMARY KEY names {name} twice");
            require!(column.kind != ColumnKind::Static, "static column {name} cannot be in the PRIMARY KEY");
            let cql_type = &column.cql_type;
            require!(
                !cql_type.is_multi_cell(),
                "{name} is in the primary key, so its type must be frozen<{cql_type}>"
            );
            require!(*cql_type != CqlType::Counter, "counter {name} cannot be in the primary key");
            let has_duration = cql_type.any(&|part| *part == CqlType::Duration);
            require!(!has_duration, "{name} cannot be in the primary key: durations have no order");
            (column.kind, column.position) = (kind, position);
        }
    }
    sort(&mut columns);
    columns.iter_mut().zip(0..).for_each(|(column, id)| column.id = ColumnId(id));

    for (position, (name, descending)) in statement.clustering_order.iter().enumerate() {
        require!(
            key.clustering.get(position) == Some(name),
            "CLUSTERING ORDER BY must list the clustering columns ({}) in order, and has {name} out of place",
            key.clustering.join(", ")
        );
        columns[key.partition.len() + position].order =
            if *descending { Order::Descending } else { Order::Ascending };
    }
    let counters = columns.iter().filter(|column| column.cql_type == CqlType::Counter).count();
    let others = columns.iter().filter(|column| !column.is_primary_key()).count();
    require!(
        counters == 0 || counters >= others,
        "a table with a counter can have only counters outside its primary key"
    );

    let key = TableKey { id: TableId::new(id), generation: 0 };
    Ok(Table {
        keyspace: keyspace.name.clone(),
        name: name.clone(),
        key,
        columns,
        dropped_columns: Vec::new(),
        indexes: Vec::new(),
        next_index_id: 0,
        options,
    })
}

/// A static or regular column, with no id yet.
fn column(definition: &ColumnDefinition, keyspace: &Keyspace) -> Result<Column> {
    require!(definition.mask.is_none(), "{NO_MASKS}");
    let (name, cql_type) = (definition.name.clone(), resolve_type(&definition.type_name, keyspace)?);
    let nests_cells = cql_type.is_multi_cell() && cql_type.children().into_iter().any(CqlType::is_multi_cell);
    require!(
        !nests_cells,
        "column {name} must be frozen, because type {cql_type} has a collection that is not"
    );
    Ok(Column {
        id: ColumnId(0),
        name,
        cql_type,
        kind: if definition.is_static { ColumnKind::Static } else { ColumnKind::Regular },
        position: 0,
        order: Order::Ascending,
    })
}

fn sort(columns: &mut [Column]) {
    columns.sort_by(|left, right| {
        (left.kind, left.position, &left.name).cmp(&(right.kind, right.position, &right.name))
    });
}

fn add_column(table: &mut Table, mut column: Column) -> Result<()> {
    let name = &column.name;
    let dropped = || table.dropped_columns.iter().map(|dropped| &dropped.column);
    let last_drop = table.dropped_columns.iter().rfind(|dropped| dropped.column.name == *name);
    if let Some(DroppedColumn { column: old, .. }) = last_drop {
        let (old_type, new_type) = (&old.cql_type, &column.cql_type);
        require!(
            can_come_back(old_type, new_type),
            "column {name} was dropped with type {old_type}, and cannot come back as {new_type}"
        );
        require!(
            old.kind == column.kind,
            "column {name} was dropped, and must be static again if and only if it was"
        );
        require!(!table.is_counter(), "counter {name} was dropped, and cannot come back");
    }
    if table.is_counter() != (column.cql_type == CqlType::Counter) {
        let rule = if table.is_counter() { "takes only counters" } else { "was created without counters" };
        return Err(Error::config(format!("cannot add column {name}: table {table} {rule}")));
    }
    let unused = table.columns.iter().chain(dropped()).map(|column| column.id.0 + 1).max().unwrap_or(0);
    column.id = last_drop
        .filter(|dropped| dropped.keeps_later_values)
        .map_or(ColumnId(unused), |dropped| dropped.column.id);
    table.columns.push(column);
    sort(&mut table.columns);
    Ok(())
}

/// Whether the cells of a dropped column, whose user types have become tuples, can be read as `new`.
fn can_come_back(old: &CqlType, new: &CqlType) -> bool {
    use CqlType::*;
    let sorts_alike = |old: &CqlType, new: &CqlType| {
        *old == without_user_types(new) || matches!((old, new), (Ascii, Text) | (Ascii | Text, Blob))
    };
    old.is_multi_cell() == new.is_multi_cell()
        && match (old, new) {
            (List { element: old, .. }, List { element: new, .. }) => can_come_back(old, new),
            (Set { element: old, .. }, Set { element: new, .. }) => sorts_alike(old, new),
            (Map { key, value, .. }, Map { key: new_key, value: new_value, .. }) => {
                sorts_alike(key, new_key) && can_come_back(value, new_value)
            }
            _ => !old.is_collection() && is_assignable(old, new) && old.fixed_length() == new.fixed_length(),
        }
}

fn drop_column(
    table: &mut Table,
    name: &str,
    dropped_at_micros: i64,
    keeps_later_values: bool,
) -> Result<()> {
    let mut column = table.column(name)?.clone();
    require!(!column.is_primary_key(), "cannot drop {name}: it is in the primary key");
    check_unindexed(table, name)?;
    let unfrozen = matches!(column.cql_type, CqlType::User { frozen: false, .. });
    require!(!unfrozen, "cannot drop {name}: it has a user type that is not frozen");
    column.cql_type = without_user_types(&column.cql_type);
    table.columns.retain(|column| column.name != name);
    table.dropped_columns.retain(|earlier| earlier.column.id != column.id);
    table.dropped_columns.push(DroppedColumn { column, dropped_at_micros, keeps_later_values });
    Ok(())
}

fn check_unindexed(table: &Table, name: &str) -> Result<()> {
    let index = table.indexes_on(table.column(name)?).next();
    index.map_or(Ok(()), |index| Err(invalid!("index {} is on column {name}; drop that first", index.name)))
}

fn without_user_types(cql_type: &CqlType) -> CqlType {
    let inner = |inner: &CqlType| Arc::new(without_user_types(inner));
    match cql_type {
        CqlType::List { element, frozen } => CqlType::List { element: inner(element), frozen: *frozen },
        CqlType::Set { element, frozen } => CqlType::Set { element: inner(element), frozen: *frozen },
        CqlType::Map { key, value, frozen } => {
            CqlType::Map { key: inner(key), value: inner(value), frozen: *frozen }
        }
        CqlType::Vector { element, dimension } => {
            CqlType::Vector { element: inner(element), dimension: *dimension }
        }
        CqlType::Tuple(_) | CqlType::User { .. } => CqlType::Tuple(
            cql_type.children().into_iter().map(|field| without_user_types(field).frozen()).collect(),
        ),
        scalar => scalar.clone(),
    }
}

/// What holds of every table, whichever statement shaped it or its user types.
pub(super) fn check(table: &Table) -> Result<()> {
    let mut names = BTreeSet::new();
    for Column { name, cql_type, .. } in &table.columns {
        require!(names.insert(name), "table {table} cannot have two columns called {name}");
        check_size(cql_type)?;
    }
    let has_rows = !table.clustering().is_empty();
    require!(has_rows || !table.has_static_columns(), "static columns need a table with clustering columns");
    require!(
        !table.is_counter() || table.options.default_time_to_live == 0,
        "a counter table cannot have a default_time_to_live"
    );
    atomic::check(table)?;
    check_names(names)
}

/// The native protocol gives a name's length 16 bits.
pub(super) fn check_names<'a>(names: impl IntoIterator<Item = &'a String>) -> Result<()> {
    let fits = |name: &String| (1..=usize::from(u16::MAX)).contains(&name.len());
    require!(names.into_iter().all(fits), "a name has 1 to 65535 bytes");
    Ok(())
}
