//! CQL types and values.
//!
//! A value is its bytes in the native protocol, which is also how cells store it, so a read or a
//! write converts nothing. A [`CqlType`] checks such bytes and turns them into the other forms:
//!
//! | Form | Used for | To | From |
//! | --- | --- | --- | --- |
//! | ordered | clustering keys, cell paths | [`CqlType::encode_ordered`] | [`CqlType::decode_ordered`] |
//! | text | literals, casts | [`CqlType::to_text`] | [`CqlType::parse`] |
//! | JSON | `SELECT JSON`, `INSERT JSON` | [`CqlType::write_json`] | [`CqlType::read_json`] |
//!
//! Most types have an *empty* value of zero bytes, which is not null and sorts first.

pub mod calendar;
pub mod composite;
mod cql_type;
mod duration;
mod json;
mod json_syntax;
mod number;
mod ordered;
mod text;
mod validate;
mod vint;

pub use cql_type::{CqlType, Field, UserType, quote_name};
pub use duration::Duration;
pub use json::{json_name, write_json_string};
pub use json_syntax::Json;
pub use number::Number;
pub use ordered::Order;

/// Why some bytes or text are not a value of a type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ValueError(pub String);

type Result<T> = std::result::Result<T, ValueError>;

/// Returns a [`ValueError`] with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::ValueError(format!($($message)*))) };
}
use refuse;

/// The bytes of a value whose type has a fixed size.
fn fixed<const N: usize>(value: &[u8]) -> Result<[u8; N]> {
    value.try_into().map_err(|_| ValueError(format!("expected {N} bytes, found {}", value.len())))
}

/// Removes the first `count` bytes of `input` and returns them.
fn take<'a>(input: &mut &'a [u8], count: usize) -> Result<&'a [u8]> {
    input.split_off(..count).ok_or_else(|| ValueError("the value ends too early".into()))
}
