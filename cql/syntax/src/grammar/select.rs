//! `SELECT` and its selectors.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::{fail, opt, success};
use nom::sequence::{separated_pair, terminated};

use super::name::{column, function, name, qualified, starts_call, starts_name};
use super::relation::where_clause;
use super::term::{arithmetic, atom, integer_or_marker, set_or_map, starts_atom, starts_operand, term};
use super::type_name::{native_type, type_name};
use crate::input::{Input, Step, after, flag, items_until, one_of, parenthesised, separated, words};
use crate::lexer::Kind;
use crate::{Ordering, Select, Selection, Selector, Term};

pub(super) fn select(input: Input) -> Step<Select> {
    // `json` and `distinct` are also good column names, so each reading is tried up to `FROM`.
    let head = |phrase, json, distinct| (after(phrase, success((json, distinct))), selection, words("FROM"));
    let modified = |word| input.is("SELECT") && input.advance().is(word);
    let mut plain = head("SELECT", false, false);
    let (input, ((json, distinct), selection, ())) = if modified("JSON") {
        alt((head("SELECT JSON DISTINCT", true, true), head("SELECT JSON", true, false), plain))
            .parse(input)?
    } else if modified("DISTINCT") {
        alt((head("SELECT DISTINCT", false, true), plain)).parse(input)?
    } else {
        plain.parse(input)?
    };
    let (input, table) = qualified(input)?;
    let (input, relations) = opt(where_clause).map(Option::unwrap_or_default).parse(input)?;
    let (input, group_by) = opt(after("GROUP BY", separated(",", selector))).parse(input)?;
    let (input, order_by) = opt(after("ORDER BY", separated(",", ordering))).parse(input)?;
    let (input, per_partition_limit) = opt(after("PER PARTITION LIMIT", integer_or_marker)).parse(input)?;
    let (input, limit) = opt(after("LIMIT", integer_or_marker)).parse(input)?;
    let (input, allow_filtering) = flag("ALLOW FILTERING")(input)?;
    let select = Select {
        json,
        distinct,
        selection,
        table,
        relations,
        group_by: group_by.unwrap_or_default(),
        order_by: order_by.unwrap_or_default(),
        per_partition_limit,
        limit,
        allow_filtering,
    };
    Ok((input, select))
}

fn selection(input: Input) -> Step<Vec<Selection>> {
    let aliased = (selector, opt(after("AS", name))).map(|(selector, alias)| Selection { selector, alias });
    alt((words("*").map(|()| Vec::new()), separated(",", aliased))).parse(input)
}

fn ordering(input: Input) -> Step<Ordering> {
    (column, opt(after("ANN OF", term)), opt(is_descending))
        .map(|(column, nearest_to, descending)| Ordering {
            column,
            descending: descending.unwrap_or(false),
            nearest_to,
        })
        .parse(input)
}

pub(super) fn is_descending(input: Input) -> Step<bool> {
    one_of(&[("ASC", false), ("DESC", true)])(input)
}

fn selector(input: Input) -> Step<Selector> {
    arithmetic(input, signed, Selector::Arithmetic)
}

fn signed(input: Input) -> Step<Selector> {
    if input.is("-") {
        return input.advance().nested(signed).map(|(rest, inner)| (rest, Selector::Negate(Box::new(inner))));
    }
    with_parts(input, simple)
}

/// What may follow a selector to pick a part of its value.
enum Suffix {
    Field(String),
    Element(Term),
    Slice(Option<Term>, Option<Term>),
}

fn with_parts(input: Input, whole: fn(Input) -> Step<Selector>) -> Step<Selector> {
    input.chain(whole, suffix, |of, suffix| match suffix {
        Suffix::Field(field) => Selector::Field(Box::new(of), field),
        Suffix::Element(key) => Selector::Element(Box::new(of), key),
        Suffix::Slice(from, to) => Selector::Slice { of: Box::new(of), from, to },
    })
}

fn suffix(input: Input) -> Step<Suffix> {
    if input.is(".") {
        return name.map(Suffix::Field).parse(input.advance());
    }
    if !input.is("[") {
        return fail().parse(input);
    }
    let up_to = after("..", term).map(|to| Suffix::Slice(None, Some(to)));
    let from = (term, opt(after("..", opt(term)))).map(|(first, range)| match range {
        Some(to) => Suffix::Slice(Some(first), to),
        None => Suffix::Element(first),
    });
    terminated(alt((up_to, from)), words("]")).parse(input.advance())
}

fn simple(input: Input) -> Step<Selector> {
    input.nested(|input| {
        if starts_atom(input) {
            atom.map(Selector::Term).parse(input)
        } else if input.is("[") {
            items_until("]", selector).map(Selector::List).parse(input.advance())
        } else if input.is("{") {
            set_or_map(input.advance(), selector, Selector::Set, Selector::Map)
        } else if input.is("(") {
            hint_or_tuple(input)
        } else if starts_call(input) {
            call(input)
        } else {
            name.map(Selector::Column).parse(input)
        }
    })
}

fn hint_or_tuple(input: Input) -> Step<Selector> {
    let inside = input.advance();
    if (starts_name(inside) || inside.is("set") || inside.kind() == Kind::String)
        && let (rest, Some(hint)) = opt(parenthesised(type_name)).parse(input)?
        && starts_operand(rest)
    {
        return simple(rest).map(|(rest, inner)| (rest, Selector::Hint(hint, Box::new(inner))));
    }
    parenthesised(separated(",", selector)).map(Selector::Tuple).parse(input)
}

fn call(input: Input) -> Step<Selector> {
    let next = input.advance();
    let is = |function| input.is(function) && next.is("(");
    let cell = || parenthesised(|input| with_parts(input, |input| name.map(Selector::Column).parse(input)));
    if is("count") && next.advance().is("*") {
        words("( * )").map(|()| Selector::CountRows).parse(next)
    } else if is("writetime") {
        cell().map(Box::new).map(Selector::WriteTime).parse(next)
    } else if is("maxwritetime") {
        cell().map(Box::new).map(Selector::MaxWriteTime).parse(next)
    } else if is("ttl") {
        cell().map(Box::new).map(Selector::Ttl).parse(next)
    } else if is("cast") {
        let cast = parenthesised(separated_pair(selector, words("AS"), native_type));
        cast.map(|(inner, to)| Selector::Cast(Box::new(inner), to)).parse(next)
    } else {
        let call = (function, after("(", items_until(")", selector)));
        call.map(|(function, arguments)| Selector::Call(function, arguments)).parse(input)
    }
}
