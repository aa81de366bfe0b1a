//! The right side of a relation or a condition, and how a value is held against it.

use bytes::Bytes;
use firn_syntax::{Operator, Test};
use firn_types::{CqlType, composite};

use crate::expression::{Compiler, Context, Expression};
use crate::{Result, invalid, require};

pub(crate) enum Check {
    Compare(Operator, Expression),
    In(Vec<Expression>),
    /// `IN ?`, whose value is a list.
    InList(Expression),
}

impl Check {
    /// Compiles a test of something called `name`.
    pub fn compile(compiler: &mut Compiler, test: &Test, name: &str, cql_type: &CqlType) -> Result<Self> {
        Ok(match test {
            Test::In(terms) => Self::one_of(
                terms.iter().map(|term| compiler.term(term, name, cql_type)).collect::<Result<_>>()?,
            ),
            Test::InMarker(marker) => Self::InList(compiler.marker(
                marker,
                &format!("in({name})"),
                &CqlType::list(cql_type.frozen()),
            )),
            Test::Compare(Operator::Like, _) => {
                return Err(invalid!("LIKE is not supported: it needs a SASI index"));
            }
            Test::Compare(operator @ (Operator::Contains | Operator::ContainsKey), term) => {
                let (role, part) = match (operator, cql_type) {
                    (Operator::ContainsKey, CqlType::Map { key, .. }) => ("key", key),
                    (Operator::Contains, CqlType::Map { value, .. }) => ("value", value),
                    (Operator::Contains, CqlType::List { element, .. } | CqlType::Set { element, .. }) => {
                        ("value", element)
                    }
                    _ => {
                        return Err(invalid!(
                            "{operator} does not apply to {name}, which has type {cql_type}"
                        ));
                    }
                };
                Self::Compare(*operator, compiler.term(term, &format!("{role}({name})"), part)?)
            }
            Test::Compare(operator, term) => {
                let orders_durations =
                    is_bound(*operator) && cql_type.any(&|part| *part == CqlType::Duration);
                require!(!orders_durations, "{operator} does not apply to {name}: durations have no order");
                Self::Compare(*operator, compiler.term(term, name, cql_type)?)
            }
        })
    }

    /// `IN` with one value is `=`.
    pub fn one_of(values: Vec<Expression>) -> Self {
        <[_; 1]>::try_from(values).map_or_else(Self::In, |[value]| Self::Compare(Operator::Equal, value))
    }

    /// The test passes if this operator holds for any of the [`operands`](Self::operands).
    pub fn operator(&self) -> Operator {
        if let Self::Compare(operator, _) = self { *operator } else { Operator::Equal }
    }

    pub fn is_in(&self) -> bool {
        !matches!(self, Self::Compare(..))
    }

    pub fn operands(&self, context: &Context) -> Result<Vec<Option<Bytes>>> {
        match self {
            Self::Compare(_, operand) => Ok(vec![operand.evaluate(context)?]),
            Self::In(operands) => operands.iter().map(|operand| operand.evaluate(context)).collect(),
            Self::InList(list) => {
                let list = list.required(context, "IN")?;
                Ok(composite::elements(&list)?
                    .into_iter()
                    .map(|operand| Some(list.slice_ref(operand)))
                    .collect())
            }
        }
    }
}

pub(crate) fn is_bound(operator: Operator) -> bool {
    matches!(operator, Operator::Less | Operator::LessOrEqual) || is_lower_bound(operator)
}

pub(super) fn is_lower_bound(operator: Operator) -> bool {
    matches!(operator, Operator::Greater | Operator::GreaterOrEqual)
}

/// Whether `value operator operand` holds for a value of type `cql_type`.
pub(crate) fn holds(cql_type: &CqlType, value: &[u8], operator: Operator, operand: &[u8]) -> Result<bool> {
    let order = || cql_type.compare(value, operand);
    let is_operand = |part: &CqlType, item: &[u8]| part.compare(item, operand).is_eq();
    Ok(match (operator, cql_type) {
        (Operator::Equal, _) => order().is_eq(),
        (Operator::NotEqual, _) => order().is_ne(),
        (Operator::Less, _) => order().is_lt(),
        (Operator::LessOrEqual, _) => order().is_le(),
        (Operator::Greater, _) => order().is_gt(),
        (Operator::GreaterOrEqual, _) => order().is_ge(),
        (Operator::ContainsKey, CqlType::Map { key, .. }) => {
            composite::entries(value)?.iter().any(|entry| is_operand(key, entry.0))
        }
        (_, CqlType::Map { value: mapped, .. }) => {
            composite::entries(value)?.iter().any(|entry| is_operand(mapped, entry.1))
        }
        (_, CqlType::List { element, .. } | CqlType::Set { element, .. }) => {
            composite::elements(value)?.iter().any(|item| is_operand(element, item))
        }
        _ => false,
    })
}

/// What a map holds under a key.
pub(crate) fn map_value(key_type: &CqlType, map: &Bytes, key: &[u8]) -> Result<Option<Bytes>> {
    let entry = composite::entries(map)?.into_iter().find(|entry| key_type.compare(entry.0, key).is_eq());
    Ok(entry.map(|entry| map.slice_ref(entry.1)))
}
