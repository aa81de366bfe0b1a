//! What each statement needs, and whether a role has it.

use std::collections::BTreeMap;

use firn_protocol::Error;
use firn_syntax::Permission::{self, Alter, Create, Drop, Modify, Select};
use firn_syntax::{QualifiedName, SchemaStatement};

use super::roles::Role;
use super::{Resource, Roles};
use crate::plan::Action;
use crate::schema::{Table, keyspace_of};
use crate::write::Write;
use crate::{Result, Schema, TRACES_KEYSPACE};

pub(crate) struct Need {
    permission: Permission,
    /// The resource, and those that hold it. The permission on any of them will do.
    chain: Vec<Resource>,
}

impl Need {
    pub fn new(permission: Permission, resource: Resource) -> Self {
        Self { permission, chain: resource.chain() }
    }
}

/// A role that has logged in, as it is now.
pub(crate) struct Requester<'a> {
    pub name: &'a str,
    held: BTreeMap<&'a str, &'a Role>,
    /// Without it, every role has every permission.
    pub has_authorizer: bool,
}

impl<'a> Requester<'a> {
    pub fn new(name: &'a str, roles: &'a Roles, has_authorizer: bool) -> Result<Self> {
        match roles.get(name) {
            Some(role) if role.can_login => Ok(Self { name, held: roles.held_by(name), has_authorizer }),
            _ => Err(Error::unauthorized(format!("role {name} has been dropped, or may no longer log in"))),
        }
    }

    pub fn is_superuser(&self) -> bool {
        self.held.values().any(|role| role.is_superuser)
    }

    /// Whether it is this role, or a member of it.
    pub fn holds(&self, role: &str) -> bool {
        self.held.contains_key(role)
    }

    pub fn check(&self, Need { permission, chain }: &Need) -> Result<()> {
        let is_granted = |role: &&Role| {
            chain.iter().filter_map(|it| role.grants.get(it)).any(|held| held.contains(*permission))
        };
        if !self.has_authorizer || self.is_superuser() || self.held.values().any(is_granted) {
            return Ok(());
        }
        let (name, permission, resource) = (self.name, permission.name(), &chain[0]);
        Err(Error::unauthorized(format!(
            "User {name} has no {permission} permission on {resource} or any of its parents"
        )))
    }

    pub fn require(&self, permission: Permission, resource: Resource) -> Result<()> {
        self.check(&Need::new(permission, resource))
    }

    pub fn check_definition(
        &self,
        statement: &SchemaStatement,
        schema: &Schema,
        current: Option<&str>,
    ) -> Result<()> {
        use SchemaStatement::*;
        let table = |name: &QualifiedName| {
            keyspace_of(name, current).map(|home| Resource::named_table(home, &name.name))
        };
        let tables = |name: &QualifiedName| keyspace_of(name, current).map(Resource::all_tables);
        match statement {
            CreateKeyspace { .. } => self.require(Create, Resource::all_keyspaces()),
            AlterKeyspace { name, .. } => self.require(Alter, Resource::keyspace(name)),
            DropKeyspace { name, .. } => self.require(Drop, Resource::keyspace(name)),
            CreateTable(statement) => self.require(Create, tables(&statement.name)?),
            AlterTable { name, .. } => self.require(Alter, table(name)?),
            DropTable { name, .. } => self.require(Drop, table(name)?),
            CreateType { name, .. } => self.require(Create, tables(name)?),
            AlterType { name, .. } => self.require(Alter, tables(name)?),
            DropType { name, .. } => self.require(Drop, tables(name)?),
            CreateIndex(statement) => self.require(Alter, table(&statement.table)?),
            DropIndex { name, .. } => {
                let tables = schema
                    .keyspaces
                    .get(keyspace_of(name, current)?)
                    .into_iter()
                    .flat_map(|it| it.tables.values());
                let mut indexed =
                    tables.filter(|table| table.indexes.iter().any(|index| index.name == name.name));
                indexed.try_for_each(|table| self.require(Alter, Resource::table(table)))
            }
        }
    }
}

/// Statements that change the schema or the roles are checked as they run, against the very state that they change.
pub(crate) fn needs_of(action: &Action) -> Vec<Need> {
    let on = |table: &Table, permission| Need::new(permission, Resource::table(table));
    let of_write = |write: &Write| {
        [Modify]
            .into_iter()
            .chain(write.has_condition().then_some(Select))
            .map(|it| on(&write.table, it))
            .collect()
    };
    match action {
        Action::Select(select) if is_public(&select.table) => Vec::new(),
        Action::Select(select) => vec![on(&select.table, Select)],
        Action::Write(write) => of_write(write),
        Action::Batch(batch) => batch.writes.iter().flat_map(of_write).collect(),
        Action::Truncate(table) => vec![on(table, Modify)],
        Action::Define(_)
        | Action::Administer(_)
        | Action::Use(_)
        | Action::Describe(_)
        | Action::Nothing => Vec::new(),
    }
}

/// What drivers read whoever they log in as.
fn is_public(table: &Table) -> bool {
    match table.keyspace.as_str() {
        "system" => table.name != "IndexInfo",
        other => ["system_schema", "system_virtual_schema", TRACES_KEYSPACE].contains(&other),
    }
}
