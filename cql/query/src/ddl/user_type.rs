//! Statements about user types.

use std::collections::BTreeSet;
use std::sync::Arc;

use firn_protocol::SchemaChangeType;
use firn_syntax::{QualifiedName, TypeChange, TypeName};
use firn_types::{CqlType, Field, UserType};

use super::type_name::check_size;
use super::{Change, Definer, absent, resolve_type};
use crate::schema::Keyspace;
use crate::{Result, invalid, require};

impl Definer<'_> {
    pub(super) fn create_type(
        &self,
        name: &QualifiedName,
        if_not_exists: bool,
        fields: &[(String, TypeName)],
    ) -> Result<Option<Change>> {
        let mut keyspace = self.existing_home_of(name)?;
        if keyspace.types.contains_key(&name.name) {
            require!(if_not_exists, "type {name} already exists");
            return Ok(None);
        }
        let fields = fields
            .iter()
            .map(|(name, type_name)| field(name, type_name, &keyspace))
            .collect::<Result<_>>()?;
        let definition = UserType { keyspace: keyspace.name.clone(), name: name.name.clone(), fields };
        keyspace.types.insert(name.name.clone(), definition.into());
        Change::of_type(&keyspace, SchemaChangeType::Created, &name.name)
    }

    pub(super) fn alter_type(
        &self,
        name: &QualifiedName,
        if_exists: bool,
        change: &TypeChange,
    ) -> Result<Option<Change>> {
        let Some(mut keyspace) =
            self.home_of(name)?.filter(|keyspace| keyspace.types.contains_key(&name.name))
        else {
            return absent("type", name, if_exists);
        };
        let mut definition = UserType::clone(&keyspace.types[&name.name]);
        match change {
            TypeChange::Add { if_not_exists: true, field, .. } if definition.position(field).is_some() => {
                return Ok(None);
            }
            TypeChange::Add { field: added, type_name, .. } => {
                let added = field(added, type_name, &keyspace)?;
                require!(!uses(&added.cql_type, &name.name), "type {name} cannot contain itself");
                for table in keyspace.tables.values() {
                    let in_key =
                        table.partition_key().iter().any(|column| uses(&column.cql_type, &name.name));
                    require!(
                        !in_key,
                        "cannot add a field to type {name}: it is in the partition key of {table}"
                    );
                }
                definition.fields.push(added);
            }
            TypeChange::Rename { if_exists, fields } => {
                let before = definition.clone();
                for (old, new) in fields {
                    match before.position(old) {
                        Some(position) => definition.fields[position].name = new.clone(),
                        None => require!(*if_exists, "type {name} has no field {old}"),
                    }
                }
            }
            TypeChange::Retype { .. } => return Err(invalid!("the type of a field cannot be changed")),
        }
        keyspace.types.insert(name.name.clone(), definition.into());
        Change::of_type(&keyspace, SchemaChangeType::Updated, &name.name)
    }

    pub(super) fn drop_type(&self, name: &QualifiedName, if_exists: bool) -> Result<Option<Change>> {
        let Some(mut keyspace) =
            self.home_of(name)?.filter(|keyspace| keyspace.types.contains_key(&name.name))
        else {
            return absent("type", name, if_exists);
        };
        keyspace.types.remove(&name.name);
        for other in keyspace.types.values() {
            let used = other.fields.iter().any(|field| uses(&field.cql_type, &name.name));
            require!(!used, "cannot drop type {name}: type {} uses it", other.name);
        }
        for table in keyspace.tables.values() {
            let used = table.columns.iter().any(|column| uses(&column.cql_type, &name.name));
            require!(!used, "cannot drop type {name}: table {table} uses it");
        }
        Change::of_type(&keyspace, SchemaChangeType::Dropped, &name.name)
    }
}

fn field(name: &str, type_name: &TypeName, keyspace: &Keyspace) -> Result<Field> {
    let cql_type = resolve_type(type_name, keyspace)?;
    require!(cql_type != CqlType::Counter, "field {name} cannot be a counter");
    let unfrozen = matches!(cql_type, CqlType::User { frozen: false, .. });
    require!(!unfrozen, "field {name} must be frozen to be part of a user type: write frozen<{cql_type}>");
    Ok(Field { name: name.into(), cql_type })
}

fn uses(cql_type: &CqlType, name: &str) -> bool {
    cql_type.any(&|part| matches!(part, CqlType::User { definition, .. } if definition.name == name))
}

/// What holds of every user type, whichever statement shaped it.
pub(super) fn check(definition: &Arc<UserType>) -> Result<()> {
    let mut names = BTreeSet::new();
    for field in &definition.fields {
        require!(
            names.insert(&field.name),
            "type {} cannot have two fields called {}",
            definition.name,
            field.name
        );
    }
    super::table::check_names(names.into_iter().chain([&definition.name]))?;
    check_size(&CqlType::User { definition: definition.clone(), frozen: true })
}
