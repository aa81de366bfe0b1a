//! Compiles constants, markers, and the literals of collections, tuples and user types.

use bytes::Bytes;
use firn_protocol::Error;
use firn_syntax::{Literal, QualifiedName, Selector, Term};
use firn_types::{CqlType, UserType, composite};

use super::typing::{as_selector, has_marker, has_own_type, literal_fits, preferred_type};
use super::{Compiler, Expression, Typed, label};
use crate::{Result, invalid, require};

fn mismatch(what: &str, name: &str, expected: &CqlType) -> Error {
    invalid!("{what} is not a value for {name}, which has type {expected}")
}

fn without_nulls(values: &[Option<Bytes>]) -> Result<Vec<&Bytes>> {
    values
        .iter()
        .map(|value| value.as_ref().ok_or_else(|| invalid!("a collection cannot hold null")))
        .collect()
}

impl Compiler<'_> {
    pub(super) fn leaf(&mut self, term: &Term, name: &str, expected: Option<&CqlType>) -> Result<Typed> {
        let text = || label(&Selector::Term(term.clone()));
        match (term, expected) {
            (Term::Literal(Literal::String(word)), Some(CqlType::Timestamp))
                if word.eq_ignore_ascii_case("now") =>
            {
                self.call(&QualifiedName { keyspace: None, name: "current_timestamp".into() }, &[], expected)
            }
            (Term::Literal(literal), _) => {
                let cql_type = expected.cloned().unwrap_or_else(|| preferred_type(literal));
                if !literal_fits(literal, &cql_type) {
                    return Err(mismatch(&text(), name, &cql_type));
                }
                use Literal::*;
                let value = match literal {
                    Boolean(value) => cql_type.parse(&value.to_string()),
                    Hex(digits) => CqlType::Blob.parse(digits).and_then(|bytes| cql_type.accept(bytes)),
                    String(text) | Integer(text) | Float(text) | Uuid(text) | Duration(text) => {
                        cql_type.parse(text)
                    }
                };
                let value = value.map_err(|cause| invalid!("bad value for {name}: {cause}"))?;
                Ok(Expression::Constant(Some(value)).typed(cql_type))
            }
            (Term::Null, Some(expected)) => Ok(Expression::Constant(None).typed(expected.clone())),
            (Term::Marker(marker), Some(expected)) => {
                Ok(self.marker(marker, name, expected).typed(expected.clone()))
            }
            (Term::Null | Term::Marker(_), None) => {
                Err(invalid!("cannot infer the type of {0}: put it in front, as in (int) {0}", text()))
            }
            _ => self.compile(&as_selector(term), name, expected),
        }
    }

    /// Compiles items that share a type: `expected`, or else that of the first which has its own.
    fn alike(
        &mut self,
        items: &[&Selector],
        name: &str,
        expected: Option<&CqlType>,
    ) -> Result<(Vec<Expression>, CqlType)> {
        let is_bound_in_parts = !self.selecting && items.iter().any(|item| has_marker(item));
        require!(!is_bound_in_parts, "{name} cannot be a bind marker; bind the whole collection instead");
        let leader = items.iter().position(|item| has_own_type(item)).unwrap_or(0);
        let Some(first) = items.get(leader) else {
            return Ok((
                Vec::new(),
                expected.cloned().ok_or_else(|| invalid!("cannot infer the type of an empty collection"))?,
            ));
        };
        let Typed { expression, mut cql_type } = self.compile(first, name, expected)?;
        if expected.is_none() && cql_type == CqlType::Ascii && !has_own_type(first) {
            cql_type = CqlType::Text;
        }
        let others = items.iter().enumerate().filter(|item| item.0 != leader);
        let others = others.map(|(_, item)| Ok(self.compile(item, name, Some(&cql_type))?.expression));
        let mut expressions = others.collect::<Result<Vec<_>>>()?;
        expressions.insert(leader, expression);
        Ok((expressions, cql_type.frozen()))
    }

    pub(super) fn list(
        &mut self,
        items: &[Selector],
        name: &str,
        expected: Option<&CqlType>,
    ) -> Result<Typed> {
        let element = match expected {
            Some(CqlType::Vector { dimension, .. }) if *dimension != items.len() => {
                return Err(invalid!("{name} needs a vector of {dimension} elements, not {}", items.len()));
            }
            Some(CqlType::List { element, .. } | CqlType::Vector { element, .. }) => Some(&**element),
            Some(other) => return Err(mismatch("a list", name, other)),
            None => None,
        };
        let (items, element) = self.alike(&Vec::from_iter(items), &format!("value({name})"), element)?;
        if let Some(vector @ CqlType::Vector { .. }) = expected {
            let pack = Expression::call(items, move |items, _| {
                Ok(Some(composite::pack_vector(&element, &without_nulls(items)?)?))
            });
            return Ok(pack.typed(vector.clone()));
        }
        let allows_null = self.selecting;
        let pack = Expression::call(items, move |items, _| {
            if !allows_null {
                without_nulls(items)?;
            }
            Ok(Some(pack_with_nulls(items)))
        });
        Ok(pack.typed(CqlType::list(element)))
    }

    pub(super) fn set(
        &mut self,
        items: &[Selector],
        name: &str,
        expected: Option<&CqlType>,
    ) -> Result<Typed> {
        let element = match expected {
            Some(CqlType::Map { .. }) if items.is_empty() => return self.map(&[], name, expected),
            Some(CqlType::Set { element, .. }) => Some(&**element),
            Some(other) => return Err(mismatch("a set", name, other)),
            None => None,
        };
        let (items, element) = self.alike(&Vec::from_iter(items), &format!("value({name})"), element)?;
        require!(element != CqlType::Duration, "durations have no order, so they cannot be in a set");
        let cql_type = CqlType::set(element.clone());
        Ok(Expression::call(items, move |items, _| {
            Ok(Some(composite::pack_set(&element, without_nulls(items)?)))
        })
        .typed(cql_type))
    }

    pub(super) fn map(
        &mut self,
        entries: &[(Selector, Selector)],
        name: &str,
        expected: Option<&CqlType>,
    ) -> Result<Typed> {
        self.selects_map |= self.selecting && !entries.is_empty();
        let (key, value) = match expected {
            Some(user @ CqlType::User { definition, .. }) => {
                return Ok(self.user_value(entries, name, definition)?.typed(user.clone()));
            }
            Some(CqlType::Map { key, value, .. }) => (Some(&**key), Some(&**value)),
            Some(other) => return Err(mismatch("a map", name, other)),
            None => (None, None),
        };
        let (keys, values): (Vec<_>, Vec<_>) = entries.iter().map(|(key, value)| (key, value)).unzip();
        let (mut items, key) = self.alike(&keys, &format!("key({name})"), key)?;
        let (values, value) = self.alike(&values, &format!("value({name})"), value)?;
        items.extend(values);
        let cql_type = CqlType::map(key.clone(), value);
        let pack = Expression::call(items, move |items, _| {
            let (keys, values) = items.split_at(items.len() / 2);
            Ok(Some(composite::pack_map(
                &key,
                without_nulls(keys)?.into_iter().zip(without_nulls(values)?).collect(),
            )))
        });
        Ok(pack.typed(cql_type))
    }

    fn user_value(
        &mut self,
        entries: &[(Selector, Selector)],
        name: &str,
        definition: &UserType,
    ) -> Result<Expression> {
        let mut fields: Vec<_> = definition.fields.iter().map(|_| Expression::Constant(None)).collect();
        for (key, value) in entries {
            let position = if let Selector::Column(field) = key { definition.position(field) } else { None };
            let position =
                position.ok_or_else(|| invalid!("type {} has no field {}", definition.name, label(key)))?;
            let field = &definition.fields[position];
            fields[position] =
                self.compile(value, &format!("{name}.{}", field.name), Some(&field.cql_type))?.expression;
        }
        Ok(Expression::tuple(fields))
    }

    pub(super) fn tuple(
        &mut self,
        items: &[Selector],
        name: &str,
        expected: Option<&CqlType>,
    ) -> Result<Typed> {
        let types = match (expected, items) {
            (Some(CqlType::Tuple(types)), _) => Some(types),
            (_, [in_parentheses]) => return self.compile(in_parentheses, name, expected),
            (Some(other), _) => return Err(mismatch("a tuple", name, other)),
            (None, _) => None,
        };
        let limit = types.map_or(items.len(), |types| types.len());
        require!(items.len() <= limit, "{name} is a tuple of {limit} elements, not {}", items.len());
        let (mut fields, mut found) = (Vec::new(), Vec::new());
        for (index, item) in items.iter().enumerate() {
            let typed = self.compile(item, &format!("{name}[{index}]"), types.map(|types| &types[index]))?;
            fields.push(typed.expression);
            found.push(typed.cql_type.frozen());
        }
        Ok(Expression::tuple(fields).typed(CqlType::Tuple(found.into())))
    }
}

impl Expression {
    pub fn tuple(fields: Vec<Expression>) -> Self {
        Self::call(fields, |fields, _| Ok(Some(composite::pack_fields(fields))))
    }
}

/// A list for a result, which unlike a stored one may hold nulls.
pub(super) fn pack_with_nulls(items: &[Option<Bytes>]) -> Bytes {
    [&(items.len() as i32).to_be_bytes()[..], &composite::pack_fields(items)].concat().into()
}
