//! Constants, bind markers and the expressions made of them.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::{separated_pair, terminated};

use super::name::{function, name, starts_call, starts_name};
use super::type_name::{native_type, type_name};
use crate::input::{Input, Step, after, items_until, of_kind, parenthesised, separated, words};
use crate::lexer::Kind;
use crate::{Arithmetic, Literal, Marker, Term};

pub(crate) fn term(input: Input) -> Step<Term> {
    arithmetic(input, signed, Term::Arithmetic)
}

/// Sums of products of operands. Operators of one rank bind from the left.
pub(super) fn arithmetic<'a, T>(
    input: Input<'a>,
    operand: fn(Input) -> Step<T>,
    join: fn(Box<T>, Arithmetic, Box<T>) -> T,
) -> Step<'a, T> {
    const SUMS: &[(&str, Arithmetic)] = &[("+", Arithmetic::Add), ("-", Arithmetic::Subtract)];
    const PRODUCTS: &[(&str, Arithmetic)] =
        &[("*", Arithmetic::Multiply), ("/", Arithmetic::Divide), ("%", Arithmetic::Remainder)];
    // An operator could follow any value, so errors do not list operators as expected.
    let operator = |choices: &'static [(&str, Arithmetic)]| {
        move |input: Input<'a>| match choices.iter().find(|choice| input.is(choice.0)) {
            Some(choice) => Ok((input.advance(), choice.1)),
            None => nom::combinator::fail().parse(input),
        }
    };
    let wrap = move |left, (operator, right)| join(Box::new(left), operator, Box::new(right));
    let product = move |input: Input<'a>| input.chain(operand, (operator(PRODUCTS), operand), wrap);
    input.chain(product, (operator(SUMS), product), wrap)
}

fn signed(input: Input) -> Step<Term> {
    if input.is("-") {
        return input.advance().nested(simple).map(|(rest, term)| (rest, Term::Negate(Box::new(term))));
    }
    simple(input)
}

fn simple(input: Input) -> Step<Term> {
    input.nested(|input| {
        if starts_atom(input) {
            atom(input)
        } else if input.is("[") {
            items_until("]", term).map(Term::List).parse(input.advance())
        } else if input.is("{") {
            braces(input.advance())
        } else if input.is("(") {
            hint_or_tuple(input)
        } else if input.is("cast") {
            let cast = parenthesised(separated_pair(simple, words("AS"), native_type));
            cast.map(|(term, to)| Term::Cast(Box::new(term), to)).parse(input.advance())
        } else if starts_call(input) {
            let call = (function, after("(", items_until(")", term)));
            call.map(|(function, arguments)| Term::Call(function, arguments)).parse(input)
        } else if input.kind() == Kind::QuotedName {
            input.expected("a value (strings take single quotes)")
        } else {
            input.expected("a value")
        }
    })
}

fn hint_or_tuple(input: Input) -> Step<Term> {
    let inside = input.advance();
    if (starts_name(inside) || inside.is("set") || inside.kind() == Kind::String)
        && let (rest, Some(hint)) = opt(parenthesised(type_name)).parse(input)?
        && (inside.kind() != Kind::String || starts_operand(rest))
    {
        return simple(rest).map(|(rest, term)| (rest, Term::Hint(hint, Box::new(term))));
    }
    tuple(input)
}

pub(super) fn tuple(input: Input) -> Step<Term> {
    parenthesised(separated(",", term)).map(Term::Tuple).parse(input)
}

/// What follows `{`.
fn braces(input: Input) -> Step<Term> {
    if starts_name(input) && input.advance().is(":") {
        let fields = separated(",", separated_pair(name, words(":"), term));
        return terminated(fields, words("}")).map(Term::UserType).parse(input);
    }
    set_or_map(input, term, Term::Set, Term::Map)
}

/// What follows the `{` of a set or a map of `item`s.
pub(super) fn set_or_map<T>(
    input: Input,
    item: fn(Input) -> Step<T>,
    set: fn(Vec<T>) -> T,
    map: fn(Vec<(T, T)>) -> T,
) -> Step<T> {
    if let Ok((rest, ())) = words("}")(input) {
        return Ok((rest, set(Vec::new())));
    }
    let (input, first) = item(input)?;
    if let Ok((input, ())) = words(":")(input) {
        let (input, value) = item(input)?;
        let more = opt(after(",", separated(",", separated_pair(item, words(":"), item))));
        let (input, more) = terminated(more, words("}")).parse(input)?;
        return Ok((input, map([(first, value)].into_iter().chain(more.into_iter().flatten()).collect())));
    }
    let (input, more) = terminated(opt(after(",", separated(",", item))), words("}")).parse(input)?;
    Ok((input, set([first].into_iter().chain(more.into_iter().flatten()).collect())))
}

/// Whether the next token can start what a type hint applies to.
pub(super) fn starts_operand(input: Input) -> bool {
    let is_name = starts_name(input) && !input.is("AS");
    starts_atom(input) || is_name || ["(", "[", "{", "token"].iter().any(|start| input.is(start))
}

pub(super) fn starts_atom(input: Input) -> bool {
    match input.kind() {
        Kind::String | Kind::Integer | Kind::Float | Kind::Uuid | Kind::Hex | Kind::Duration => true,
        _ => ["?", ":", "null", "true", "false"].iter().any(|start| input.is(start)),
    }
}

/// A constant, `null` or a marker.
pub(super) fn atom(input: Input) -> Step<Term> {
    if input.is("null") {
        Ok((input.advance(), Term::Null))
    } else if input.kind() == Kind::Symbol {
        marker.map(Term::Marker).parse(input)
    } else {
        literal.map(Term::Literal).parse(input)
    }
}

pub(super) fn literal(input: Input) -> Step<Literal> {
    let text = input.text();
    let literal = match input.kind() {
        Kind::String => return string.map(Literal::String).parse(input),
        Kind::Integer => Literal::Integer(text.to_owned()),
        Kind::Float => Literal::Float(match text.to_ascii_lowercase().as_str() {
            "nan" => "NaN".to_owned(),
            "-nan" => "-NaN".to_owned(),
            "infinity" => "Infinity".to_owned(),
            "-infinity" => "-Infinity".to_owned(),
            _ => text.to_owned(),
        }),
        Kind::Uuid => Literal::Uuid(text.to_owned()),
        Kind::Hex => Literal::Hex(text[2..].to_owned()),
        Kind::Duration => Literal::Duration(text.to_owned()),
        _ if input.is("true") => Literal::Boolean(true),
        _ if input.is("false") => Literal::Boolean(false),
        _ => return input.expected("a constant"),
    };
    Ok((input.advance(), literal))
}

pub(super) fn string(input: Input) -> Step<String> {
    let (rest, text) = of_kind(Kind::String, "a string")(input)?;
    let content = match text.strip_prefix("$$") {
        Some(text) => text[..text.len() - 2].to_owned(),
        None => text[1..text.len() - 1].replace("''", "'"),
    };
    Ok((rest, content))
}

pub(super) fn marker(input: Input) -> Step<Marker> {
    if !input.is("?") && !input.is(":") {
        return input.expected("a bind marker");
    }
    let (rest, name) = alt((words("?").map(|()| None), after(":", name).map(Some))).parse(input)?;
    let (rest, index) = rest.count_marker();
    Ok((rest, Marker { index, name }))
}

pub(super) fn integer_or_marker(input: Input) -> Step<Term> {
    let integer = of_kind(Kind::Integer, "an integer").map(|digits| Literal::Integer(digits.to_owned()));
    alt((integer.map(Term::Literal), marker.map(Term::Marker))).parse(input)
}
