//! What a permission is granted on.

use std::fmt;

use firn_syntax::{Permission, ResourceName};
use serde::{Deserialize, Serialize};

use crate::schema::{Table, keyspace_of};
use crate::{Result, Schema};

/// A path as in Cassandra: `data`, `data/ks`, `data/ks/*`, `data/ks/table`, `roles`, `roles/name`, `functions` or
/// `functions/ks`. Only a role's name can hold a slash.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Resource(pub String);

impl Resource {
    pub fn all_keyspaces() -> Self {
        Self("data".into())
    }

    pub fn keyspace(name: &str) -> Self {
        Self(format!("data/{name}"))
    }

    pub fn all_tables(keyspace: &str) -> Self {
        Self::named_table(keyspace, "*")
    }

    pub fn table(table: &Table) -> Self {
        Self::named_table(&table.keyspace, &table.name)
    }

    pub fn named_table(keyspace: &str, name: &str) -> Self {
        Self(format!("data/{keyspace}/{name}"))
    }

    pub fn all_roles() -> Self {
        Self("roles".into())
    }

    pub fn role(name: &str) -> Self {
        Self(format!("roles/{name}"))
    }

    pub fn functions_in(keyspace: &str) -> Self {
        Self(format!("functions/{keyspace}"))
    }

    pub fn resolve(name: &ResourceName, current: Option<&str>) -> Result<Self> {
        Ok(match name {
            ResourceName::AllKeyspaces => Self::all_keyspaces(),
            ResourceName::Keyspace(name) => Self::keyspace(plain(name)?),
            ResourceName::AllTables(name) => Self::all_tables(plain(name)?),
            ResourceName::Table(name) => {
                Self::named_table(plain(keyspace_of(name, current)?)?, plain(&name.name)?)
            }
            ResourceName::AllRoles => Self::all_roles(),
            ResourceName::Role(name) => Self::role(name),
            ResourceName::AllFunctions => Self("functions".into()),
            ResourceName::FunctionsIn(name) => Self::functions_in(plain(name)?),
        })
    }

    fn parts(&self) -> (&str, Option<&str>, Option<&str>) {
        let mut parts = self.0.splitn(if self.0.starts_with("data") { 3 } else { 2 }, '/');
        (parts.next().unwrap_or_default(), parts.next(), parts.next())
    }

    /// The keyspace of a resource that holds data.
    pub fn home(&self) -> Option<&str> {
        self.parts().1.filter(|_| self.parts().0 == "data")
    }

    /// Itself, and then each resource that holds it.
    pub fn chain(self) -> Vec<Self> {
        let parent = |child: &Self| match child.parts() {
            (_, None, _) => None,
            (root, _, None) => Some(Self(root.into())),
            (_, Some(keyspace), Some("*")) => Some(Self::keyspace(keyspace)),
            (_, Some(keyspace), Some(_)) => Some(Self::all_tables(keyspace)),
        };
        std::iter::successors(Some(self), parent).collect()
    }

    pub fn exists(&self, schema: &Schema) -> bool {
        match self.parts() {
            (_, None, _) => true,
            ("roles", Some(name), _) => schema.roles.get(name).is_some(),
            (_, Some(keyspace), None | Some("*")) => schema.keyspaces.contains_key(keyspace),
            (_, Some(keyspace), Some(table)) => {
                schema.keyspaces.get(keyspace).is_some_and(|it| it.tables.contains_key(table))
            }
        }
    }

    pub fn applicable(&self) -> &'static [Permission] {
        use Permission::*;
        let all: &[_] = match self.parts().0 {
            "data" => &[Create, Alter, Drop, Select, Modify, Authorize, Unmask, SelectMasked],
            "roles" => &[Create, Alter, Drop, Authorize, Describe],
            _ => &[Create, Alter, Drop, Authorize, Execute],
        };
        let is_leaf =
            matches!(self.parts(), ("roles", Some(_), _)) || self.parts().2.is_some_and(|table| table != "*");
        &all[usize::from(is_leaf)..]
    }
}

/// A quoted name could otherwise pass for another resource's path.
fn plain(name: &str) -> Result<&str> {
    crate::require!(!name.contains(['/', '*']), "no keyspace or table is named {name}");
    Ok(name)
}

impl fmt::Display for Resource {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self.parts() {
            ("data", None, _) => write!(formatter, "<all keyspaces>"),
            (root, None, _) => write!(formatter, "<all {root}>"),
            ("roles", Some(name), _) => write!(formatter, "<role {name}>"),
            ("data", Some(keyspace), None) => write!(formatter, "<keyspace {keyspace}>"),
            (_, Some(keyspace), None) => write!(formatter, "<all functions in {keyspace}>"),
            (_, Some(keyspace), Some("*")) => write!(formatter, "<all tables in {keyspace}>"),
            (_, Some(keyspace), Some(table)) => write!(formatter, "<table {keyspace}.{table}>"),
        }
    }
}
