//! `CREATE`, `ALTER` and `DROP`.
//!
//! Each statement is a function from a schema to the next state of one keyspace. The processor
//! offers that to the backend, and runs the function again if another change came first.

mod atomic;
mod compaction;
mod index;
mod keyspace;
mod options;
mod properties;
mod table;
mod type_name;
mod user_type;

use std::sync::Arc;

use firn_model::KeyspaceDescriptor;
use firn_protocol::event::{keyspace_change, table_change, type_change};
use firn_protocol::{Error, ErrorKind, SchemaChange, SchemaChangeType};
use firn_syntax::{QualifiedName, SchemaStatement};

pub(crate) use atomic::check_placement;
pub(crate) use type_name::resolve_type;

use crate::clock::Clock;
use crate::schema::{Keyspace, KeyspaceKind, keyspace_of};
use crate::{Result, Schema, Topology, require};

/// A statement's view of the world, and the warnings that it has raised.
pub(crate) struct Definer<'a> {
    pub schema: &'a Schema,
    pub topology: &'a Topology,
    pub clock: &'a Clock,
    /// The session's keyspace.
    pub current: Option<&'a str>,
    pub warnings: Vec<String>,
}

/// What a statement does to a keyspace.
pub(crate) struct Change {
    pub keyspace: String,
    /// `None` drops it.
    pub new: Option<KeyspaceDescriptor>,
    pub event: SchemaChange,
}

impl Change {
    fn new(keyspace: &Keyspace, event: SchemaChange) -> Result<Option<Self>> {
        let descriptor = keyspace.to_descriptor()?;
        // Only once it is read back do columns see a changed user type.
        let changed = Keyspace::from_descriptor(Arc::new(descriptor.clone()))?;
        changed.types.values().try_for_each(user_type::check)?;
        changed.tables.values().try_for_each(|table| table::check(table))?;
        Ok(Some(Self { keyspace: keyspace.name.clone(), new: Some(descriptor), event }))
    }

    fn of_keyspace(keyspace: &Keyspace, change: SchemaChangeType) -> Result<Option<Self>> {
        Self::new(keyspace, keyspace_change(change, &keyspace.name))
    }

    fn of_table(keyspace: &Keyspace, change: SchemaChangeType, name: &str) -> Result<Option<Self>> {
        Self::new(keyspace, table_change(change, &keyspace.name, name))
    }

    fn of_type(keyspace: &Keyspace, change: SchemaChangeType, name: &str) -> Result<Option<Self>> {
        Self::new(keyspace, type_change(change, &keyspace.name, name))
    }
}

impl Definer<'_> {
    /// `None` if the statement has nothing to do.
    pub fn run(&mut self, statement: &SchemaStatement) -> Result<Option<Change>> {
        use SchemaStatement::*;
        match statement {
            CreateKeyspace { name, if_not_exists, properties } => {
                self.create_keyspace(name, *if_not_exists, properties)
            }
            AlterKeyspace { name, if_exists, properties } => {
                self.alter_keyspace(name, *if_exists, properties)
            }
            DropKeyspace { name, if_exists } => self.drop_keyspace(name, *if_exists),
            CreateTable(statement) => self.create_table(statement),
            AlterTable { name, if_exists, change } => self.alter_table(name, *if_exists, change),
            DropTable { name, if_exists } => self.drop_table(name, *if_exists),
            CreateType { name, if_not_exists, fields } => self.create_type(name, *if_not_exists, fields),
            AlterType { name, if_exists, change } => self.alter_type(name, *if_exists, change),
            DropType { name, if_exists } => self.drop_type(name, *if_exists),
            CreateIndex(statement) => self.create_index(statement),
            DropIndex { name, if_exists } => self.drop_index(name, *if_exists),
        }
    }

    /// A copy of a keyspace to change, if it exists.
    fn editable(&self, name: &str) -> Result<Option<Keyspace>> {
        let keyspace = self.schema.keyspaces.get(name);
        keyspace.map_or(Ok(()), |keyspace| keyspace.check_writable())?;
        Ok(keyspace.map(|keyspace| Keyspace::clone(keyspace)))
    }

    /// A copy of the keyspace that `name` lies in, if it exists.
    fn home_of(&self, name: &QualifiedName) -> Result<Option<Keyspace>> {
        self.editable(keyspace_of(name, self.current)?)
    }

    fn existing_home_of(&self, name: &QualifiedName) -> Result<Keyspace> {
        let keyspace = self.schema.keyspace(keyspace_of(name, self.current)?)?;
        keyspace.check_writable()?;
        Ok(Keyspace::clone(keyspace))
    }
}

impl Keyspace {
    pub(crate) fn check_writable(&self) -> Result<()> {
        match self.kind {
            KeyspaceKind::User => Ok(()),
            _ => {
                Err(Error::unauthorized(format!("{} is a system keyspace, and cannot be changed", self.name)))
            }
        }
    }
}

/// The outcome of a statement about something that does not exist.
fn absent(what: &str, name: impl std::fmt::Display, if_exists: bool) -> Result<Option<Change>> {
    require!(if_exists, "{what} {name} does not exist");
    Ok(None)
}

/// The outcome of creating a keyspace (with no `table`) or a table that exists.
fn present(keyspace: &str, table: &str, if_not_exists: bool) -> Result<Option<Change>> {
    let message = match table {
        _ if if_not_exists => return Ok(None),
        "" => format!("keyspace {keyspace} already exists"),
        _ => format!("table {keyspace}.{table} already exists"),
    };
    Err(Error::new(ErrorKind::AlreadyExists { keyspace: keyspace.into(), table: table.into() }, message))
}

/// Why `name` cannot name a keyspace, table or index.
fn name_fault(what: &str, name: &str, max_length: usize) -> Option<String> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    (!plain || name.is_empty() || name.len() > max_length).then(|| {
        format!("the name of this {what} must have 1 to {max_length} letters, digits and underscores, unlike \"{name}\"")
    })
}
