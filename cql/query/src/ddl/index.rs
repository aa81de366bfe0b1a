//! Statements about indexes.

use firn_protocol::{Error, SchemaChangeType};
use firn_syntax::{CreateIndex, IndexTargetKind, QualifiedName};
use firn_types::{CqlType, quote_name};

use super::properties::{self, Rule, check_entries};
use super::{Change, Definer, absent, name_fault};
use crate::schema::{Column, ColumnKind, Index, IndexTarget, OptionMap, Table};
use crate::{Result, invalid, require};

const SAI_NAMES: [&str; 3] =
    ["sai", "StorageAttachedIndex", "org.apache.cassandra.index.sai.StorageAttachedIndex"];

impl Definer<'_> {
    pub(super) fn create_index(&self, statement: &CreateIndex) -> Result<Option<Change>> {
        let mut keyspace = self.existing_home_of(&statement.table)?;
        let mut table = Table::clone(self.schema.table(&statement.table, self.current)?);
        let is_taken = |name: &str| {
            keyspace.tables.values().flat_map(|table| &table.indexes).any(|index| index.name == name)
        };
        if let Some(name) = statement.name.as_ref().filter(|name| is_taken(&name.name)) {
            require!(statement.if_not_exists, "index {name} already exists");
            return Ok(None);
        }
        require!(!table.is_counter(), "a counter table cannot have indexes");
        let [target] = &statement.targets[..] else {
            return Err(invalid!("an index is on exactly one column"));
        };
        let column = table.column(&target.column)?;
        let (target, shown) = resolve_target(&table, column, target.kind)?;
        let mut options = class_options(statement, column, target)?;
        options.insert("target".into(), shown);

        let stem: String = format!("{}_{}_idx", table.name, column.name);
        let stem = stem.replace(|character: char| !character.is_ascii_alphanumeric() && character != '_', "");
        let mut names = std::iter::once(stem.clone()).chain((1..).map(|number| format!("{stem}_{number}")));
        let name = statement
            .name
            .as_ref()
            .map(|name| name.name.clone())
            .or_else(|| names.find(|name| !is_taken(name)))
            .unwrap_or_default();
        name_fault("index", &name, 1000).map_or(Ok(()), |fault| Err(Error::config(fault)))?;

        let index = Index { id: table.next_index_id, name, column: column.id.0, target, options };
        let is_twin = |other: &&Index| {
            other.target == target && other.is_storage_attached() == index.is_storage_attached()
        };
        if let Some(twin) = table.indexes_on(column).find(is_twin) {
            require!(
                statement.if_not_exists && twin.options == index.options,
                "index {} already covers {}",
                twin.name,
                index.options["target"]
            );
            return Ok(None);
        }
        table.next_index_id += 1;
        table.indexes.push(index);
        keyspace.tables.insert(table.name.clone(), table.into());
        Change::of_table(&keyspace, SchemaChangeType::Updated, &statement.table.name)
    }

    pub(super) fn drop_index(&self, name: &QualifiedName, if_exists: bool) -> Result<Option<Change>> {
        let Some(mut keyspace) = self.home_of(name)? else { return absent("index", name, if_exists) };
        let owner =
            keyspace.tables.values().find(|table| table.indexes.iter().any(|index| index.name == name.name));
        let Some(mut table) = owner.map(|table| Table::clone(table)) else {
            return absent("index", name, if_exists);
        };
        table.indexes.retain(|index| index.name != name.name);
        let table_name = table.name.clone();
        keyspace.tables.insert(table_name.clone(), table.into());
        Change::of_table(&keyspace, SchemaChangeType::Updated, &table_name)
    }
}

/// The target, and how Cassandra spells it.
fn resolve_target(table: &Table, column: &Column, kind: IndexTargetKind) -> Result<(IndexTarget, String)> {
    use IndexTargetKind::*;
    let (name, cql_type) = (quote_name(&column.name), &column.cql_type);
    require!(
        !cql_type.any(&|part| *part == CqlType::Duration),
        "{name} cannot be indexed: durations have no order"
    );
    let is_whole_key = column.kind == ColumnKind::PartitionKey && table.partition_key().len() == 1;
    require!(!is_whole_key, "{name} is the whole partition key, and needs no index");
    let (target, function) = match (kind, cql_type.is_collection(), cql_type.is_multi_cell()) {
        (Simple, false, false) => return Ok((IndexTarget::Whole, name.into_owned())),
        (_, false, true) => {
            return Err(invalid!("{name} has a user type that is not frozen, and cannot be indexed"));
        }
        (_, false, false) => {
            return Err(invalid!("{name} is not a collection, so its index takes just its name"));
        }
        (Full, true, false) => (IndexTarget::Whole, "full"),
        (_, true, false) => {
            return Err(invalid!("{name} is frozen, so it is indexed as a whole: write full({name})"));
        }
        (Full, true, true) => {
            return Err(invalid!("full() indexes a frozen collection, and {name} is not frozen"));
        }
        (Simple | Values, ..) => (IndexTarget::Values, "values"),
        _ if !matches!(cql_type, CqlType::Map { .. }) => {
            return Err(invalid!("{name} is not a map, so it has no keys or entries"));
        }
        (Keys, ..) => (IndexTarget::Keys, "keys"),
        (Entries, ..) => (IndexTarget::Entries, "entries"),
    };
    Ok((target, format!("{function}({name})")))
}

/// What `USING` and `WITH OPTIONS` say.
fn class_options(statement: &CreateIndex, column: &Column, target: IndexTarget) -> Result<OptionMap> {
    let mut options = OptionMap::new();
    for property in &statement.properties {
        if property.name != "options" {
            return Err(Error::syntax(properties::unknown("index property", &property.name, &["options"])));
        }
        options = properties::map(property)?;
    }
    let class = statement.class.as_deref().filter(|class| !class.eq_ignore_ascii_case("legacy_local_table"));
    let Some(class) = class else {
        require!(statement.properties.is_empty(), "only an index USING 'sai' takes options");
        return if statement.custom {
            Err(Error::config("a CUSTOM index needs a class: USING 'sai'"))
        } else {
            Ok(options)
        };
    };
    require!(!class.ends_with("SASIIndex"), "SASI indexes are not supported; use USING 'sai'");
    if !SAI_NAMES.iter().any(|name| name.eq_ignore_ascii_case(class)) {
        return Err(Error::config(format!(
            "unknown index class '{class}'; the choices are 'sai' and 'legacy_local_table'"
        )));
    }

    let parts = column.cql_type.children();
    let indexed = match target {
        IndexTarget::Keys => parts[0],
        IndexTarget::Values => parts[parts.len() - 1],
        IndexTarget::Whole | IndexTarget::Entries => &column.cql_type,
    };
    require!(
        !matches!(indexed, CqlType::Vector { .. }),
        "vector search (an index on a vector) is not supported"
    );
    let has_blobs = target == IndexTarget::Entries && parts.contains(&&CqlType::Blob);
    require!(*indexed != CqlType::Blob && !has_blobs, "an index USING 'sai' cannot be on blobs");
    check_entries(
        "index",
        &options,
        &["ascii", "case_sensitive", "normalize"].map(|option| (option, Rule::Any)),
    )?;
    for (option, value) in &options {
        require!(
            matches!(indexed, CqlType::Text | CqlType::Ascii),
            "'{option}' applies to text, not to {indexed}"
        );
        require!(
            !column.is_primary_key(),
            "'{option}' cannot apply to {}, which is in the primary key",
            column.name
        );
        require!(value.to_lowercase().parse::<bool>().is_ok(), "'{option}' is true or false, not '{value}'");
    }
    options.insert("class_name".into(), class.into());
    Ok(options)
}
