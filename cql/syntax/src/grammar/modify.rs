//! `INSERT`, `UPDATE`, `DELETE` and `BATCH`.

use std::collections::{BTreeMap, BTreeSet};

use nom::Parser;
use nom::branch::alt;
use nom::combinator::{opt, success};
use nom::sequence::{preceded, terminated};

use super::name::{column, name, qualified, starts_call, starts_name};
use super::relation::{columns, contains, subscript, test, where_clause};
use super::term::{integer_or_marker, marker, string, term};
use crate::input::{Input, Step, after, flag, one_of, parenthesised, separated, words};
use crate::lexer::Kind;
use crate::{
    Assignment, Batch, BatchKind, Change, ColumnCondition, Condition, ErrorKind, Literal, Modification,
    Operation, Part, Target, Term, Using,
};

pub(super) fn modification(input: Input) -> Step<Modification> {
    alt((after("INSERT INTO", insert), after("UPDATE", update), after("DELETE", delete))).parse(input)
}

pub(super) fn batch(input: Input) -> Step<Batch> {
    let kind = one_of(&[
        ("BATCH", BatchKind::Logged),
        ("UNLOGGED BATCH", BatchKind::Unlogged),
        ("COUNTER BATCH", BatchKind::Counter),
    ]);
    let (mut input, (kind, using)) = after("BEGIN", (kind, using)).parse(input)?;
    let mut modifications = Vec::new();
    while let (rest, Some(next)) = opt(terminated(modification, flag(";"))).parse(input)? {
        modifications.push(next);
        input = rest;
    }
    let (input, ()) = words("APPLY BATCH")(input)?;
    Ok((input, Batch { kind, using, modifications }))
}

fn insert(input: Input) -> Step<Modification> {
    let values = (columns, after("VALUES", parenthesised(separated(",", term))));
    let json = alt((string.map(Literal::String).map(Term::Literal), marker.map(Term::Marker)));
    let default_unset = opt(one_of(&[("DEFAULT NULL", false), ("DEFAULT UNSET", true)]));
    let change = alt((
        values.map(|(columns, values)| Change::Insert { columns, values }),
        after("JSON", (json, default_unset))
            .map(|(json, unset)| Change::InsertJson { json, default_unset: unset.unwrap_or(false) }),
    ));
    let (input, (table, change, if_not_exists, using)) =
        (qualified, change, flag("IF NOT EXISTS"), using).parse(input)?;
    let condition = if_not_exists.then_some(Condition::NotExists);
    Ok((input, Modification { table, change, using, relations: Vec::new(), condition }))
}

fn update(input: Input) -> Step<Modification> {
    let change = after("SET", assignments).map(Change::Update);
    let (input, (table, using, change, relations, condition)) =
        (qualified, using, change, where_clause, opt(condition)).parse(input)?;
    Ok((input, Modification { table, change, using, relations, condition }))
}

fn delete(input: Input) -> Step<Modification> {
    let targets = opt(separated(",", target)).map(Option::unwrap_or_default);
    let timestamp = opt(after("USING TIMESTAMP", integer_or_marker));
    let (input, (targets, table, timestamp, relations, condition)) =
        (targets, after("FROM", qualified), timestamp, where_clause, opt(condition)).parse(input)?;
    let using = Using { ttl: None, timestamp };
    Ok((input, Modification { table, change: Change::Delete(targets), using, relations, condition }))
}

/// As in Cassandra, the last of two TTLs or timestamps holds.
fn using(input: Input) -> Step<Using> {
    let is_ttl = one_of(&[("TTL", true), ("TIMESTAMP", false)]);
    let (rest, parts) = opt(after("USING", separated("AND", (is_ttl, integer_or_marker)))).parse(input)?;
    let mut using = Using::default();
    for (is_ttl, value) in parts.into_iter().flatten() {
        let slot = if is_ttl { &mut using.ttl } else { &mut using.timestamp };
        if let Some(Term::Marker(_)) = slot.replace(value) {
            return input.refuse(ErrorKind::Invalid, "USING gives a TTL or a timestamp twice".to_owned());
        }
    }
    Ok((rest, using))
}

fn target(input: Input) -> Step<Target> {
    let part = alt((subscript.map(Part::Element), after(".", name).map(Part::Field), success(Part::Whole)));
    (column, part).map(|(column, part)| Target { column, part }).parse(input)
}

fn assignments(input: Input) -> Step<Vec<Assignment>> {
    let (rest, assignments) = separated(",", assignment).parse(input)?;
    let (mut replaced, mut fields) = (BTreeMap::new(), BTreeSet::new());
    for Assignment { column, operation } in &assignments {
        if let Operation::SetField { field, .. } = operation
            && !fields.insert((column, field))
        {
            return input.refuse(ErrorKind::Syntax, format!("{column}.{field} is set twice"));
        }
        let replaces = matches!(operation, Operation::Set(_));
        if replaced.insert(column, replaces).is_some_and(|earlier| earlier || replaces) {
            return input.refuse(
                ErrorKind::Syntax,
                format!("{column} is given a whole value, so it cannot be set again"),
            );
        }
    }
    Ok((rest, assignments))
}

fn assignment(input: Input) -> Step<Assignment> {
    let (input, Target { column, part }) = target(input)?;
    let (input, operation) = match part {
        Part::Whole => alt((
            preceded(words("="), |input| whole_column_operation(input, &column)),
            after("+=", term).map(Operation::Add),
            after("-=", term).map(Operation::Subtract),
        ))
        .parse(input)?,
        Part::Element(key) => {
            after("=", term).parse(input).map(|(rest, value)| (rest, Operation::SetElement { key, value }))?
        }
        Part::Field(field) => {
            after("=", term).parse(input).map(|(rest, value)| (rest, Operation::SetField { field, value }))?
        }
    };
    Ok((input, Assignment { column, operation }))
}

/// What follows `assigned =`.
fn whole_column_operation<'a>(input: Input<'a>, assigned: &str) -> Step<'a, Operation> {
    let same_column = |input: Input<'a>| {
        let (rest, other) = column(input)?;
        if other == assigned {
            return Ok((rest, ()));
        }
        let message = format!("{assigned} can be computed only from itself, and not from {other}");
        input.refuse(ErrorKind::Syntax, message)
    };
    if starts_name(input) && !starts_call(input) {
        let next = input.advance();
        // In `c = c -1` the sign is part of the number.
        if next.kind() == Kind::Integer && next.text().starts_with('-') {
            return preceded(same_column, integer_or_marker).map(Operation::Add).parse(input);
        }
        if next.is("+") || next.is("-") {
            let change =
                alt((after("+", term).map(Operation::Add), after("-", term).map(Operation::Subtract)));
            return preceded(same_column, change).parse(input);
        }
    }
    let (input, value) = term(input)?;
    if input.is("+") {
        return same_column(input.advance()).map(|(rest, ())| (rest, Operation::Prepend(value)));
    }
    Ok((input, Operation::Set(value)))
}

fn condition(input: Input) -> Step<Condition> {
    let columns = separated("AND", column_condition).map(Condition::Columns);
    after("IF", alt((columns, words("EXISTS").map(|()| Condition::Exists)))).parse(input)
}

fn column_condition(input: Input) -> Step<ColumnCondition> {
    let (input, target) = target(input)?;
    let (input, test) = match target.part {
        Part::Whole => alt((test, contains)).parse(input)?,
        _ => test(input)?,
    };
    Ok((input, ColumnCondition { target, test }))
}
