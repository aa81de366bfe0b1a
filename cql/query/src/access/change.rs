//! The statements that change roles. Like those of `ddl`, each is a function from one state to the next.

use firn_protocol::Error;
use firn_protocol::event::{SchemaChangeOptions, SchemaChangeTarget};
use firn_protocol::{SchemaChange, SchemaChangeType};
use firn_syntax::Permission::{self, Alter, Authorize, Create, Drop, Execute};
use firn_syntax::{AccessStatement, RoleOptions};

use super::roles::Role;
use super::{Credential, Requester, Resource, Roles};
use crate::schema::KeyspaceKind;
use crate::{Result, Schema, invalid, require};

/// All roles travel in each change of one.
const MAX_ROLES: usize = 10_000;
const MAX_NAME_BYTES: usize = 256;

/// A statement's view of the world, and the roles as it leaves them.
pub(crate) struct Administrator<'a> {
    pub schema: &'a Schema,
    pub user: Requester<'a>,
    /// The session's keyspace.
    pub current: Option<&'a str>,
    pub roles: Roles,
    pub warnings: Vec<String>,
}

fn allowed(is_allowed: bool, rule: &str) -> Result<()> {
    if is_allowed { Ok(()) } else { Err(Error::unauthorized(rule)) }
}

impl Administrator<'_> {
    /// `credential` stands for the statement's password.
    pub fn change(&mut self, statement: &AccessStatement, credential: Option<&Credential>) -> Result<()> {
        match statement {
            AccessStatement::CreateRole { name, if_not_exists, options } => {
                self.create(name, *if_not_exists, options, credential)
            }
            AccessStatement::AlterRole { name, if_exists, options } => {
                self.alter(name, *if_exists, options, credential)
            }
            AccessStatement::DropRole { name, if_exists } => self.drop(name, *if_exists),
            AccessStatement::Membership { grants, role, member } => {
                self.set_membership(*grants, role, member)
            }
            AccessStatement::Permissions { grants, permissions, resource, role } => {
                self.set_permissions(*grants, permissions, Resource::resolve(resource, self.current)?, role)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn role(&mut self, name: &str) -> Result<&mut Role> {
        self.roles.0.get_mut(name).ok_or_else(|| invalid!("role {name} does not exist"))
    }

    fn create(
        &mut self,
        name: &str,
        if_not_exists: bool,
        options: &RoleOptions,
        credential: Option<&Credential>,
    ) -> Result<()> {
        self.user.require(Create, Resource::all_roles())?;
        allowed(
            options.superuser != Some(true) || self.user.is_superuser(),
            "only a superuser can create one",
        )?;
        require!(
            (1..=MAX_NAME_BYTES).contains(&name.len()),
            "the name of a role must have 1 to {MAX_NAME_BYTES} bytes"
        );
        if self.roles.get(name).is_some() {
            require!(if_not_exists, "role {name} already exists");
            return Ok(());
        }
        require!(self.roles.0.len() < MAX_ROLES, "there cannot be more than {MAX_ROLES} roles");
        configure(self.roles.0.entry(name.into()).or_default(), options, credential);
        self.roles.grant_to_creator(&self.user, &[Resource::role(name)]);
        Ok(())
    }

    fn alter(
        &mut self,
        name: &str,
        if_exists: bool,
        options: &RoleOptions,
        credential: Option<&Credential>,
    ) -> Result<()> {
        let (user, sets_status) = (&self.user, options.superuser.is_some());
        allowed(
            !sets_status || !user.holds(name),
            "you cannot change the superuser status of a role that you hold",
        )?;
        allowed(!sets_status || user.is_superuser(), "only a superuser can change who is one")?;
        if name == user.name {
            allowed(
                options.login.is_none() || user.is_superuser(),
                "of your own role you can change only the password",
            )?;
        } else {
            user.require(Alter, Resource::role(name))?;
        }
        require!(
            *options != RoleOptions::default(),
            "give the role something to change, such as WITH LOGIN = true"
        );
        if !if_exists || self.roles.get(name).is_some() {
            configure(self.role(name)?, options, credential);
        }
        Ok(())
    }

    fn drop(&mut self, name: &str, if_exists: bool) -> Result<()> {
        self.user.require(Drop, Resource::role(name))?;
        allowed(!self.roles.is_superuser(name) || self.user.is_superuser(), "only a superuser can drop one")?;
        require!(name != self.user.name, "you cannot drop the role that you are logged in as");
        require!(self.roles.0.remove(name).is_some() || if_exists, "role {name} does not exist");
        self.roles.0.values_mut().for_each(|role| _ = role.member_of.remove(name));
        self.roles.forget(&[Resource::role(name)]);
        Ok(())
    }

    fn set_membership(&mut self, grants: bool, role: &str, member: &str) -> Result<()> {
        self.user.require(Authorize, Resource::role(role))?;
        self.role(role)?;
        if !grants {
            require!(self.role(member)?.member_of.remove(role), "{member} is not a member of {role}");
            return Ok(());
        }
        for (member, role) in [(member, role), (role, member)] {
            require!(
                !self.roles.held_by(member).contains_key(role),
                "{member} is a member of {role} already"
            );
        }
        self.role(member)?.member_of.insert(role.into());
        Ok(())
    }

    fn set_permissions(
        &mut self,
        grants: bool,
        named: &[Permission],
        resource: Resource,
        role: &str,
    ) -> Result<()> {
        let applicable = resource.applicable().iter().copied();
        let permissions = Vec::from_iter(applicable.filter(|it| named.is_empty() || named.contains(it)));
        if permissions.is_empty() {
            return Err(Error::syntax(format!("none of these permissions applies to {resource}")));
        }
        [Authorize].iter().chain(&permissions).try_for_each(|it| self.user.require(*it, resource.clone()))?;
        require!(self.user.has_authorizer, "permissions need `authorizer: CassandraAuthorizer`");
        require!(resource.exists(self.schema), "{resource} does not exist");
        let home = resource.home().and_then(|name| self.schema.keyspaces.get(name));
        let is_system = home.is_some_and(|keyspace| keyspace.kind == KeyspaceKind::System);
        let changes_it = permissions.iter().any(|it| [Create, Drop, Execute].contains(it));
        allowed(
            !(grants && is_system && changes_it),
            "CREATE and DROP cannot be granted on a system keyspace",
        )?;

        let held = self.role(role)?.grants.get(&resource).copied().unwrap_or_default();
        for permission in named {
            let name = permission.name();
            match (permissions.contains(permission), held.contains(*permission), grants) {
                (false, ..) => self.warnings.push(format!("{name} does not apply to {resource}")),
                (_, true, true) => {
                    self.warnings.push(format!("Role '{role}' was already granted {name} on {resource}"))
                }
                (_, false, false) => {
                    self.warnings.push(format!("Role '{role}' was not granted {name} on {resource}"))
                }
                _ => {}
            }
        }
        self.role(role)?.set(&resource, &permissions, grants);
        Ok(())
    }
}

fn configure(role: &mut Role, options: &RoleOptions, credential: Option<&Credential>) {
    role.is_superuser = options.superuser.unwrap_or(role.is_superuser);
    role.can_login = options.login.unwrap_or(role.can_login);
    role.credential = credential.cloned().or(role.credential.take());
}

impl Roles {
    /// The roles after a change of the schema, if they differ: a creator gets every permission on what is new, and
    /// those on what is dropped end.
    pub(crate) fn after(&self, change: &SchemaChange, user: Option<&Requester>) -> Option<Self> {
        let resources = match (&change.target, &change.options) {
            (SchemaChangeTarget::Keyspace, SchemaChangeOptions::Keyspace(name)) => {
                vec![Resource::keyspace(name), Resource::functions_in(name)]
            }
            (SchemaChangeTarget::Table, SchemaChangeOptions::TableType(keyspace, name)) => {
                vec![Resource::named_table(keyspace, name)]
            }
            _ => return None,
        };
        let mut roles = self.clone();
        match (&change.change_type, user) {
            (SchemaChangeType::Created, Some(user)) => roles.grant_to_creator(user, &resources),
            (SchemaChangeType::Dropped, _) => roles.forget(&resources),
            _ => {}
        }
        (roles != *self).then_some(roles)
    }

    fn grant_to_creator(&mut self, user: &Requester, resources: &[Resource]) {
        if let Some(role) = self.0.get_mut(user.name).filter(|_| user.has_authorizer) {
            resources.iter().for_each(|resource| role.set(resource, resource.applicable(), true));
        }
    }
}
