//! The restrictions that are held against each row.

use bytes::Bytes;
use firn_syntax::Operator;
use firn_types::CqlType;

use super::check::{holds, map_value};
use super::relation::Form;
use super::{Restriction, Restrictions};
use crate::expression::Context;
use crate::index::Terms;
use crate::row::RowView;
use crate::schema::{Column, Table};
use crate::{Result, layout, require};

/// A test of one column, with a request's values.
pub(crate) struct Filter<'a> {
    pub column: &'a Column,
    /// Tests this entry of a map, and not the whole.
    key: Option<Bytes>,
    operator: Operator,
    operands: Vec<Bytes>,
    /// An index `USING 'sai'` takes an empty number, and the like, for no value.
    skips_empty: bool,
    /// If an index folds the column's text, cells are compared as terms, with this one.
    folded: Option<(&'a Terms, Vec<u8>)>,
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
    /// Cassandra's older kind of index makes a key of each value that it is asked for.
    fn check_lengths(&self, table: &Table, context: &Context) -> Result<()> {
        let scanned = self.prefix.iter().filter(|_| !self.names_partitions());
        for restriction in self.filters.iter().chain(scanned) {
            for (position, column) in restriction.columns.iter().enumerate() {
                if table
                    .indexes_on(column)
                    .any(|index| !index.is_storage_attached() && restriction.suits(index, column))
                {
                    restriction
                        .operands(context)?
                        .iter()
                        .try_for_each(|values| layout::check_key_length(values[position].len()))?;
                }
            }
        }
        Ok(())
    }

    pub fn filters(&self, table: &Table, context: &Context) -> Result<Vec<Filter<'_>>> {
        self.check_lengths(table, context)?;
        let mut filters = Vec::new();
        for restriction in &self.filters {
            let (operator, operands) = (restriction.check.operator(), restriction.operands(context)?);
            let skips_empty = restriction.index.as_ref().is_some_and(|served| served.storage_attached);
            let key = restriction.entry_key(context)?;
            let folding =
                restriction.index.as_ref().map(|served| &served.terms).filter(|terms| terms.folds_text());
            let folded = folding
                .map(|terms| restriction.term(terms, context).map(|term| (terms, term)))
                .transpose()?;
            for (index, column) in restriction.columns.iter().enumerate() {
                let operands = operands.iter().map(|values| values[index].clone()).collect();
                filters.push(Filter {
                    column,
                    key: key.clone(),
                    operator,
                    operands,
                    skips_empty,
                    folded: folded.clone(),
                });
            }
        }
        Ok(filters)
    }
}

impl Filter<'_> {
    pub fn passes(&self, row: &RowView) -> Result<bool> {
        if let Some((terms, wanted)) = &self.folded {
            return Ok(row
                .cells(self.column)
                .iter()
                .any(|cell| terms.cell_term(cell).is_ok_and(|term| term == *wanted)));
        }
        let Some(whole) = row.value(self.column)? else { return Ok(false) };
        let (cql_type, value) = match (&self.key, &self.column.cql_type) {
            (Some(key), CqlType::Map { key: key_type, value, .. }) => {
                (&**value, map_value(key_type, &whole, key)?)
            }
            (_, cql_type) => (cql_type, Some(whole.into_owned())),
        };
        let counts = |value: &Bytes| !self.skips_empty || !value.is_empty() || cql_type.empty_is_meaningful();
        let Some(value) = value.filter(counts) else { return Ok(false) };
        for operand in &self.operands {
            if holds(cql_type, &value, self.operator, operand)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
