//! Which queries run without `ALLOW FILTERING`, and which count as queries on an index.
//!
//! These are Cassandra's rules, and follow from how it reads. Firn could answer more.

use firn_types::CqlType;

use super::relation::Form;
use super::{Restriction, Restrictions, filter, why_filtered};
use crate::schema::{Column, ColumnKind, Index, Table};
use crate::{Result, invalid, require};

impl Restriction {
    fn has_index(&self, table: &Table) -> bool {
        self.columns.iter().any(|column| table.indexes_on(column).any(|index| self.suits(index, column)))
    }
}

impl Restrictions {
    /// Checks that a `SELECT` may run, and says whether it counts as one on an index.
    pub fn admit(&mut self, table: &Table, may_filter: bool) -> Result<bool> {
        let filters = |kind| self.filters.iter().any(|filter| filter.columns[0].kind == kind);
        let (scans, has_index) = (!self.names_partitions(), self.all().any(|it| it.has_index(table)));
        let only_by_token = self.has_tokens() && !filters(ColumnKind::PartitionKey);
        let slices = || self.prefix.iter().chain(&self.bounds);

        // Where an index or a filter finds the rows, the slices count as filters too.
        let finds_rows = scans && (has_index && !only_by_token || slices().any(|it| it.has_index(table)));
        let filters_slices = finds_rows || filters(ColumnKind::Clustering);
        let slices = Vec::from_iter(slices().filter(|_| filters_slices));
        slices.iter().skip_while(|it| !it.has_index(table)).try_for_each(|it| filter::check(it))?;
        self.check_vectors(table)?;
        let bounds_are_filters = !self.bounds.is_empty() && slices.iter().any(|it| it.has_index(table));

        let filtered: Vec<&Restriction> = self.filters.iter().chain(slices).collect();
        let cause = match &filtered[..] {
            _ if may_filter => None,
            [] => (scans && self.restricts(ColumnKind::Clustering))
                .then(|| "clustering columns are restricted, but the partition key is not".into()),
            _ => self.why_unserved(table, &filtered),
        };
        if let Some(cause) = cause {
            return Err(invalid!(
                "this query may read far more than it returns, because {cause}; to run it anyway, use ALLOW FILTERING"
            ));
        }
        let uses_index = has_index && !filtered.is_empty();
        self.bounds_take_null =
            !bounds_are_filters && self.bounds.iter().all(|it| matches!(it.form, Form::Value));
        Ok(uses_index)
    }

    fn check_vectors(&self, table: &Table) -> Result<()> {
        let columns = self.filters.iter().map(|filter| &filter.columns[0]);
        let vectors =
            columns.filter(|it| !it.is_primary_key() && matches!(it.cql_type, CqlType::Vector { .. }));
        if let Some(vector) = vectors.min_by_key(|column| &column.name) {
            require!(
                table.indexes_on(vector).next().is_none(),
                "vector {} has an index, so it cannot be restricted; drop the index to filter by it",
                vector.name
            );
        }
        Ok(())
    }

    /// Why neither one older index nor all that were created `USING 'sai'` serve the restrictions.
    fn why_unserved(&self, table: &Table, filtered: &[&Restriction]) -> Option<String> {
        let is_served = |column: &Column, counts: fn(&Index) -> bool| {
            let own = filtered.iter().filter(|restriction| restriction.columns.contains(column));
            own.into_iter()
                .any(|it| table.indexes_on(column).any(|index| counts(index) && it.suits(index, column)))
        };
        let columns = || filtered.iter().flat_map(|restriction| &restriction.columns);
        if let Some(column) = columns().find(|column| !is_served(column, |_| true)) {
            return Some(match self.filters.iter().any(|filter| filter.columns.contains(column)) {
                true => why_filtered(column) + ", and no index serves its restriction",
                false => format!("no index serves the restriction of {}", column.name),
            });
        }
        let together =
            columns().count() == 1 || columns().all(|it| is_served(it, Index::is_storage_attached));
        (!together).then(|| "only indexes that were created USING 'sai' work together".into())
    }
}
