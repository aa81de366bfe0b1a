//! Tests of the forms of a value.

mod examples;
mod properties;
mod values;
