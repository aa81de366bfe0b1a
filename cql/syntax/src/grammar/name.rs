//! Names of things, quoted or not.

use nom::Parser;
use nom::combinator::opt;
use nom::sequence::terminated;

use crate::QualifiedName;
use crate::input::{Input, Step, words};
use crate::lexer::Kind;
use crate::lexer::is_reserved;

/// Unreserved keywords that have a grammar of their own, and so name no function or type.
pub(super) const SPECIAL_WORDS: [&str; 7] =
    ["ttl", "count", "writetime", "maxwritetime", "cast", "json", "distinct"];

pub(super) fn starts_name(input: Input) -> bool {
    match input.kind() {
        Kind::Word => !is_reserved(input.text()),
        Kind::QuotedName => input.text() != "\"\"",
        _ => false,
    }
}

/// The next token as a name, whatever it is.
fn take(input: Input) -> Step<String> {
    let text = input.text();
    let name = match input.kind() {
        Kind::QuotedName => text[1..text.len() - 1].replace("\"\"", "\""),
        _ => text.to_ascii_lowercase(),
    };
    Ok((input.advance(), name))
}

pub(super) fn name(input: Input) -> Step<String> {
    if starts_name(input) { take(input) } else { input.expected("a name") }
}

/// The name of an existing column, which may be `""`.
pub(super) fn column(input: Input) -> Step<String> {
    let is_name = starts_name(input) || input.kind() == Kind::QuotedName;
    if is_name { take(input) } else { input.expected("a column name") }
}

pub(super) fn qualified(input: Input) -> Step<QualifiedName> {
    in_keyspace(input, name)
}

pub(super) fn function(input: Input) -> Step<QualifiedName> {
    in_keyspace(input, |input| {
        let is_special = SPECIAL_WORDS.iter().any(|word| input.is(word));
        let is_name = input.is("token") || input.is("count") || (starts_name(input) && !is_special);
        if is_name { take(input) } else { input.expected("a function name") }
    })
}

/// Whether a function's name and an opening parenthesis come next.
pub(super) fn starts_call(input: Input) -> bool {
    let is_name = |input: Input| starts_name(input) || input.is("token");
    if !is_name(input) {
        return false;
    }
    let next = input.advance();
    next.is("(") || (next.is(".") && is_name(next.advance()) && next.advance().advance().is("("))
}

pub(super) fn in_keyspace(input: Input, last: fn(Input) -> Step<String>) -> Step<QualifiedName> {
    let (input, keyspace) = if starts_name(input) && input.advance().is(".") {
        opt(terminated(name, words("."))).parse(input)?
    } else {
        (input, None)
    };
    let (input, name) = last(input)?;
    Ok((input, QualifiedName { keyspace, name }))
}
