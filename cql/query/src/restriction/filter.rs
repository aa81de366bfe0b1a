//! The restrictions that are held against each row.

use bytes::Bytes;
use firn_syntax::Operator;
use firn_types::CqlType;

use super::check::{holds, map_value};
use super::relation::Form;
use super::{Restriction, Restrictions};
use crate::expression::Context;
use crate::row::RowView;
use crate::schema::Column;
use crate::{Result, require};

/// A test of one column, with a request's values.
pub(crate) struct Filter<'a> {
    pub column: &'a Column,
    /// Tests this entry of a map, and not the whole.
    key: Option<Bytes>,
    operator: Operator,
    operands: Vec<Bytes>,
}

pub(super) fn check(restriction: &Restriction) -> Result<()> {
    let splits = restriction.is_choice() && !restriction.check.is_in();
    let is_single = restriction.columns.len() == 1
        && (restriction.is_choice() || !matches!(restriction.form, Form::Tuple));
    require!(
        splits || is_single,
        "the tuple that starts with {} must follow = or IN on all clustering columns before it",
        restriction.name()
    );
    Ok(())
}

impl Restrictions {
    pub fn filters(&self, context: &Context) -> Result<Vec<Filter<'_>>> {
        let mut filters = Vec::new();
        for restriction in &self.filters {
            let (operator, operands) = (restriction.check.operator(), restriction.operands(context)?);
            let key = if let Form::Entry(key) = &restriction.form {
                Some(key.required(context, "a map's key")?)
            } else {
                None
            };
            for (index, column) in restriction.columns.iter().enumerate() {
                let operands = operands.iter().map(|values| values[index].clone()).collect();
                filters.push(Filter { column, key: key.clone(), operator, operands });
            }
        }
        Ok(filters)
    }
}

impl Filter<'_> {
    pub fn passes(&self, row: &RowView) -> Result<bool> {
        let Some(whole) = row.value(self.column)? else { return Ok(false) };
        let (cql_type, value) = match (&self.key, &self.column.cql_type) {
            (Some(key), CqlType::Map { key: key_type, value, .. }) => {
                (&**value, map_value(key_type, &whole, key)?)
            }
            (_, cql_type) => (cql_type, Some(whole.into_owned())),
        };
        let Some(value) = value else { return Ok(false) };
        for operand in &self.operands {
            if holds(cql_type, &value, self.operator, operand)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
