//! Which restrictions an index serves, and how a scan probes it.

use std::sync::Arc;

use bytes::Bytes;
use firn_model::{Probe, Slice};
use firn_syntax::Operator;
use firn_types::{CqlType, Order};

use super::check::is_lower_bound;
use super::relation::Form;
use super::{Restriction, Restrictions};
use crate::Result;
use crate::expression::Context;
use crate::index::{Terms, cut};
use crate::schema::{Column, Index, IndexTarget, Table};

/// An index that serves a restriction.
pub(super) struct Served {
    pub terms: Terms,
    pub storage_attached: bool,
}

impl Restriction {
    /// Notes the index that serves this, if any does. One that is storage-attached comes first.
    pub(super) fn find_index(&mut self, table: &Arc<Table>) {
        let [column] = &self.columns[..] else { return };
        let index = table
            .indexes_on(column)
            .filter(|index| self.suits(index, column))
            .max_by_key(|index| index.is_storage_attached());
        self.index = index.map(|index| Served {
            terms: Terms::new(table, column, index),
            storage_attached: index.is_storage_attached(),
        });
    }

    /// Whether an index on one of its columns can find what this asks of that column.
    pub(super) fn suits(&self, index: &Index, column: &Column) -> bool {
        use CqlType::*;
        let cql_type = &column.cql_type;
        let has_ranges = match cql_type {
            Text | Ascii | Boolean => false,
            Uuid => column.order == Order::Descending,
            _ => cql_type.children().is_empty(),
        };
        match (index.target, &self.form, self.check.operator()) {
            _ if self.check.is_in() => false,
            (target, Form::Entry(_), _) => target == IndexTarget::Entries,
            (IndexTarget::Keys, _, Operator::ContainsKey) | (IndexTarget::Values, _, Operator::Contains) => {
                true
            }
            (IndexTarget::Whole, _, Operator::Equal) => true,
            (IndexTarget::Whole, ..) => self.is_bound() && has_ranges && index.is_storage_attached(),
            _ => false,
        }
    }

    /// The uncut term of the operand.
    pub(super) fn term(&self, terms: &Terms, context: &Context) -> Result<Vec<u8>> {
        terms.term(self.entry_key(context)?.as_deref(), &self.operands(context)?.concat().concat())
    }
}

impl Restrictions {
    /// What a scan should ask of an index: one value if it can, or else the bounds on one column.
    pub fn probe(&self, context: &Context) -> Result<Option<Probe>> {
        let served =
            || self.all().filter_map(|restriction| Some((restriction, &restriction.index.as_ref()?.terms)));
        let Some((chosen, terms)) = served().min_by_key(|(restriction, _)| restriction.is_bound()) else {
            return Ok(None);
        };
        let mut slice = Slice::ALL;
        for (restriction, _) in served()
            .filter(|other| std::ptr::eq(other.0, chosen) || chosen.is_bound() && other.1.id == terms.id)
        {
            let term = Bytes::copy_from_slice(cut(&restriction.term(terms, context)?));
            slice = slice.intersect(&match restriction.check.operator() {
                operator if is_lower_bound(operator) => Slice::from_prefix(term),
                _ if restriction.is_bound() => Slice::through_prefix(&term),
                _ => Slice::prefix(term),
            });
        }
        Ok(Some(Probe { index: terms.id, terms: slice }))
    }
}
