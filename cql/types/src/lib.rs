//! CQL types and values.

mod cql_type;

pub use cql_type::{CqlType, Field, UserType, quote_name};
