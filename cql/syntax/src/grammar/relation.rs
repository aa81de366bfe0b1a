//! `WHERE` clauses, and the tests that they share with `IF` conditions.

use nom::Parser;
use nom::branch::alt;
use nom::sequence::{delimited, separated_pair};

use super::name::{column, qualified};
use super::term::{marker, term, tuple};
use crate::input::{Input, Step, after, items_until, one_of, parenthesised, separated, words};
use crate::{ErrorKind, Operator, Relation, Term, Test};

pub(super) fn where_clause(input: Input) -> Step<Vec<Relation>> {
    after("WHERE", separated("AND", relation)).parse(input)
}

fn relation(input: Input) -> Step<Relation> {
    if input.is("token") {
        let token = (columns, comparison, term);
        let mut token = token.map(|(columns, operator, value)| Relation::Token { columns, operator, value });
        return token.parse(input.advance());
    }
    if input.is("expr") && input.advance().is("(") {
        let expression = parenthesised(separated_pair(qualified, words(","), term));
        return expression
            .map(|(index, value)| Relation::IndexExpression { index, value })
            .parse(input.advance());
    }
    if input.is("(") {
        let tuple = (columns, tuple_test).map(|(columns, test)| Relation::Tuple { columns, test });
        return input.nested(|input| alt((tuple, parenthesised(relation))).parse(input));
    }
    let (input, column) = column(input)?;
    if input.is("[") {
        let (input, (key, operator, value)) = (subscript, comparison, term).parse(input)?;
        return Ok((input, Relation::Element { column, key, operator, value }));
    }
    if input.is("IS") {
        return words("IS NOT NULL")(input).map(|(input, ())| (input, Relation::IsNotNull { column }));
    }
    let like = after("LIKE", term).map(|pattern| Test::Compare(Operator::Like, pattern));
    let (input, test) = alt((test, contains, like)).parse(input)?;
    Ok((input, Relation::Column { column, test }))
}

pub(super) fn columns(input: Input) -> Step<Vec<String>> {
    parenthesised(separated(",", column)).parse(input)
}

/// `[key]`
pub(super) fn subscript(input: Input) -> Step<Term> {
    delimited(words("["), term, words("]")).parse(input)
}

fn comparison(input: Input) -> Step<Operator> {
    one_of(&[
        ("=", Operator::Equal),
        ("<", Operator::Less),
        ("<=", Operator::LessOrEqual),
        (">", Operator::Greater),
        (">=", Operator::GreaterOrEqual),
        ("!=", Operator::NotEqual),
    ])(input)
}

/// A comparison or `IN`.
pub(super) fn test(input: Input) -> Step<Test> {
    test_of(input, term)
}

fn tuple_test(input: Input) -> Step<Test> {
    let (rest, test) = test_of(input, |input| alt((tuple, marker.map(Term::Marker))).parse(input))?;
    let is_marker = |term: &Term| matches!(term, Term::Marker(_));
    if matches!(&test, Test::In(terms) if terms.iter().any(is_marker) && !terms.iter().all(is_marker)) {
        return input
            .refuse(ErrorKind::Syntax, "IN takes either tuples or bind markers, not both".to_owned());
    }
    Ok((rest, test))
}

fn test_of(input: Input, value: fn(Input) -> Step<Term>) -> Step<Test> {
    alt((
        (comparison, value).map(|(operator, value)| Test::Compare(operator, value)),
        after("IN", alt((after("(", items_until(")", value)).map(Test::In), marker.map(Test::InMarker)))),
    ))
    .parse(input)
}

pub(super) fn contains(input: Input) -> Step<Test> {
    let operator = one_of(&[("CONTAINS KEY", Operator::ContainsKey), ("CONTAINS", Operator::Contains)]);
    (operator, term).map(|(operator, value)| Test::Compare(operator, value)).parse(input)
}
