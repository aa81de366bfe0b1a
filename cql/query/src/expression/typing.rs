//! Which values fit which types.

use firn_syntax::{Literal, Selector, Term};
use firn_types::{CqlType, Number};

use crate::function::arithmetic;

/// Whether the bytes of every value of type `from` are also a value of type `to`.
pub(crate) fn is_assignable(from: &CqlType, to: &CqlType) -> bool {
    use CqlType::*;
    match (from, to) {
        (_, Blob) => true,
        (Ascii, Text) | (TimeUuid, Uuid) | (Int | BigInt | Timestamp, VarInt) | (Int, Date) => true,
        (Timestamp, BigInt) | (BigInt, Timestamp | Time) => true,
        (List { .. }, List { .. })
        | (Set { .. }, Set { .. })
        | (Map { .. }, Map { .. })
        | (Tuple(_), Tuple(_)) => {
            let (from, to) = (from.children(), to.children());
            from.len() <= to.len() && from.iter().zip(to).all(|(from, to)| is_assignable(from, to))
        }
        _ => from.same_shape(to),
    }
}

/// Whether this kind of literal can spell values of a type.
pub(super) fn literal_fits(literal: &Literal, to: &CqlType) -> bool {
    use CqlType::*;
    match literal {
        _ if matches!(to, Tuple(_)) => true,
        Literal::String(_) => matches!(to, Ascii | Text | Inet | Date | Time | Timestamp),
        Literal::Integer(_) => to.is_number() || matches!(to, Date | Time | Timestamp | Duration),
        Literal::Float(_) => matches!(to, Float | Double | Decimal),
        Literal::Uuid(_) => matches!(to, Uuid | TimeUuid),
        Literal::Boolean(_) => *to == Boolean,
        Literal::Hex(_) => matches!(to, Blob | TinyInt),
        Literal::Duration(_) => *to == Duration,
    }
}

/// The type that a literal has when nothing asks for another.
pub(super) fn preferred_type(literal: &Literal) -> CqlType {
    match literal {
        Literal::String(text) if text.is_ascii() => CqlType::Ascii,
        Literal::String(_) => CqlType::Text,
        Literal::Integer(digits) if digits.parse::<i32>().is_ok() => CqlType::Int,
        Literal::Integer(digits) if digits.parse::<i64>().is_ok() => CqlType::BigInt,
        Literal::Integer(_) => CqlType::VarInt,
        Literal::Float(text) => {
            let through = |kind: CqlType| {
                Number::decode(&kind, &kind.parse(text).ok()?).ok()?.to_bounded_decimal().ok()
            };
            if through(CqlType::Double) == through(CqlType::Decimal) {
                CqlType::Double
            } else {
                CqlType::Decimal
            }
        }
        Literal::Uuid(text) if text.as_bytes().get(14) == Some(&b'1') => CqlType::TimeUuid,
        Literal::Uuid(_) => CqlType::Uuid,
        Literal::Boolean(_) => CqlType::Boolean,
        Literal::Hex(_) => CqlType::Blob,
        Literal::Duration(_) => CqlType::Duration,
    }
}

/// Whether the type of a selector follows from the selector alone.
pub(super) fn has_own_type(selector: &Selector) -> bool {
    match selector {
        Selector::Term(_) => false,
        Selector::Call(name, _) => !matches!(name.name.as_str(), "from_json" | "fromjson"),
        Selector::List(items) | Selector::Set(items) => items.iter().any(has_own_type),
        Selector::Map(entries) => {
            entries.iter().any(|entry| has_own_type(&entry.0))
                && entries.iter().any(|entry| has_own_type(&entry.1))
        }
        Selector::Tuple(items) => items.iter().all(has_own_type),
        Selector::Arithmetic(left, _, right) => has_own_type(left) || has_own_type(right),
        Selector::Negate(inner) => has_own_type(inner),
        _ => true,
    }
}

/// The type that a literal, or arithmetic on literals, has when nothing asks for another.
pub(super) fn guess_type(selector: &Selector) -> Option<CqlType> {
    match selector {
        Selector::Term(Term::Literal(literal)) => Some(preferred_type(literal)),
        Selector::Negate(inner) => guess_type(inner),
        Selector::Tuple(items) if items.len() == 1 => guess_type(&items[0]),
        Selector::Arithmetic(left, operator, right) => {
            arithmetic::result_type(&guess_type(left)?, *operator, &guess_type(right)?)
        }
        _ => None,
    }
}

/// Whether a selector with no type of its own might take the type `to`.
pub(super) fn might_fit(selector: &Selector, to: &CqlType) -> bool {
    match selector {
        Selector::Term(Term::Literal(literal)) => literal_fits(literal, to),
        Selector::Negate(inner) | Selector::Arithmetic(inner, ..) => might_fit(inner, to),
        Selector::Tuple(items) if items.len() == 1 && !matches!(to, CqlType::Tuple(_)) => {
            might_fit(&items[0], to)
        }
        Selector::List(_) | Selector::Set(_) | Selector::Map(_) | Selector::Tuple(_) => {
            !to.children().is_empty()
        }
        _ => true,
    }
}

pub(super) fn has_marker(selector: &Selector) -> bool {
    match selector {
        Selector::Term(term) => matches!(term, Term::Marker(_)),
        Selector::List(items) | Selector::Set(items) | Selector::Tuple(items) | Selector::Call(_, items) => {
            items.iter().any(has_marker)
        }
        Selector::Map(entries) => entries.iter().any(|(key, value)| has_marker(key) || has_marker(value)),
        Selector::Hint(_, inner) | Selector::Cast(inner, _) | Selector::Negate(inner) => has_marker(inner),
        Selector::Arithmetic(left, _, right) => has_marker(left) || has_marker(right),
        _ => false,
    }
}

/// The selector that means what a term means. Its leaves are literals, nulls and markers.
pub(super) fn as_selector(term: &Term) -> Selector {
    let all = |terms: &[Term]| terms.iter().map(as_selector).collect();
    let boxed = |term: &Term| Box::new(as_selector(term));
    match term {
        Term::Literal(_) | Term::Null | Term::Marker(_) => Selector::Term(term.clone()),
        Term::List(items) => Selector::List(all(items)),
        Term::Set(items) => Selector::Set(all(items)),
        Term::Tuple(items) => Selector::Tuple(all(items)),
        Term::Map(entries) => {
            Selector::Map(entries.iter().map(|(key, value)| (as_selector(key), as_selector(value))).collect())
        }
        Term::UserType(fields) => Selector::Map(
            fields.iter().map(|(name, value)| (Selector::Column(name.clone()), as_selector(value))).collect(),
        ),
        Term::Hint(type_name, inner) => Selector::Hint(type_name.clone(), boxed(inner)),
        Term::Cast(inner, type_name) => Selector::Cast(boxed(inner), type_name.clone()),
        Term::Call(name, arguments) => Selector::Call(name.clone(), all(arguments)),
        Term::Arithmetic(left, operator, right) => Selector::Arithmetic(boxed(left), *operator, boxed(right)),
        Term::Negate(inner) => Selector::Negate(boxed(inner)),
    }
}
