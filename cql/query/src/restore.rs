//! Brings the schema of a snapshot back, into a cluster that may have part of it.

use std::collections::BTreeMap;
use std::sync::Arc;

use firn_model::{ColumnId, KeyspaceDescriptor, TableKey};
use firn_types::{CqlType, UserType};

use crate::ddl::check_placement;
use crate::define::{MAX_ATTEMPTS, lost_every_race};
use crate::layout::SPELLING;
use crate::schema::{Column, Keyspace, Table};
use crate::{Backend, Processor, Result, Roles, invalid, require};

/// Where the rows of a saved table go.
pub struct RestoredTable {
    pub saved: TableKey,
    pub present: TableKey,
    pub is_atomic: bool,
    /// The present id of each saved column.
    pub columns: BTreeMap<ColumnId, ColumnId>,
}

impl<B: Backend> Processor<B> {
    /// Creates what is missing of the keyspace, its types and the tables that the descriptor lists.
    pub async fn restore_keyspace(&self, descriptor: KeyspaceDescriptor) -> Result<Vec<RestoredTable>> {
        let (saved, _turn) = (Keyspace::from_descriptor(Arc::new(descriptor))?, self.defining.lock().await);
        for _ in 0..MAX_ATTEMPTS {
            let (schema, topology) = (self.schema()?, self.backend().topology());
            let present = schema.keyspaces.get(&saved.name);
            let mut wanted = Keyspace::clone(present.map_or(&saved, Arc::as_ref));
            wanted.check_writable()?;
            for datacenter in wanted.placement().datacenters.keys().filter(|_| present.is_none()) {
                require!(
                    topology.nodes().any(|node| node.datacenter == *datacenter),
                    "keyspace {} was in datacenter {datacenter}, which this cluster lacks; create the keyspace first",
                    saved.name
                );
            }
            for (name, definition) in &saved.types {
                let known = wanted.types.entry(name.clone()).or_insert_with(|| definition.clone());
                require!(
                    extends(known, definition),
                    "type {}.{name} exists with other fields than the snapshot's",
                    saved.name
                );
            }
            for (name, table) in saved
                .tables
                .iter()
                .filter(|(name, _)| present.is_none_or(|it| !it.tables.contains_key(*name)))
            {
                check_placement(table, &wanted, &topology)?;
                let taken = wanted
                    .tables
                    .values()
                    .filter(|other| other.name != *name)
                    .flat_map(|other| &other.indexes);
                if let Some(index) =
                    taken.into_iter().find(|other| table.indexes.iter().any(|index| index.name == other.name))
                {
                    return Err(invalid!("another table has an index named {}, as {table} had", index.name));
                }
                wanted.tables.insert(name.clone(), table.clone());
            }
            let targets = saved
                .tables
                .values()
                .map(|table| target(table, &wanted.tables[&table.name]))
                .collect::<Result<_>>()?;
            if present.is_some_and(|it| {
                it.tables.len() == wanted.tables.len() && it.types.len() == wanted.types.len()
            }) {
                return Ok(targets);
            }
            let expected = present.and_then(|keyspace| keyspace.descriptor.clone());
            self.backend()
                .change_keyspace(&saved.name, expected, Some(wanted.to_descriptor()?), None)
                .await?;
        }
        Err(lost_every_race())
    }

    /// Adds the saved roles that are missing.
    pub async fn restore_roles(&self, encoded: &[u8]) -> Result<()> {
        let saved = Roles::decode(encoded)?;
        self.change_roles(|schema| {
            let mut roles = schema.roles.clone();
            roles.adopt(saved.clone(), |resource| resource.0.starts_with("roles") || resource.exists(schema));
            Some(roles)
        })
        .await
    }
}

/// Whether values of `saved` are values of `present`, which may have gained fields.
fn extends(present: &UserType, saved: &UserType) -> bool {
    present.fields.len() >= saved.fields.len()
        && present
            .fields
            .iter()
            .zip(&saved.fields)
            .all(|(present, saved)| is_same(&present.cql_type, &saved.cql_type))
}

/// User types are compared by name, since they are checked on their own.
fn is_same(present: &CqlType, saved: &CqlType) -> bool {
    present.to_string() == saved.to_string()
}

fn target(saved: &Table, present: &Table) -> Result<RestoredTable> {
    let mut columns = BTreeMap::from([(SPELLING, SPELLING)]);
    let key = |table: &Table| {
        let key = table.columns.iter().filter(|column| column.is_primary_key());
        Vec::from_iter(key.map(|column| (column.kind, column.order, column.cql_type.to_string())))
    };
    require!(
        key(saved) == key(present),
        "table {present} exists with another primary key than the snapshot's"
    );
    require!(
        saved.is_atomic() || !present.is_atomic(),
        "table {present} is atomic, and the snapshot's was not"
    );
    for column in saved.columns.iter().filter(|column| !column.is_primary_key()) {
        let fits = |other: &&Column| other.kind == column.kind && is_same(&other.cql_type, &column.cql_type);
        let missing = || {
            invalid!(
                "table {present} exists without the snapshot's column {} {}",
                column.name,
                column.cql_type
            )
        };
        columns.insert(column.id, present.find(&column.name).filter(fits).ok_or_else(missing)?.id);
    }
    Ok(RestoredTable { saved: saved.key, present: present.key, is_atomic: present.is_atomic(), columns })
}
