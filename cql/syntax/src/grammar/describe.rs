//! `DESCRIBE`.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;

use super::name::{function, name, qualified};
use super::table_keyword;
use super::type_name::user_type_name;
use crate::input::{Input, Step, after, flag, one_of, words};
use crate::{Describe, Subject};

pub(super) fn describe(input: Input) -> Step<Describe> {
    let verb =
        |input| if Input::is(&input, "DESC") { words("DESC")(input) } else { words("DESCRIBE")(input) };
    (verb, subject, flag("WITH INTERNALS"))
        .map(|((), subject, with_internals)| Describe { subject, with_internals })
        .parse(input)
}

fn subject(input: Input) -> Step<Subject> {
    let lists = [
        ("CLUSTER", Subject::Cluster),
        ("SCHEMA", Subject::Schema { full: false }),
        ("FULL SCHEMA", Subject::Schema { full: true }),
        ("KEYSPACES", Subject::Keyspaces),
        ("TABLES", Subject::Tables),
        ("COLUMNFAMILIES", Subject::Tables),
        ("TYPES", Subject::Types),
        ("FUNCTIONS", Subject::Functions),
        ("AGGREGATES", Subject::Aggregates),
    ];
    let only = one_of(&[("KEYSPACE", false), ("ONLY KEYSPACE", true)]);
    alt((
        one_of(&lists),
        (only, opt(name)).map(|(only, name)| Subject::Keyspace { name, only }),
        (table_keyword, qualified).map(|((), table)| Subject::Table(table)),
        after("INDEX", qualified).map(Subject::Index),
        after("MATERIALIZED VIEW", qualified).map(Subject::View),
        after("TYPE", user_type_name).map(Subject::Type),
        after("FUNCTION", function).map(Subject::Function),
        after("AGGREGATE", function).map(Subject::Aggregate),
        qualified.map(Subject::Any),
    ))
    .parse(input)
}
