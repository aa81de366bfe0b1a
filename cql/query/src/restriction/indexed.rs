//! Which restrictions an index serves, and how a scan probes it.

use std::sync::Arc;

use bytes::Bytes;
use firn_model::{Probe, Slice};
use firn_syntax::Operator;
use firn_types::CqlType;

use super::check::is_lower_bound;
use super::relation::Form;
use super::{Restriction, Restrictions};
use crate::Result;
use crate::expression::Context;
use crate::index::{Terms, cut};
use crate::schema::{ColumnKind, Index, IndexTarget, Table};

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
            .filter(|index| self.is_served_by(index))
            .max_by_key(|index| index.is_storage_attached());
        self.index = index.map(|index| Served {
            terms: Terms::new(table, column, index),
            storage_attached: index.is_storage_attached(),
        });
    }

    fn is_served_by(&self, index: &Index) -> bool {
        use CqlType::*;
        let cql_type = &self.columns[0].cql_type;
        let has_ranges = cql_type.children().is_empty() && !matches!(cql_type, Text | Ascii | Boolean | Uuid);
        match (index.target, &self.form, self.check.operator()) {
            _ if self.check.is_in() => false,
            (target, Form::Entry(_), _) => target == IndexTarget::Entries,
            (IndexTarget::Keys, _, Operator::ContainsKey) | (IndexTarget::Values, _, Operator::Contains) => {
                true
            }
            (IndexTarget::Whole, _, Operator::Equal) => true,
            (IndexTarget::Whole, Form::Value, _) => {
                self.is_bound() && has_ranges && index.is_storage_attached()
            }
            _ => false,
        }
    }

    /// The uncut term of the operand.
    pub(super) fn term(&self, terms: &Terms, context: &Context) -> Result<Vec<u8>> {
        terms.term(self.entry_key(context)?.as_deref(), &self.operands(context)?.concat().concat())
    }
}

impl Restrictions {
    /// The restrictions that do not narrow what is read, unless an index serves them.
    fn unkeyed(&self) -> impl Iterator<Item = &Restriction> {
        // Once one clustering column is filtered, Cassandra counts the others as filtered too.
        let filters_rows = self.filters.iter().any(|filter| filter.columns[0].kind == ColumnKind::Clustering);
        let are_keyed = self.names_partitions() && !filters_rows;
        self.filters.iter().chain(self.prefix.iter().chain(&self.bounds).filter(move |_| !are_keyed))
    }

    /// Why the query needs `ALLOW FILTERING`, if it does.
    pub fn filtering_cause(&self) -> Option<String> {
        if let Some(unserved) = self.unkeyed().find(|restriction| restriction.index.is_none()) {
            let is_filter = self.filters.iter().any(|filter| std::ptr::eq(filter, unserved));
            return Some(match is_filter {
                true => super::why_filtered(&unserved.columns[0]) + ", and no index serves its restriction",
                false if self.names_partitions() => {
                    format!("no index serves the restriction of {}", unserved.name())
                }
                false => "clustering columns are restricted, but the partition key is not".into(),
            });
        }
        let all_attached =
            self.unkeyed().flat_map(|restriction| &restriction.index).all(|served| served.storage_attached);
        (self.unkeyed().count() > 1 && !all_attached)
            .then(|| "only indexes that were created USING 'sai' work together".into())
    }

    pub fn uses_index(&self) -> bool {
        !self.filters.is_empty() && self.all().any(|restriction| restriction.index.is_some())
    }

    /// What a scan should ask of an index: one value if it can, or else the bounds on one column.
    pub fn probe(&self, context: &Context) -> Result<Option<Probe>> {
        let served = || {
            self.unkeyed().filter_map(|restriction| Some((restriction, &restriction.index.as_ref()?.terms)))
        };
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
