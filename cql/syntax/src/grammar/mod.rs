//! The rules of CQL, as nom parsers over tokens: whole statements here, and one module for each family.
//!
//! A rule that can nest picks its branch from the next few tokens and never parses a nested part
//! twice, which keeps the time linear.

mod access;
mod describe;
mod modify;
mod name;
mod relation;
mod schema;
mod select;
mod term;
mod type_name;

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;

pub(crate) use self::term::term;
pub(crate) use self::type_name::type_name;
use crate::input::{Input, Step, after, flag, one_of, words};
use crate::lexer::Kind;
use crate::{Feature, Statement, Unsupported};

pub(crate) fn statement(input: Input) -> Step<Statement> {
    let (mut input, statement) = alt((
        select::select.map(Statement::Select),
        modify::modification.map(Statement::Modify),
        modify::batch.map(Statement::Batch),
        after("USE", name::name).map(Statement::Use),
        after("TRUNCATE", (opt(table_keyword), name::qualified)).map(|(_, table)| Statement::Truncate(table)),
        describe::describe.map(Statement::Describe),
        schema::schema_statement.map(Statement::Schema),
        access::access_statement.map(Statement::Access),
        unsupported.map(Statement::Unsupported),
    ))
    .parse(input)?;
    while input.is(";") {
        input = input.advance();
    }
    Ok((input, statement))
}

fn table_keyword(input: Input) -> Step<()> {
    if input.is("COLUMNFAMILY") { Ok((input.advance(), ())) } else { words("TABLE")(input) }
}

fn unsupported(input: Input) -> Step<Unsupported> {
    use Feature::{Functions, Identities, MaterializedViews, Triggers};
    const STATEMENTS: [(&str, Feature); 13] = [
        ("CREATE FUNCTION", Functions),
        ("CREATE OR REPLACE FUNCTION", Functions),
        ("DROP FUNCTION", Functions),
        ("CREATE AGGREGATE", Functions),
        ("CREATE OR REPLACE AGGREGATE", Functions),
        ("DROP AGGREGATE", Functions),
        ("CREATE MATERIALIZED VIEW", MaterializedViews),
        ("ALTER MATERIALIZED VIEW", MaterializedViews),
        ("DROP MATERIALIZED VIEW", MaterializedViews),
        ("CREATE TRIGGER", Triggers),
        ("DROP TRIGGER", Triggers),
        ("ADD IDENTITY", Identities),
        ("DROP IDENTITY", Identities),
    ];
    let (input, (words, feature)) = one_of(&STATEMENTS.map(|statement| (statement.0, statement)))(input)?;
    let (mut input, if_exists) = flag("IF EXISTS")(input)?;
    if input.kind() == Kind::End {
        return input.expected("the rest of the statement");
    }
    while input.kind() != Kind::End {
        input = input.advance();
    }
    Ok((input, Unsupported { feature, words, drop_if_exists: if_exists && words.starts_with("DROP") }))
}
