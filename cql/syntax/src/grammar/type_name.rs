//! Names of types.

use nom::Parser;
use nom::sequence::{delimited, separated_pair};

use super::name::{SPECIAL_WORDS, in_keyspace, name, starts_name};
use super::term::string;
use crate::input::{Input, Rule, Step, of_kind, separated, words};
use crate::lexer::Kind;
use crate::{ErrorKind, QualifiedName, TypeName};

#[rustfmt::skip]
const NATIVE: [&str; 21] = [
    "ascii", "bigint", "blob", "boolean", "counter", "date", "decimal", "double", "duration", "float", "inet",
    "int", "smallint", "text", "time", "timestamp", "timeuuid", "tinyint", "uuid", "varchar", "varint",
];

/// Cassandra keeps these for types that it may add.
const KEPT_NAMES: [&str; 6] = ["byte", "complex", "enum", "interval", "macaddr", "bitstring"];

pub(crate) fn type_name(input: Input) -> Step<TypeName> {
    input.nested(|input| {
        let next = input.advance();
        let generic = |keyword| input.is(keyword) && next.is("<");
        let inner = || type_name.map(Box::new);
        if generic("list") {
            arguments(inner()).map(TypeName::List).parse(next)
        } else if input.is("set") {
            arguments(inner()).map(TypeName::Set).parse(next)
        } else if generic("frozen") {
            arguments(inner()).map(TypeName::Frozen).parse(next)
        } else if generic("map") {
            let pair = separated_pair(inner(), words(","), inner());
            arguments(pair).map(|(key, value)| TypeName::Map(key, value)).parse(next)
        } else if generic("tuple") {
            arguments(separated(",", type_name)).map(TypeName::Tuple).parse(next)
        } else if generic("vector") {
            let pair = separated_pair(inner(), words(","), dimension);
            arguments(pair).map(|(element, dimension)| TypeName::Vector(element, dimension)).parse(next)
        } else if input.kind() == Kind::String {
            string.map(TypeName::Custom).parse(input)
        } else if starts_name(input) && (next.is(".") || !is_native(input)) {
            user_type_name.map(TypeName::User).parse(input)
        } else {
            native_type(input)
        }
    })
}

fn arguments<'a, T>(inner: impl Rule<'a, T>) -> impl Rule<'a, T> {
    delimited(words("<"), inner, words(">"))
}

fn dimension(input: Input) -> Step<u32> {
    let (rest, digits) = of_kind(Kind::Integer, "the vector's dimension")(input)?;
    match digits.parse::<i32>() {
        Ok(dimension) if dimension > 0 => Ok((rest, dimension.unsigned_abs())),
        Ok(_) => {
            input.refuse(ErrorKind::Invalid, format!("a vector's dimension must be positive, not {digits}"))
        }
        Err(_) => input.refuse(ErrorKind::Syntax, "a vector's dimension must fit an int".to_owned()),
    }
}

fn is_native(input: Input) -> bool {
    NATIVE.iter().any(|keyword| input.is(keyword))
}

pub(super) fn native_type(input: Input) -> Step<TypeName> {
    match NATIVE.iter().find(|keyword| input.is(keyword)) {
        Some(keyword) => Ok((input.advance(), TypeName::Native(keyword))),
        None => input.expected("a type"),
    }
}

pub(super) fn user_type_name(input: Input) -> Step<QualifiedName> {
    in_keyspace(input, |input| {
        if is_native(input) || SPECIAL_WORDS.iter().chain(&KEPT_NAMES).any(|word| input.is(word)) {
            return input.expected("the name of a user type (this word needs double quotes to be one)");
        }
        name(input)
    })
}
