//! `LIST ROLES`, `LIST USERS` and `LIST PERMISSIONS`.

use firn_protocol::{ColumnSpec, Columns, Error, QueryResult, Rows};
use firn_syntax::Permission::{self, Describe};
use firn_syntax::{AccessStatement, ResourceName};
use firn_types::CqlType::{self, Boolean, Text};

use super::roles::Role;
use super::{Administrator, Resource};
use crate::{Result, require};

const ALL_DATACENTERS: &[u8] = b"ALL";
const NO_OPTIONS: &[u8] = &[0; 4];

impl Administrator<'_> {
    /// `None` if the statement is no `LIST`.
    pub fn list(&mut self, statement: &AccessStatement) -> Result<Option<QueryResult>> {
        let rows = match statement {
            AccessStatement::ListRoles { of, recursive } => {
                let columns = [
                    ("role", Text),
                    ("super", Boolean),
                    ("login", Boolean),
                    ("options", CqlType::map(Text, Text)),
                    ("datacenters", Text),
                ];
                let mut rows = table("roles", columns);
                for (name, role) in self.visible_roles(of.as_deref(), *recursive)? {
                    push(
                        &mut rows,
                        &[
                            name.as_bytes(),
                            &[role.is_superuser.into()],
                            &[role.can_login.into()],
                            NO_OPTIONS,
                            ALL_DATACENTERS,
                        ],
                    );
                }
                rows
            }
            AccessStatement::ListUsers => {
                let mut rows = table("users", [("name", Text), ("super", Boolean), ("datacenters", Text)]);
                for (name, _) in
                    self.visible_roles(None, false)?.into_iter().filter(|(_, role)| role.can_login)
                {
                    push(
                        &mut rows,
                        &[name.as_bytes(), &[self.roles.is_superuser(name).into()], ALL_DATACENTERS],
                    );
                }
                rows
            }
            AccessStatement::ListPermissions { permissions, resource, of, recursive } => {
                self.permissions(permissions, resource.as_ref(), of.as_deref(), *recursive)?
            }
            _ => return Ok(None),
        };
        Ok(Some(if rows.is_empty() { QueryResult::Void } else { QueryResult::Rows(rows) }))
    }

    fn check_exists(&self, role: Option<&str>) -> Result<()> {
        role.into_iter().try_for_each(|name| {
            require!(self.roles.get(name).is_some(), "role {name} does not exist");
            Ok(())
        })
    }

    fn visible_roles(&self, of: Option<&str>, recursive: bool) -> Result<Vec<(&str, &Role)>> {
        self.check_exists(of)?;
        let sees_all = self.user.require(Describe, Resource::all_roles()).is_ok();
        let whose = match of {
            None if sees_all => {
                return Ok(self.roles.0.iter().map(|(name, role)| (name.as_str(), role)).collect());
            }
            None => self.user.name,
            Some(name) if sees_all || self.user.holds(name) => name,
            Some(name) => return Err(Error::unauthorized(format!("you may not see the roles of {name}"))),
        };
        let held = self.roles.held_by(whose);
        let is_direct = |name: &str| name == whose || held[whose].member_of.contains(name);
        Ok(held
            .iter()
            .map(|(name, role)| (*name, *role))
            .filter(|(name, _)| recursive || is_direct(name))
            .collect())
    }

    fn permissions(
        &self,
        named: &[Permission],
        on: Option<&ResourceName>,
        of: Option<&str>,
        recursive: bool,
    ) -> Result<Rows> {
        let mut chain = on
            .map(|name| Resource::resolve(name, self.current))
            .transpose()?
            .map_or(Vec::new(), Resource::chain);
        chain.truncate(if recursive { usize::MAX } else { 1 });
        if let Some(resource) = chain.first() {
            require!(resource.exists(self.schema), "{resource} does not exist");
        }
        self.check_exists(of)?;
        require!(self.user.has_authorizer, "permissions need `authorizer: CassandraAuthorizer`");
        if !of.is_some_and(|name| self.user.holds(name)) {
            self.user.require(Describe, of.map_or_else(Resource::all_roles, Resource::role))?;
        }
        let held = of.map(|name| self.roles.held_by(name));
        let mut rows =
            table("permissions", ["role", "username", "resource", "permission"].map(|name| (name, Text)));
        for (name, role) in self
            .roles
            .0
            .iter()
            .filter(|(name, _)| held.as_ref().is_none_or(|it| it.contains_key(name.as_str())))
        {
            for (resource, granted) in
                role.grants.iter().filter(|(it, _)| chain.is_empty() || chain.contains(it))
            {
                for permission in granted.iter().filter(|it| named.is_empty() || named.contains(it)) {
                    push(
                        &mut rows,
                        &[name, name, &resource.to_string(), permission.name()].map(str::as_bytes),
                    );
                }
            }
        }
        Ok(rows)
    }
}

fn table(table: &str, columns: impl IntoIterator<Item = (&'static str, CqlType)>) -> Rows {
    let spec = |(name, cql_type): (&str, _)| ColumnSpec {
        keyspace: "system_auth".into(),
        table: table.into(),
        name: name.into(),
        cql_type,
    };
    let mut rows = Rows::new(Columns::new(columns.into_iter().map(spec).collect()));
    rows.columns_vary = true;
    rows
}

fn push(rows: &mut Rows, values: &[&[u8]]) {
    values.iter().for_each(|value| rows.push(Some(value)));
}
