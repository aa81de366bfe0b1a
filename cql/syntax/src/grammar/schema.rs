//! `CREATE`, `ALTER` and `DROP` of keyspaces, tables, types and indexes.

use std::collections::BTreeSet;

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::{preceded, separated_pair};

use super::name::{column, function, name, qualified, starts_name};
use super::select::is_descending;
use super::table_keyword;
use super::term::{literal, string, term};
use super::type_name::{type_name, user_type_name};
use crate::input::{
    Input, Rule, Step, after, flag, items_until, of_kind, one_of, parenthesised, separated, words,
};
use crate::lexer::Kind;
use crate::{
    ColumnDefinition, CreateIndex, CreateTable, ErrorKind, IndexTarget, IndexTargetKind, Literal, Mask,
    PrimaryKey, Property, PropertyValue, QualifiedName, SchemaStatement, TableChange, TypeChange,
};

pub(super) fn schema_statement(input: Input) -> Step<SchemaStatement> {
    alt((after("CREATE", create), after("ALTER", alter), after("DROP", drop))).parse(input)
}

fn keyspace_keyword(input: Input) -> Step<()> {
    if input.is("SCHEMA") { Ok((input.advance(), ())) } else { words("KEYSPACE")(input) }
}

fn if_exists(input: Input) -> Step<bool> {
    flag("IF EXISTS")(input)
}

fn if_not_exists(input: Input) -> Step<bool> {
    flag("IF NOT EXISTS")(input)
}

fn create(input: Input) -> Step<SchemaStatement> {
    let keyspace = preceded(keyspace_keyword, (if_not_exists, name, properties));
    let user_type = after("TYPE", (if_not_exists, user_type_name, definitions((name, type_name))));
    alt((
        keyspace.map(|(if_not_exists, name, properties)| SchemaStatement::CreateKeyspace {
            name,
            if_not_exists,
            properties,
        }),
        preceded(table_keyword, create_table).map(SchemaStatement::CreateTable),
        user_type.map(|(if_not_exists, name, fields)| SchemaStatement::CreateType {
            name,
            if_not_exists,
            fields,
        }),
        create_index.map(SchemaStatement::CreateIndex),
    ))
    .parse(input)
}

fn alter(input: Input) -> Step<SchemaStatement> {
    alt((
        preceded(keyspace_keyword, (if_exists, name, properties)).map(|(if_exists, name, properties)| {
            SchemaStatement::AlterKeyspace { name, if_exists, properties }
        }),
        preceded(table_keyword, (if_exists, qualified, table_change))
            .map(|(if_exists, name, change)| SchemaStatement::AlterTable { name, if_exists, change }),
        after("TYPE", (if_exists, user_type_name, type_change))
            .map(|(if_exists, name, change)| SchemaStatement::AlterType { name, if_exists, change }),
    ))
    .parse(input)
}

fn drop(input: Input) -> Step<SchemaStatement> {
    alt((
        preceded(keyspace_keyword, (if_exists, name))
            .map(|(if_exists, name)| SchemaStatement::DropKeyspace { name, if_exists }),
        preceded(table_keyword, (if_exists, qualified))
            .map(|(if_exists, name)| SchemaStatement::DropTable { name, if_exists }),
        after("TYPE", (if_exists, user_type_name))
            .map(|(if_exists, name)| SchemaStatement::DropType { name, if_exists }),
        after("INDEX", (if_exists, qualified))
            .map(|(if_exists, name)| SchemaStatement::DropIndex { name, if_exists }),
    ))
    .parse(input)
}

/// `(a, b)`, where Cassandra allows spare commas after the first item.
fn definitions<'a, T>(mut item: impl Rule<'a, T>) -> impl Rule<'a, Vec<T>> {
    parenthesised(move |input| {
        let (mut input, first) = item.parse(input)?;
        let mut items = vec![first];
        while let Ok((rest, ())) = words(",")(input) {
            let (rest, next) = opt(|input| item.parse(input)).parse(rest)?;
            items.extend(next);
            input = rest;
        }
        Ok((input, items))
    })
}

/// What `WITH` can say about a new table.
enum TableOption {
    Property(Property),
    CompactStorage,
    ClusteringOrder(Vec<(String, bool)>),
}

fn create_table(input: Input) -> Step<CreateTable> {
    let (input, (if_not_exists, table_name, parts)) =
        (if_not_exists, qualified, definitions(table_part)).parse(input)?;
    let option = alt((
        property.map(TableOption::Property),
        words("COMPACT STORAGE").map(|()| TableOption::CompactStorage),
        after("CLUSTERING ORDER BY", parenthesised(separated(",", (name, is_descending))))
            .map(TableOption::ClusteringOrder),
    ));
    let (rest, options) = opt(after("WITH", separated("AND", option))).parse(input)?;
    let (columns, primary_keys): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
    let mut table = CreateTable {
        name: table_name,
        if_not_exists,
        columns: columns.into_iter().flatten().collect(),
        primary_keys: primary_keys.into_iter().flatten().collect(),
        clustering_order: Vec::new(),
        compact_storage: false,
        properties: Vec::new(),
    };
    for option in options.into_iter().flatten() {
        match option {
            TableOption::Property(property) => table.properties.push(property),
            TableOption::CompactStorage => table.compact_storage = true,
            TableOption::ClusteringOrder(order) => table.clustering_order.extend(order),
        }
    }
    refuse_repeats(input, table.properties.iter().map(|property| &property.name))?;
    Ok((rest, table))
}

/// A column, a primary key, or a column that is the primary key.
fn table_part(input: Input) -> Step<(Option<ColumnDefinition>, Option<PrimaryKey>)> {
    let partition = alt((name.map(|only| vec![only]), parenthesised(separated(",", name))));
    let clustering = opt(after(",", separated(",", name))).map(Option::unwrap_or_default);
    alt((
        (column_definition, flag("PRIMARY KEY")).map(|(column, is_key)| {
            let key =
                is_key.then(|| PrimaryKey { partition: vec![column.name.clone()], clustering: Vec::new() });
            (Some(column), key)
        }),
        after("PRIMARY KEY", parenthesised((partition, clustering)))
            .map(|(partition, clustering)| (None, Some(PrimaryKey { partition, clustering }))),
    ))
    .parse(input)
}

fn column_definition(input: Input) -> Step<ColumnDefinition> {
    (name, type_name, flag("STATIC"), opt(mask))
        .map(|(name, type_name, is_static, mask)| ColumnDefinition { name, type_name, is_static, mask })
        .parse(input)
}

fn mask(input: Input) -> Step<Mask> {
    let default = || QualifiedName { keyspace: None, name: "mask_default".to_owned() };
    let call =
        alt(((function, after("(", items_until(")", term))), words("DEFAULT").map(|()| (default(), vec![]))));
    after("MASKED WITH", call).map(|(function, arguments)| Mask { function, arguments }).parse(input)
}

fn one_or_several<'a, T>(item: fn(Input) -> Step<T>) -> impl Rule<'a, Vec<T>> {
    alt((item.map(|only| vec![only]), parenthesised(separated(",", item))))
}

fn renames(input: Input) -> Step<(bool, Vec<(String, String)>)> {
    after("RENAME", (if_exists, separated("AND", separated_pair(name, words("TO"), name)))).parse(input)
}

fn table_change(input: Input) -> Step<TableChange> {
    let new_mask = alt((mask.map(Some), words("DROP MASKED").map(|()| None)));
    alt((
        after("ADD", (if_not_exists, one_or_several(column_definition)))
            .map(|(if_not_exists, columns)| TableChange::Add { if_not_exists, columns }),
        words("DROP COMPACT STORAGE").map(|()| TableChange::DropCompactStorage),
        after("DROP", (if_exists, one_or_several(name), opt(after("USING TIMESTAMP", timestamp))))
            .map(|(if_exists, columns, timestamp)| TableChange::Drop { if_exists, columns, timestamp }),
        renames.map(|(if_exists, columns)| TableChange::Rename { if_exists, columns }),
        after("ALTER", (column, after("TYPE", type_name)))
            .map(|(column, type_name)| TableChange::Retype { column, type_name }),
        after("ALTER", (if_exists, column, new_mask)).map(|(if_exists, column, mask)| TableChange::Mask {
            if_exists,
            column,
            mask,
        }),
        properties.map(TableChange::With),
    ))
    .parse(input)
}

fn timestamp(input: Input) -> Step<i64> {
    let (rest, digits) = of_kind(Kind::Integer, "an integer")(input)?;
    match digits.parse() {
        Ok(timestamp) => Ok((rest, timestamp)),
        Err(_) => input.refuse(ErrorKind::Syntax, "a timestamp must fit a bigint".to_owned()),
    }
}

fn type_change(input: Input) -> Step<TypeChange> {
    alt((
        after("ADD", (if_not_exists, name, type_name))
            .map(|(if_not_exists, field, type_name)| TypeChange::Add { if_not_exists, field, type_name }),
        renames.map(|(if_exists, fields)| TypeChange::Rename { if_exists, fields }),
        after("ALTER", (name, after("TYPE", type_name)))
            .map(|(field, type_name)| TypeChange::Retype { field, type_name }),
    ))
    .parse(input)
}

fn create_index(input: Input) -> Step<CreateIndex> {
    let (input, custom) = one_of(&[("INDEX", false), ("CUSTOM INDEX", true)])(input)?;
    let (input, (if_not_exists, name)) = (if_not_exists, opt(name)).parse(input)?;
    let (input, table) = after("ON", qualified).parse(input)?;
    let (input, targets) = after("(", items_until(")", index_target)).parse(input)?;
    let (input, (class, properties)) = (opt(after("USING", string)), opt(properties)).parse(input)?;
    let name = name.map(|name| QualifiedName { keyspace: None, name });
    let properties = properties.unwrap_or_default();
    Ok((input, CreateIndex { name, if_not_exists, custom, table, targets, class, properties }))
}

fn index_target(input: Input) -> Step<IndexTarget> {
    let kind = one_of(&[
        ("VALUES", IndexTargetKind::Values),
        ("KEYS", IndexTargetKind::Keys),
        ("ENTRIES", IndexTargetKind::Entries),
        ("FULL", IndexTargetKind::Full),
    ]);
    alt(((kind, parenthesised(column)), column.map(|column| (IndexTargetKind::Simple, column))))
        .map(|(kind, column)| IndexTarget { column, kind })
        .parse(input)
}

/// `WITH a = 1 AND b = {...}`
fn properties(input: Input) -> Step<Vec<Property>> {
    let (rest, properties) = after("WITH", separated("AND", property)).parse(input)?;
    refuse_repeats(input, properties.iter().map(|property| &property.name))?;
    Ok((rest, properties))
}

fn property(input: Input) -> Step<Property> {
    let (input, name) = nom::sequence::terminated(name, words("=")).parse(input)?;
    let (input, value) = if input.is("{") {
        let entry = separated_pair(constant_text, words(":"), constant_text);
        let (rest, entries) = items_until("}", entry).parse(input.advance())?;
        refuse_repeats(input, entries.iter().map(|entry| &entry.0))?;
        (rest, PropertyValue::Map(entries))
    } else if input.kind() == Kind::Word && starts_name(input) {
        (input.advance(), PropertyValue::Literal(Literal::String(input.text().to_owned())))
    } else {
        literal.map(PropertyValue::Literal).parse(input)?
    };
    Ok((input, Property { name, value }))
}

fn constant_text(input: Input) -> Step<String> {
    let (rest, literal) = literal(input)?;
    Ok((rest, if let Literal::String(text) = literal { text } else { input.text().to_owned() }))
}

fn refuse_repeats<'a, 'b>(input: Input<'a>, mut names: impl Iterator<Item = &'b String>) -> Step<'a, ()> {
    let mut seen = BTreeSet::new();
    match names.find(|name| !seen.insert(*name)) {
        Some(name) => input.refuse(ErrorKind::Syntax, format!("'{name}' is given more than once")),
        None => Ok((input, ())),
    }
}
