//! The `IF` clause of a write.

use bytes::Bytes;
use firn_syntax as syntax;
use firn_syntax::{Operator, Part};
use firn_types::{CqlType, composite};

use crate::expression::{Compiler, Context, Expression, integer};
use crate::restriction::check::{Check, holds, map_value};
use crate::row::RowView;
use crate::schema::Column;
use crate::{Result, invalid, require};

pub(super) enum Condition {
    /// Whether the row must exist, or must not.
    Exists(bool),
    Columns(Vec<ColumnCondition>),
}

pub(super) struct ColumnCondition {
    column: Column,
    subject: Subject,
    /// The type of the subject.
    cql_type: CqlType,
    check: Check,
}

enum Subject {
    Whole,
    Element(Expression),
    Field(usize),
}

impl Condition {
    pub fn compile(compiler: &mut Compiler, condition: &syntax::Condition) -> Result<Self> {
        Ok(match condition {
            syntax::Condition::Exists => Self::Exists(true),
            syntax::Condition::NotExists => Self::Exists(false),
            syntax::Condition::Columns(conditions) => Self::Columns(
                conditions
                    .iter()
                    .map(|condition| ColumnCondition::compile(compiler, condition))
                    .collect::<Result<_>>()?,
            ),
        })
    }

    pub fn on_columns(&self) -> &[ColumnCondition] {
        if let Self::Columns(conditions) = self { conditions } else { &[] }
    }

    pub fn columns(&self) -> impl Iterator<Item = &Column> {
        self.on_columns().iter().map(|condition| &condition.column)
    }
}

impl ColumnCondition {
    fn compile(compiler: &mut Compiler, condition: &syntax::ColumnCondition) -> Result<Self> {
        let column = compiler.table.column(&condition.target.column)?;
        let name = &column.name;
        require!(
            !column.is_primary_key(),
            "{name} is in the primary key, so it belongs in WHERE and not in IF"
        );
        let (subject, name, cql_type) = match (&condition.target.part, &column.cql_type) {
            (Part::Whole, whole) => (Subject::Whole, name.clone(), whole),
            (Part::Element(index), CqlType::List { element, .. }) => (
                Subject::Element(compiler.term(index, &format!("idx({name})"), &CqlType::Int)?),
                format!("value({name})"),
                &**element,
            ),
            (Part::Element(key), CqlType::Map { key: key_type, value, .. }) => (
                Subject::Element(compiler.term(key, &format!("key({name})"), key_type)?),
                format!("value({name})"),
                &**value,
            ),
            (Part::Field(field), CqlType::User { definition, .. }) => {
                let position = definition
                    .position(field)
                    .ok_or_else(|| invalid!("type {} has no field {field}", definition.name))?;
                (Subject::Field(position), format!("{name}.{field}"), &definition.fields[position].cql_type)
            }
            (_, other) => return Err(invalid!("{name} has type {other}, which has no such part")),
        };
        let check = Check::compile(compiler, &condition.test, &name, cql_type)?;
        Ok(Self { column: column.clone(), subject, cql_type: cql_type.clone(), check })
    }

    pub fn holds(&self, row: &RowView, context: &Context) -> Result<bool> {
        let (operator, value) = (self.check.operator(), self.subject(row, context)?);
        let is_equality = matches!(operator, Operator::Equal | Operator::NotEqual);
        // A collection that is not frozen makes no difference between null and empty.
        let is_open = matches!(self.subject, Subject::Whole)
            && self.cql_type.is_collection()
            && self.cql_type.is_multi_cell();

        let mut passed = false;
        let operands = match &self.check {
            Check::In(operands) => operands
                .iter()
                .filter(|operand| !operand.is_unset(context))
                .map(|operand| operand.evaluate(context))
                .collect(),
            other => other.operands(context),
        };
        for operand in operands? {
            let is_whole = !matches!(operator, Operator::Contains | Operator::ContainsKey);
            let operand = operand.filter(|operand| !(is_open && is_whole && operand[..] == [0; 4]));
            require!(
                operand.is_some() || is_equality,
                "{operator} cannot compare {} with null or an empty collection",
                self.column.name
            );
            passed |= match (&value, operand) {
                (Some(value), Some(operand)) => holds(&self.cql_type, value, operator, &operand)?,
                (None, None) => operator == Operator::Equal,
                _ => operator == Operator::NotEqual,
            };
        }
        Ok(passed)
    }

    fn subject(&self, row: &RowView, context: &Context) -> Result<Option<Bytes>> {
        let whole = row.value(&self.column)?;
        let part = |part: Option<&[u8]>| Some(whole.as_ref()?.slice_ref(part?));
        Ok(match (&self.subject, &self.column.cql_type) {
            (Subject::Whole, _) => whole.as_deref().cloned(),
            (Subject::Element(key), CqlType::Map { key: key_type, .. }) => {
                let key = key.required(context, "a map's key")?;
                whole.as_ref().map(|map| map_value(key_type, map, &key)).transpose()?.flatten()
            }
            (Subject::Element(index), _) => {
                let index = integer(&index.required(context, "a list's index")?)?;
                let index =
                    usize::try_from(index).map_err(|_| invalid!("a list's index cannot be {index}"))?;
                part(
                    whole
                        .as_ref()
                        .map(|list| composite::elements(list))
                        .transpose()?
                        .and_then(|list| list.get(index).copied()),
                )
            }
            (Subject::Field(position), user) => {
                let fields = whole
                    .as_ref()
                    .map(|value| composite::fields(value, user.children().len()))
                    .transpose()?;
                part(fields.and_then(|fields| fields[*position]))
            }
        })
    }
}
