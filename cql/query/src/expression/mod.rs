//! Terms and selectors, compiled to one kind of typed expression.
//!
//! Types flow both ways. A column or a call has a type of its own; a literal or a marker takes the
//! type of whatever receives it.

mod call;
mod compile;
mod label;
mod literal;
mod part;
mod typing;

use bytes::Bytes;
use firn_protocol::Value;
use firn_types::CqlType;

pub(crate) use compile::{Compiler, Variables};
pub(crate) use label::{column_name, label};
pub(crate) use part::Subscript;
pub(crate) use typing::is_assignable;

use crate::clock::Clock;
use crate::row::RowView;
use crate::schema::Column;
use crate::{Result, invalid, require};

/// Nested calls can double a value at each level.
const MAX_ARGUMENT_BYTES: usize = 64 << 20;

/// What an expression may read.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    /// The request's values, which have been checked against their markers' types.
    pub values: &'a [Value],
    pub clock: &'a Clock,
    pub now_seconds: i64,
    pub row: Option<&'a RowView<'a>>,
    /// The results of the statement's aggregates, once a group has ended.
    pub aggregates: &'a [Option<Bytes>],
}

/// Computes a value, or null, from those of its arguments.
pub(crate) type Function = Box<dyn Fn(&[Option<Bytes>], &Context) -> Result<Option<Bytes>> + Send + Sync>;

pub(crate) enum Expression {
    Constant(Option<Bytes>),
    Marker(usize),
    Column(Column),
    Call(Function, Vec<Expression>),
    Aggregate(usize),
}

/// An expression and the type of its values.
pub(crate) struct Typed {
    pub expression: Expression,
    pub cql_type: CqlType,
}

impl Expression {
    pub fn call(
        arguments: Vec<Expression>,
        function: impl Fn(&[Option<Bytes>], &Context) -> Result<Option<Bytes>> + Send + Sync + 'static,
    ) -> Self {
        Self::Call(Box::new(function), arguments)
    }

    pub fn typed(self, cql_type: CqlType) -> Typed {
        Typed { expression: self, cql_type }
    }

    /// Whether this is a marker that the client has left unset.
    pub fn is_unset(&self, context: &Context) -> bool {
        matches!(self, Self::Marker(index) if matches!(context.values.get(*index), Some(Value::Unset)))
    }

    /// The value, or null. Where "unset" has a meaning, ask [`is_unset`](Self::is_unset) first.
    pub fn evaluate(&self, context: &Context) -> Result<Option<Bytes>> {
        Ok(match self {
            Self::Constant(value) => value.clone(),
            Self::Marker(index) => match context.values.get(*index) {
                Some(Value::Set(value)) => Some(value.clone()),
                Some(Value::Null) => None,
                _ => {
                    return Err(invalid!(
                        "bind marker {} is unset, but a value is needed in its place",
                        index + 1
                    ));
                }
            },
            Self::Column(column) => match context.row {
                Some(row) => row.value(column)?.map(|value| value.into_owned()),
                None => None,
            },
            Self::Call(function, arguments) => {
                let mut size = 0;
                let values = arguments.iter().map(|argument| {
                    let value = argument.evaluate(context)?;
                    size += value.as_ref().map_or(0, Bytes::len);
                    require!(
                        size <= MAX_ARGUMENT_BYTES,
                        "an expression cannot work on more than {MAX_ARGUMENT_BYTES} bytes"
                    );
                    Ok(value)
                });
                function(&values.collect::<Result<Vec<_>>>()?, context)?
            }
            Self::Aggregate(index) => context.aggregates.get(*index).cloned().flatten(),
        })
    }

    /// Checks, without a row, that no function is given an unset value.
    pub fn check_arguments(&self, context: &Context) -> Result<()> {
        let Self::Call(_, arguments) = self else { return Ok(()) };
        arguments.iter().try_for_each(|argument| match argument {
            Self::Marker(_) => argument.evaluate(context).map(drop),
            _ => argument.check_arguments(context),
        })
    }

    /// The value of something that cannot be null.
    pub fn required(&self, context: &Context, what: &str) -> Result<Bytes> {
        self.evaluate(context)?.ok_or_else(|| invalid!("the value for {what} cannot be null"))
    }
}

/// The number in a value of type `int` or `bigint`.
pub(crate) fn integer(value: &[u8]) -> Result<i64> {
    let narrow = value.try_into().map(|value| i32::from_be_bytes(value).into());
    narrow
        .or(value.try_into().map(i64::from_be_bytes))
        .map_err(|_| invalid!("expected an integer, found {} bytes", value.len()))
}
