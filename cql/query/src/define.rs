//! Runs the statements that change the schema or the roles. Each is worked out from the current state, offered
//! to the backend, and worked out again if another change came first.

use firn_protocol::{Error, ErrorKind, Outcome, QueryResult};
use firn_syntax::{AccessStatement, Password, SchemaStatement};

use crate::access::Administrator;
use crate::ddl::Definer;
use crate::schema::{KeyspaceKind, Table};
use crate::{Backend, Credential, Processor, Result, Roles, RolesChange, Schema, TRACES_KEYSPACE};

/// How often a change may lose the race.
pub(crate) const MAX_ATTEMPTS: usize = 200;

pub(crate) fn lost_every_race() -> Error {
    Error::new(ErrorKind::Overloaded, "too many other changes came first; try again")
}

impl Schema {
    fn change_to(&self, roles: &Roles) -> RolesChange {
        RolesChange { expected_epoch: self.epoch, new: roles.encode() }
    }
}

impl<B: Backend> Processor<B> {
    pub(crate) async fn define(
        &self,
        statement: &SchemaStatement,
        current: Option<&str>,
        role: Option<&str>,
    ) -> Result<Outcome> {
        let schema = self.schema()?;
        self.requester(role, &schema)?
            .map_or(Ok(()), |user| user.check_definition(statement, &schema, current))?;
        self.preserve(doomed(statement, &schema, current), "dropped").await?;

        let _turn = self.defining.lock().await;
        for _ in 0..MAX_ATTEMPTS {
            let (schema, topology) = (self.schema()?, self.backend().topology());
            let user = self.requester(role, &schema)?;
            user.iter().try_for_each(|user| user.check_definition(statement, &schema, current))?;
            let mut definer = Definer {
                schema: &schema,
                topology: &topology,
                clock: &self.clock,
                current,
                warnings: Vec::new(),
            };
            let Some(change) = definer.run(statement)? else { return Ok(QueryResult::Void.into()) };
            let expected =
                schema.keyspaces.get(&change.keyspace).and_then(|keyspace| keyspace.descriptor.clone());
            if expected.as_deref() == change.new.as_ref() {
                return Ok(QueryResult::Void.into());
            }
            // A grant that came in between must not outlive what it is on.
            let guard = || {
                (role.is_some() && !doomed(statement, &schema, current).is_empty())
                    .then(|| schema.roles.clone())
            };
            let roles = schema
                .roles
                .after(&change.event, user.as_ref())
                .or_else(guard)
                .map(|roles| schema.change_to(&roles));
            if self.backend().change_keyspace(&change.keyspace, expected, change.new, roles).await? {
                return Ok(Outcome {
                    result: QueryResult::SchemaChange(change.event),
                    warnings: definer.warnings,
                });
            }
        }
        Err(lost_every_race())
    }

    pub(crate) async fn truncate(&self, table: &Table) -> Result<()> {
        self.preserve(vec![table], "truncated").await?;
        self.backend().truncate(&table.keyspace, table.key).await
    }

    async fn preserve(&self, tables: Vec<&Table>, fate: &str) -> Result<()> {
        let wanted = tables
            .iter()
            .filter(|table| table.options.allow_auto_snapshot && table.keyspace != TRACES_KEYSPACE);
        let keys = Vec::from_iter(wanted.map(|table| table.key));
        if keys.is_empty() { Ok(()) } else { self.backend().preserve(&keys, fate).await }
    }

    pub(crate) async fn administer(
        &self,
        statement: &AccessStatement,
        current: Option<&str>,
        role: Option<&str>,
    ) -> Result<Outcome> {
        let anonymous =
            || Error::unauthorized("roles need a login, and so `authenticator: PasswordAuthenticator`");
        let mut credential = None;
        for _ in 0..MAX_ATTEMPTS {
            let schema = self.schema()?;
            let user = self.requester(role, &schema)?.ok_or_else(anonymous)?;
            let mut administrator = Administrator {
                schema: &schema,
                user,
                current,
                roles: schema.roles.clone(),
                warnings: Vec::new(),
            };
            if let Some(listed) = administrator.list(statement)? {
                return Ok(listed.into());
            }
            administrator.change(statement, credential.as_ref())?;
            // Hashing is costly, so it waits until the statement is known to be allowed.
            if let Some(Password { text, is_hashed }) =
                password_of(statement).filter(|_| credential.is_none())
            {
                credential = Some(if *is_hashed {
                    Credential::of_hash(text)?
                } else {
                    Credential::of_password(text, &self.io).await?
                });
            } else if administrator.roles == schema.roles
                || self.backend().change_roles(schema.change_to(&administrator.roles)).await?
            {
                return Ok(Outcome { result: QueryResult::Void, warnings: administrator.warnings });
            }
        }
        Err(lost_every_race())
    }

    /// Makes a change that no client asked for. `None` leaves the roles as they are.
    pub async fn change_roles(&self, change: impl Fn(&Schema) -> Option<Roles>) -> Result<()> {
        for _ in 0..MAX_ATTEMPTS {
            let schema = self.schema()?;
            let Some(roles) = change(&schema).filter(|roles| *roles != schema.roles) else { return Ok(()) };
            if self.backend().change_roles(schema.change_to(&roles)).await? {
                return Ok(());
            }
        }
        Err(lost_every_race())
    }
}

fn password_of(statement: &AccessStatement) -> Option<&Password> {
    match statement {
        AccessStatement::CreateRole { options, .. } | AccessStatement::AlterRole { options, .. } => {
            options.password.as_ref()
        }
        _ => None,
    }
}

/// The tables that a statement drops.
fn doomed<'a>(statement: &SchemaStatement, schema: &'a Schema, current: Option<&str>) -> Vec<&'a Table> {
    let tables = match statement {
        SchemaStatement::DropTable { name, .. } => Vec::from_iter(schema.table(name, current)),
        SchemaStatement::DropKeyspace { name, .. } => {
            schema.keyspaces.get(name).into_iter().flat_map(|it| it.tables.values()).collect()
        }
        _ => Vec::new(),
    };
    tables
        .into_iter()
        .map(|table| &**table)
        .filter(|table| schema.keyspaces[&table.keyspace].kind == KeyspaceKind::User)
        .collect()
}
