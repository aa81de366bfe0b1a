//! A statement that has been checked against one schema.

use std::sync::{Arc, OnceLock};

use firn_protocol::{Columns, Error, Value, Values};
use firn_syntax::{
    AccessStatement, Describe, Feature, Parsed, QualifiedName, SchemaStatement, Statement, Unsupported,
};

use crate::access::{Need, Requester, needs_of};
use crate::expression::Expression;
use crate::restriction::Restrictions;
use crate::schema::{Keyspace, Table};
use crate::select::Select;
use crate::write::{Batch, Write};
use crate::{Result, Schema, describe, invalid, require};

pub(crate) struct Plan {
    /// The schema's epoch. A plan runs only while that is current.
    pub epoch: u64,
    pub action: Action,
    pub variables: Arc<Columns>,
    needs: OnceLock<Vec<Need>>,
}

pub(crate) enum Action {
    Select(Select),
    Write(Write),
    Batch(Batch),
    Use(String),
    Truncate(Arc<Table>),
    Define(SchemaStatement),
    Administer(AccessStatement),
    Describe(Describe),
    Nothing,
}

pub(crate) fn parse(text: &str) -> Result<Parsed> {
    firn_syntax::parse(text).map_err(|error| match error.kind {
        firn_syntax::ErrorKind::Syntax => Error::syntax(error.to_string()),
        firn_syntax::ErrorKind::Invalid => Error::invalid(error.to_string()),
    })
}

/// Whether a statement means the same whatever the session's keyspace is.
pub(crate) fn is_qualified(statement: &Statement) -> bool {
    match statement {
        Statement::Select(select) => select.table.keyspace.is_some(),
        Statement::Modify(modification) => modification.table.keyspace.is_some(),
        Statement::Batch(batch) => {
            batch.modifications.iter().all(|modification| modification.table.keyspace.is_some())
        }
        _ => false,
    }
}

impl Plan {
    /// `current` is the session's keyspace.
    pub fn new(parsed: &Parsed, schema: &Schema, current: Option<&str>) -> Result<Self> {
        require!(
            parsed.marker_count <= u16::MAX.into(),
            "a statement cannot have more than 65535 bind markers"
        );
        let mut variables = vec![None; parsed.marker_count];
        let find = |name: &QualifiedName| -> Result<(&Arc<Keyspace>, &Arc<Table>)> {
            let table = schema.table(name, current)?;
            Ok((schema.keyspace(&table.keyspace)?, table))
        };
        let action = match &parsed.statement {
            Statement::Select(select) => {
                let (keyspace, table) = find(&select.table)?;
                Action::Select(Select::compile(select, keyspace, table, &mut variables)?)
            }
            Statement::Modify(modification) => {
                let (keyspace, table) = find(&modification.table)?;
                Action::Write(Write::compile(modification, keyspace, table, &mut variables)?)
            }
            Statement::Batch(batch) => Action::Batch(Batch::compile(batch, schema, current, &mut variables)?),
            Statement::Truncate(name) => {
                let (keyspace, table) = find(name)?;
                keyspace.check_writable()?;
                Action::Truncate(table.clone())
            }
            Statement::Use(name) => Action::Use(name.clone()),
            Statement::Schema(statement) => Action::Define(statement.clone()),
            Statement::Access(statement) => Action::Administer(statement.clone()),
            Statement::Describe(describe) => Action::Describe(describe.clone()),
            Statement::Unsupported(unsupported) => refuse(unsupported)?,
        };
        let variables = variables.into_iter().collect::<Option<_>>();
        let variables =
            variables.ok_or_else(|| invalid!("this statement has a bind marker where none can be used"))?;
        Ok(Self { epoch: schema.epoch, needs: OnceLock::new(), action, variables: Columns::new(variables) })
    }

    pub fn authorize(&self, user: &Requester) -> Result<()> {
        self.needs.get_or_init(|| needs_of(&self.action)).iter().try_for_each(|need| user.check(need))
    }

    pub fn result_columns(&self) -> Arc<Columns> {
        match &self.action {
            Action::Select(select) => select.columns.clone(),
            Action::Describe(statement) => describe::columns(statement),
            _ => Columns::new(Vec::new()),
        }
    }

    /// The last bind marker for each column of the partition key, if they all have one: drivers route by these.
    pub fn routing_markers(&self) -> Vec<u16> {
        let parts: Vec<(&Table, &Restrictions)> = match &self.action {
            Action::Select(select) => vec![(&select.table, &select.restrictions)],
            Action::Write(write) => vec![(&write.table, &write.restrictions)],
            // Cassandra gives no routing beside a marker that belongs to no table.
            Action::Batch(batch) if !matches!(batch.timestamp, Some(Expression::Marker(_))) => {
                batch.writes.iter().map(|write| (&*write.table, &write.restrictions)).collect()
            }
            _ => Vec::new(),
        };
        let Some((table, _)) =
            parts.first().filter(|first| parts.iter().all(|part| part.0.key == first.0.key))
        else {
            return Vec::new();
        };
        let mut markers = vec![None; table.partition_key().len()];
        for (position, marker) in parts.iter().flat_map(|part| part.1.key_markers()) {
            // Those of INSERT JSON are not the client's.
            if marker < self.variables.specs().len() {
                markers[position] = markers[position].max(u16::try_from(marker).ok());
            }
        }
        markers.into_iter().collect::<Option<_>>().unwrap_or_default()
    }

    /// Puts a request's values in the order of the markers, and checks each against its type.
    pub fn bind(&self, Values { mut values, names }: Values) -> Result<Vec<Value>> {
        let specs = self.variables.specs();
        if let Some(names) = names {
            let named = |name: &String| {
                names.iter().position(|given| given == name).and_then(|index| values.get(index).cloned())
            };
            let ordered = specs.iter().map(|spec| {
                named(&spec.name).ok_or_else(|| invalid!("no value is given for the marker {}", spec.name))
            });
            values = ordered.collect::<Result<_>>()?;
        }
        require!(
            values.len() == specs.len(),
            "the statement has {} bind markers, but {} values were given",
            specs.len(),
            values.len()
        );
        for (value, spec) in values.iter_mut().zip(specs) {
            if let Value::Set(bytes) = value {
                *bytes = spec
                    .cql_type
                    .accept(std::mem::take(bytes))
                    .map_err(|cause| invalid!("bad value for {}: {cause}", spec.name))?;
            }
        }
        Ok(values)
    }
}

fn refuse(statement: &Unsupported) -> Result<Action> {
    let feature = match statement.feature {
        Feature::Identities => "logins by certificate",
        Feature::Functions => "user-defined functions",
        Feature::MaterializedViews => "materialized views",
        Feature::Triggers => "triggers",
    };
    require!(statement.drop_if_exists, "{} is not supported: Firn has no {feature}", statement.words);
    Ok(Action::Nothing)
}
