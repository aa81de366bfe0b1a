//! A keyspace as the cluster's metadata holds it.
//!
//! The descriptor's `definition` is one byte of version, then JSON. A later version of Firn may add
//! fields that have defaults; any other change needs a new version.

use std::collections::BTreeMap;
use std::sync::Arc;

use firn_model::{ColumnId, KeyspaceDescriptor, Replication, TableDescriptor};
use firn_protocol::Error;
use firn_types::{CqlType, Field, Order, UserType};
use serde::{Deserialize, Serialize};

use super::{
    Column, ColumnKind, DroppedColumn, Index, Keyspace, KeyspaceKind, OptionMap, Table, TableOptions,
};
use crate::Result;

const VERSION: u8 = 1;

#[derive(Serialize, Deserialize)]
struct StoredKeyspace {
    replication: OptionMap,
    durable_writes: bool,
    types: BTreeMap<String, Vec<(String, StoredType)>>,
    tables: BTreeMap<String, StoredTable>,
}

#[derive(Serialize, Deserialize)]
struct StoredTable {
    columns: Vec<StoredColumn>,
    /// Each with the time of its drop.
    dropped_columns: Vec<(StoredColumn, i64)>,
    /// The ids of those that keep their later values.
    #[serde(default)]
    kept_columns: Vec<u32>,
    #[serde(default)]
    indexes: Vec<Index>,
    #[serde(default)]
    next_index_id: u32,
    options: TableOptions,
}

#[derive(Serialize, Deserialize)]
struct StoredColumn {
    id: u32,
    name: String,
    #[serde(rename = "type")]
    cql_type: StoredType,
    kind: ColumnKind,
    position: usize,
    descending: bool,
}

/// A type in prefix order, so that the JSON does not nest: `map<int, frozen<t>>` is map, int, t.
type StoredType = Vec<TypePart>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum TypePart {
    Scalar(String),
    List { frozen: bool },
    Set { frozen: bool },
    Map { frozen: bool },
    Tuple(usize),
    Vector(usize),
    User { name: String, frozen: bool },
}

fn store_type(cql_type: &CqlType) -> StoredType {
    let frozen = !cql_type.is_multi_cell();
    let first = match cql_type {
        CqlType::User { definition, .. } => {
            return vec![TypePart::User { name: definition.name.clone(), frozen }];
        }
        CqlType::List { .. } => TypePart::List { frozen },
        CqlType::Set { .. } => TypePart::Set { frozen },
        CqlType::Map { .. } => TypePart::Map { frozen },
        CqlType::Tuple(elements) => TypePart::Tuple(elements.len()),
        CqlType::Vector { dimension, .. } => TypePart::Vector(*dimension),
        scalar => TypePart::Scalar(scalar.to_string()),
    };
    std::iter::once(first).chain(cql_type.children().into_iter().flat_map(store_type)).collect()
}

fn store_column(column: &Column) -> StoredColumn {
    StoredColumn {
        id: column.id.0,
        name: column.name.clone(),
        cql_type: store_type(&column.cql_type),
        kind: column.kind,
        position: column.position,
        descending: column.order == Order::Descending,
    }
}

fn dropped_ids(table: &Table, kept: bool) -> Vec<u32> {
    let dropped = table.dropped_columns.iter().filter(|dropped| dropped.keeps_later_values == kept);
    dropped.map(|dropped| dropped.column.id.0).collect()
}

/// Rebuilds a keyspace's types, each user type once.
struct Loader<'a> {
    keyspace: &'a str,
    stored: &'a StoredKeyspace,
    types: BTreeMap<String, Arc<UserType>>,
}

impl Loader<'_> {
    fn user_type(&mut self, name: &str) -> Option<Arc<UserType>> {
        if !self.types.contains_key(name) {
            let fields = self.stored.types.get(name)?.iter().map(|(name, parts)| {
                Some(Field { name: name.clone(), cql_type: self.cql_type(&mut parts.iter())? })
            });
            let fields = fields.collect::<Option<_>>()?;
            let definition = UserType { keyspace: self.keyspace.into(), name: name.into(), fields };
            self.types.insert(name.into(), Arc::new(definition));
        }
        self.types.get(name).cloned()
    }

    fn cql_type(&mut self, parts: &mut std::slice::Iter<TypePart>) -> Option<CqlType> {
        let first = parts.next()?;
        let mut next = || self.cql_type(parts);
        Some(match *first {
            TypePart::Scalar(ref name) => CqlType::scalar(name)?,
            TypePart::List { frozen } => CqlType::List { element: next()?.into(), frozen },
            TypePart::Set { frozen } => CqlType::Set { element: next()?.into(), frozen },
            TypePart::Map { frozen } => CqlType::Map { key: next()?.into(), value: next()?.into(), frozen },
            TypePart::Tuple(count) => CqlType::Tuple((0..count).map(|_| next()).collect::<Option<_>>()?),
            TypePart::Vector(dimension) => CqlType::Vector { element: next()?.into(), dimension },
            TypePart::User { ref name, frozen } => {
                CqlType::User { definition: self.user_type(name)?, frozen }
            }
        })
    }

    fn column(&mut self, stored: &StoredColumn) -> Option<Column> {
        Some(Column {
            id: ColumnId(stored.id),
            name: stored.name.clone(),
            cql_type: self.cql_type(&mut stored.cql_type.iter())?,
            kind: stored.kind,
            position: stored.position,
            order: if stored.descending { Order::Descending } else { Order::Ascending },
        })
    }

    fn table(&mut self, descriptor: &TableDescriptor) -> Option<Table> {
        let stored = self.stored.tables.get(&descriptor.name)?;
        let columns = stored.columns.iter().map(|column| self.column(column)).collect::<Option<_>>()?;
        let dropped = stored.dropped_columns.iter().map(|(column, at)| {
            Some(DroppedColumn {
                column: self.column(column)?,
                dropped_at_micros: *at,
                keeps_later_values: stored.kept_columns.contains(&column.id),
            })
        });
        Some(Table {
            dropped_columns: dropped.collect::<Option<_>>()?,
            keyspace: self.keyspace.into(),
            name: descriptor.name.clone(),
            key: descriptor.key,
            columns,
            indexes: stored.indexes.clone(),
            next_index_id: stored.next_index_id,
            options: stored.options.clone(),
        })
    }
}

impl Keyspace {
    pub fn from_descriptor(descriptor: Arc<KeyspaceDescriptor>) -> Result<Self> {
        let name = &descriptor.name;
        let unreadable =
            |cause: &str| Error::server(format!("cannot read the schema of keyspace {name}: {cause}"));
        let stored: StoredKeyspace = match descriptor.definition.split_first() {
            Some((&VERSION, json)) => {
                serde_json::from_slice(json).map_err(|error| unreadable(&error.to_string()))?
            }
            Some((version, _)) => {
                return Err(unreadable(&format!("it has version {version}; upgrade this node")));
            }
            None => return Err(unreadable("it is empty")),
        };
        let mut keyspace = Self::empty(name, KeyspaceKind::User, stored.replication.clone());
        let mut loader = Loader { keyspace: name, stored: &stored, types: BTreeMap::new() };
        for name in stored.types.keys() {
            loader.user_type(name).ok_or_else(|| unreadable(&format!("type {name} is damaged")))?;
        }
        for table in &descriptor.tables {
            let loaded =
                loader.table(table).ok_or_else(|| unreadable(&format!("table {} is damaged", table.name)))?;
            keyspace.tables.insert(table.name.clone(), Arc::new(loaded));
        }
        let (types, durable_writes) = (loader.types, stored.durable_writes);
        Ok(Self { types, durable_writes, descriptor: Some(descriptor), ..keyspace })
    }

    /// Columns name their user types, so a change to `types` reaches them on the way back.
    pub(crate) fn to_descriptor(&self) -> Result<KeyspaceDescriptor> {
        let store_fields = |definition: &UserType| {
            definition.fields.iter().map(|field| (field.name.clone(), store_type(&field.cql_type))).collect()
        };
        let store_table = |table: &Table| StoredTable {
            columns: table.columns.iter().map(store_column).collect(),
            dropped_columns: table
                .dropped_columns
                .iter()
                .map(|it| (store_column(&it.column), it.dropped_at_micros))
                .collect(),
            kept_columns: dropped_ids(table, true),
            indexes: table.indexes.clone(),
            next_index_id: table.next_index_id,
            options: table.options.clone(),
        };
        let stored = StoredKeyspace {
            replication: self.replication.clone(),
            durable_writes: self.durable_writes,
            types: self
                .types
                .iter()
                .map(|(name, definition)| (name.clone(), store_fields(definition)))
                .collect(),
            tables: self.tables.iter().map(|(name, table)| (name.clone(), store_table(table))).collect(),
        };
        let mut definition = vec![VERSION];
        serde_json::to_writer(&mut definition, &stored).map_err(|error| Error::server(error.to_string()))?;

        let describe = |table: &Arc<Table>| {
            let mut options = table.options.for_storage();
            options.dropped_columns = dropped_ids(table, false);
            TableDescriptor { key: table.key, name: table.name.clone(), options }
        };
        Ok(KeyspaceDescriptor {
            name: self.name.clone(),
            replication: self.placement(),
            tables: self.tables.values().map(describe).collect(),
            definition: definition.into(),
        })
    }

    /// The replication option, as the ring reads it.
    pub fn placement(&self) -> Replication {
        let factors =
            self.replication.iter().filter_map(|(key, value)| Some((key.clone(), value.parse().ok()?)));
        let factors: BTreeMap<String, u32> = factors.collect();
        match factors.get("replication_factor") {
            Some(&factor) => Replication::simple(factor),
            None => Replication::network_topology(factors),
        }
    }
}
