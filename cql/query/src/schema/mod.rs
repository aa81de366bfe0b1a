//! Keyspaces, tables and user types.
//!
//! A [`Schema`] is an immutable snapshot. Below this layer a keyspace is a descriptor with an opaque
//! definition; `stored` converts between the two.

mod changes;
mod index;
mod options;
mod stored;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;

use firn_model::KeyspaceDescriptor;
use firn_syntax::QualifiedName;
use firn_types::UserType;

pub use changes::schema_changes;
pub use index::Index;
pub(crate) use index::IndexTarget;
pub use options::{OptionMap, TableOptions};
pub use table::{Column, ColumnKind, DroppedColumn, Table};

use crate::{Result, Roles, invalid};

/// Every keyspace, the system's too, and the roles.
#[derive(Clone, Debug, Default)]
pub struct Schema {
    /// The backend's epoch when this was read.
    pub epoch: u64,
    pub keyspaces: BTreeMap<String, Arc<Keyspace>>,
    pub roles: Roles,
}

#[derive(Clone, Debug)]
pub struct Keyspace {
    pub name: String,
    pub kind: KeyspaceKind,
    /// As `system_schema.keyspaces` shows it, with the full name of the class.
    pub replication: OptionMap,
    pub durable_writes: bool,
    pub tables: BTreeMap<String, Arc<Table>>,
    pub types: BTreeMap<String, Arc<UserType>>,
    /// What a user's keyspace was read from.
    pub(crate) descriptor: Option<Arc<KeyspaceDescriptor>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyspaceKind {
    User,
    /// Read-only, and computed by the node that is asked.
    System,
    /// The same, but listed in `system_virtual_schema` and not in `system_schema`.
    Virtual,
}

impl Keyspace {
    pub(crate) fn empty(name: &str, kind: KeyspaceKind, replication: OptionMap) -> Self {
        let (tables, types) = (BTreeMap::new(), BTreeMap::new());
        Self { name: name.into(), kind, replication, durable_writes: true, tables, types, descriptor: None }
    }
}

impl Schema {
    /// The snapshot for `descriptors`, which shares with this one every keyspace that has not changed.
    pub(crate) fn updated(
        &self,
        epoch: u64,
        descriptors: Vec<Arc<KeyspaceDescriptor>>,
        roles: &[u8],
    ) -> Result<Self> {
        let mut keyspaces = self.keyspaces.clone();
        keyspaces.retain(|_, keyspace| keyspace.kind != KeyspaceKind::User);
        for descriptor in descriptors {
            let keyspace = match self.keyspaces.get(&descriptor.name) {
                Some(known) if known.descriptor.as_ref() == Some(&descriptor) => known.clone(),
                _ => Arc::new(Keyspace::from_descriptor(descriptor)?),
            };
            keyspaces.insert(keyspace.name.clone(), keyspace);
        }
        Ok(Self { epoch, keyspaces, roles: Roles::decode(roles)? })
    }

    pub fn keyspace(&self, name: &str) -> Result<&Arc<Keyspace>> {
        self.keyspaces.get(name).ok_or_else(|| invalid!("keyspace {name} does not exist"))
    }

    /// The table that `name` means to a session that uses the keyspace `current`.
    pub fn table(&self, name: &QualifiedName, current: Option<&str>) -> Result<&Arc<Table>> {
        let keyspace = self.keyspace(keyspace_of(name, current)?)?;
        let missing = || invalid!("table {} does not exist in keyspace {}", name.name, keyspace.name);
        keyspace.tables.get(&name.name).ok_or_else(missing)
    }
}

/// The keyspace that `name` lies in, for a session that uses the keyspace `current`.
pub fn keyspace_of<'a>(name: &'a QualifiedName, current: Option<&'a str>) -> Result<&'a str> {
    let missing = || invalid!("no keyspace is given for {name}: write keyspace.{name}, or run USE first");
    name.keyspace.as_deref().or(current).ok_or_else(missing)
}
