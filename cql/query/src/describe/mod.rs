//! `DESCRIBE`: lists what the schema holds, or writes the statements that would create it again.
//!
//! cqlsh sends these statements to the server and prints the rows, so both have Cassandra's form.

mod cluster;
mod statements;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use firn_protocol::{ColumnSpec, Columns, Error, Parameters, Rows};
use firn_syntax::{Describe, QualifiedName, Subject};
use firn_types::{CqlType, UserType, quote_name};

use crate::schema::{Index, Keyspace, KeyspaceKind, Schema, Table, keyspace_of};
use crate::{Result, TRACES_KEYSPACE, Topology, invalid};

/// One row of the answer.
#[derive(Clone, Copy)]
enum Element<'a> {
    Keyspace(&'a Keyspace),
    Type(&'a UserType),
    Table(&'a Table, KeyspaceKind),
    Index(&'a Table, &'a Index),
}

pub(crate) fn columns(describe: &Describe) -> Arc<Columns> {
    let names = ["keyspace_name", "type", "name", "create_statement"];
    match describe.subject {
        Subject::Cluster => cluster::columns(false),
        Subject::Keyspaces | Subject::Tables | Subject::Types | Subject::Functions | Subject::Aggregates => {
            Columns::new(names[..3].iter().map(|name| spec(name, CqlType::Text)).collect())
        }
        _ => Columns::new(names.iter().map(|name| spec(name, CqlType::Text)).collect()),
    }
}

fn spec(name: &str, cql_type: CqlType) -> ColumnSpec {
    ColumnSpec { keyspace: "system".into(), table: "describe".into(), name: name.into(), cql_type }
}

/// `current` is the session's keyspace.
pub(crate) fn run(
    describe: &Describe,
    current: Option<&str>,
    schema: &Schema,
    topology: &Topology,
    parameters: &Parameters,
) -> Result<Rows> {
    if describe.subject == Subject::Cluster {
        return Ok(cluster::rows(
            current.and_then(|name| schema.keyspaces.get(name)).map(Arc::as_ref),
            topology,
        ));
    }
    let elements = elements(&describe.subject, current, schema)?;
    let version = topology.local.schema_version;
    let start =
        parameters.paging_state.as_deref().map_or(Ok(0), |state| page_start(state, version.as_bytes()))?;
    let page_size = parameters.page_size.map_or(usize::MAX, |rows| rows as usize);

    let mut rows = Rows::new(columns(describe));
    let with_statements = rows.columns.specs().len() > 3;
    for &element in elements.iter().skip(start).take(page_size) {
        let (keyspace, kind, name) = match element {
            Element::Keyspace(keyspace) => (&keyspace.name, "keyspace", &keyspace.name),
            Element::Type(user_type) => (&user_type.keyspace, "type", &user_type.name),
            Element::Table(table, _) => (&table.keyspace, "table", &table.name),
            Element::Index(table, index) => (&table.keyspace, "index", &index.name),
        };
        for text in [&*quote_name(keyspace), kind, &*quote_name(name)] {
            rows.push(Some(text.as_bytes()));
        }
        if with_statements {
            rows.push(Some(statements::create(element, describe.with_internals).as_bytes()));
        }
    }
    let end = start + rows.len();
    if end < elements.len() {
        rows.paging_state =
            Some(Bytes::from([&version.as_bytes()[..], &(end as u32).to_be_bytes()].concat()));
    }
    Ok(rows)
}

/// A paging state is the schema's version and the number of rows that were sent.
fn page_start(state: &[u8], schema_version: &[u8; 16]) -> Result<usize> {
    match state.split_last_chunk() {
        Some((version, sent)) if version == schema_version => Ok(u32::from_be_bytes(*sent) as usize),
        Some((version, _)) if version.len() == schema_version.len() => {
            Err(invalid!("the schema has changed since the last page of this DESCRIBE: run it again"))
        }
        _ => Err(Error::protocol("the paging state is not one that DESCRIBE gave")),
    }
}

fn elements<'a>(subject: &Subject, current: Option<&str>, schema: &'a Schema) -> Result<Vec<Element<'a>>> {
    let all = || by_name(&schema.keyspaces);
    let in_scope = || -> Result<Vec<&Keyspace>> {
        Ok(match current {
            Some(name) => vec![schema.keyspace(name)?],
            None => all().collect(),
        })
    };
    let home = |name: &QualifiedName| schema.keyspace(keyspace_of(name, current)?);
    let missing = |kind: &str, name: &QualifiedName| {
        home(name)
            .and_then(|home| Err(invalid!("{kind} '{}' not found in keyspace '{}'", name.name, home.name)))
    };
    let table = |name: &QualifiedName| -> Result<Option<Vec<Element>>> {
        let keyspace = home(name)?;
        Ok(keyspace.tables.get(&name.name).map(|table| with_indexes(table, keyspace.kind).collect()))
    };
    let index = |name: &QualifiedName| -> Result<Option<Vec<Element>>> {
        let mut all = home(name)?.tables.values().flat_map(|table| indexes(table));
        let found =
            all.find(|element| matches!(element, Element::Index(_, index) if index.name == name.name));
        Ok(found.map(|index| vec![index]))
    };
    match subject {
        Subject::Keyspaces => Ok(all().map(Element::Keyspace).collect()),
        Subject::Tables => Ok(in_scope()?.into_iter().flat_map(tables).collect()),
        Subject::Types => {
            let types = in_scope()?.into_iter().flat_map(|keyspace| by_name(&keyspace.types));
            Ok(types.map(Element::Type).collect())
        }
        Subject::Cluster | Subject::Functions | Subject::Aggregates => in_scope().map(|_| Vec::new()),
        Subject::Schema { full } => {
            Ok(all().filter(|keyspace| *full || !is_system(keyspace)).flat_map(contents).collect())
        }
        Subject::Keyspace { name, only } => {
            let unnamed = || invalid!("no keyspace is given: write DESCRIBE KEYSPACE name, or run USE first");
            let keyspace = schema.keyspace(name.as_deref().or(current).ok_or_else(unnamed)?)?;
            Ok(if *only { vec![Element::Keyspace(keyspace)] } else { contents(keyspace) })
        }
        Subject::Table(name) => table(name)?.map_or_else(|| missing("Table", name), Ok),
        Subject::Type(name) => match home(name)?.types.get(&name.name) {
            Some(user_type) => Ok(vec![Element::Type(user_type)]),
            None => missing("User defined type", name),
        },
        Subject::Index(name) => index(name)?.map_or_else(|| missing("Index", name), Ok),
        Subject::View(name) => missing("Materialized view", name),
        Subject::Function(name) => missing("User defined function", name),
        Subject::Aggregate(name) => missing("User defined aggregate", name),
        Subject::Any(name) => match schema.keyspaces.get(&name.name) {
            Some(keyspace) if name.keyspace.is_none() => Ok(contents(keyspace)),
            _ if name.keyspace.is_none() && current.is_none() => {
                Err(invalid!("'{name}' not found in keyspaces"))
            }
            _ => table(name)?.or(index(name)?).map_or_else(|| missing("Table or index", name), Ok),
        },
    }
}

fn is_system(keyspace: &Keyspace) -> bool {
    keyspace.kind != KeyspaceKind::User || keyspace.name == TRACES_KEYSPACE
}

fn tables(keyspace: &Keyspace) -> impl Iterator<Item = Element<'_>> {
    by_name(&keyspace.tables).map(|table| Element::Table(table, keyspace.kind))
}

fn with_indexes(table: &Table, kind: KeyspaceKind) -> impl Iterator<Item = Element<'_>> {
    std::iter::once(Element::Table(table, kind)).chain(indexes(table))
}

fn indexes(table: &Table) -> impl Iterator<Item = Element<'_>> {
    let mut sorted: Vec<_> = table.indexes.iter().collect();
    sorted.sort_by_cached_key(|index| index.name.to_lowercase());
    sorted.into_iter().map(|index| Element::Index(table, index))
}

/// `DESCRIBE` orders names without regard to case.
fn by_name<T>(all: &BTreeMap<String, Arc<T>>) -> impl Iterator<Item = &T> {
    let mut sorted: Vec<_> = all.iter().collect();
    sorted.sort_by_cached_key(|(name, _)| name.to_lowercase());
    sorted.into_iter().map(|(_, item)| &**item)
}

/// A keyspace and all that it holds, each thing after those that it uses.
fn contents(keyspace: &Keyspace) -> Vec<Element<'_>> {
    let mut elements = vec![Element::Keyspace(keyspace)];
    let mut listed = BTreeSet::new();
    by_name(&keyspace.types).for_each(|user_type| list_type(user_type, &mut listed, &mut elements));
    elements.extend(by_name(&keyspace.tables).flat_map(|table| with_indexes(table, keyspace.kind)));
    elements
}

fn list_type<'a>(user_type: &'a UserType, listed: &mut BTreeSet<&'a str>, elements: &mut Vec<Element<'a>>) {
    if !listed.insert(&user_type.name) {
        return;
    }
    let mut used: Vec<&CqlType> = user_type.fields.iter().rev().map(|field| &field.cql_type).collect();
    while let Some(cql_type) = used.pop() {
        match cql_type {
            CqlType::User { definition, .. } => list_type(definition, listed, elements),
            other => used.extend(other.children().into_iter().rev()),
        }
    }
    elements.push(Element::Type(user_type));
}
