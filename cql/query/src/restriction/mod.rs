//! The `WHERE` clause, sorted by how each relation is served.
//!
//! Relations that name whole partition keys, or bound their tokens, say which partitions to read.
//! Those on the first clustering columns say which slices of each. All the others are filters, which
//! are held against each row after the replicas' answers have been merged. An index only narrows
//! the rows that a scan offers to the filters.

mod admission;
pub(crate) mod check;
mod filter;
mod indexed;
mod keys;
mod relation;

use std::collections::BTreeMap;
use std::sync::Arc;

use firn_syntax::Relation;

pub(crate) use filter::Filter;
pub(crate) use relation::Restriction;

use crate::expression::{Compiler, Expression};
use crate::schema::{Column, ColumnKind, Table};
use crate::{Result, require};
use check::Check;

#[derive(Default)]
pub(crate) struct Restrictions {
    /// One for each column of the partition key, or none.
    partition: Vec<Restriction>,
    tokens: Vec<Restriction>,
    /// `=` and `IN` on the first clustering columns, in order.
    prefix: Vec<Restriction>,
    /// The bounds on what follows the prefix.
    bounds: Vec<Restriction>,
    /// Whether a bound may be null, which lies before every row. Never so in a deletion.
    bounds_take_null: bool,
    filters: Vec<Restriction>,
}

impl Restrictions {
    pub fn compile(compiler: &mut Compiler, relations: &[Relation]) -> Result<Self> {
        let restrictions = relations.iter().map(|relation| Restriction::compile(compiler, relation));
        let restrictions = restrictions.collect::<Result<_>>()?;
        Self::new(compiler.table, restrictions)
    }

    pub fn new(table: &Table, mut restrictions: Vec<Restriction>) -> Result<Self> {
        let mut by_column = BTreeMap::<_, Vec<&Restriction>>::new();
        for restriction in &restrictions {
            let token = restriction.columns.is_empty().then_some("the token");
            for name in restriction.columns.iter().map(|column| column.name.as_str()).chain(token) {
                let earlier = by_column.entry(name).or_default();
                let agrees = earlier.iter().take(2).all(|earlier| earlier.agrees_with(restriction));
                require!(
                    agrees,
                    "{name} is restricted more than once; only a lower and an upper bound go together"
                );
                earlier.push(restriction);
            }
        }

        restrictions.sort_by_key(|restriction| {
            restriction.columns.first().map(|column| (column.kind, column.position))
        });
        let names_key = |restriction: &&Restriction| {
            restriction.is_choice()
                && restriction.columns.first().is_some_and(|column| column.kind == ColumnKind::PartitionKey)
        };
        let whole_key = restrictions.iter().filter(names_key).count() == table.partition_key().len();
        let mut sorted = Self::default();
        for restriction in restrictions {
            let next = (ColumnKind::Clustering, sorted.prefix_length());
            let group = match restriction.columns.first().map(|column| (column.kind, column.position)) {
                None => &mut sorted.tokens,
                Some((ColumnKind::PartitionKey, _)) if whole_key => &mut sorted.partition,
                Some(place) if place == next && restriction.is_choice() => &mut sorted.prefix,
                Some(place) if place == next && restriction.is_bound() => &mut sorted.bounds,
                Some(_) => &mut sorted.filters,
            };
            group.push(restriction);
        }
        sorted.filters.iter().try_for_each(filter::check)?;
        Ok(sorted)
    }

    /// Whether the partitions are named, and not scanned for.
    pub fn names_partitions(&self) -> bool {
        !self.partition.is_empty()
    }

    pub fn has_partition_in(&self) -> bool {
        let filters = self
            .filters
            .iter()
            .filter(|it| it.columns[0].kind == ColumnKind::PartitionKey && !self.has_tokens());
        self.partition.iter().chain(filters).any(|restriction| restriction.check.is_in())
    }

    pub fn has_clustering_in(&self) -> bool {
        self.prefix.iter().any(|restriction| restriction.check.is_in())
    }

    pub fn has_tokens(&self) -> bool {
        !self.tokens.is_empty()
    }

    /// How many of the first clustering columns have their values named.
    pub fn prefix_length(&self) -> usize {
        self.prefix.iter().map(|restriction| restriction.columns.len()).sum()
    }

    /// The first column that only a filter can restrict.
    pub fn filtered_column(&self) -> Option<&Column> {
        self.filters.first()?.columns.first()
    }

    pub fn find_indexes(&mut self, table: &Arc<Table>) {
        let groups = [&mut self.partition, &mut self.prefix, &mut self.bounds, &mut self.filters];
        groups.into_iter().flatten().for_each(|restriction| restriction.find_index(table));
    }

    pub fn restricts(&self, kind: ColumnKind) -> bool {
        self.all().any(|restriction| restriction.columns.first().is_some_and(|column| column.kind == kind))
    }

    /// Whether `=` leaves the column one value.
    pub fn fixes(&self, column: &Column) -> bool {
        self.all().any(|restriction| {
            restriction.is_choice() && !restriction.check.is_in() && restriction.columns.contains(column)
        })
    }

    /// The bind markers that stand for whole columns of the partition key, each after its column's position.
    pub fn key_markers(&self) -> impl Iterator<Item = (usize, usize)> {
        let on_key = self.all().filter(|restriction| restriction.columns[0].kind == ColumnKind::PartitionKey);
        on_key.flat_map(|restriction| {
            let operands = match &restriction.check {
                Check::Compare(_, operand) if restriction.is_choice() || restriction.is_bound() => {
                    std::slice::from_ref(operand)
                }
                Check::In(operands) => operands,
                _ => &[],
            };
            operands.iter().filter_map(|operand| match operand {
                Expression::Marker(index) => Some((restriction.columns[0].position, *index)),
                _ => None,
            })
        })
    }

    fn all(&self) -> impl Iterator<Item = &Restriction> {
        [&self.partition, &self.prefix, &self.bounds, &self.filters].into_iter().flatten()
    }
}

/// Why the keys alone cannot find the rows that a restriction of `column` asks for.
pub(crate) fn why_filtered(column: &Column) -> String {
    match column.kind {
        ColumnKind::PartitionKey => format!(
            "{} is in the partition key, whose columns must all be restricted with = or IN",
            column.name
        ),
        ColumnKind::Clustering => {
            format!(
                "{} is a clustering column, which takes =, IN or bounds, and only after = or IN on those before it",
                column.name
            )
        }
        _ => format!("{} is not in the primary key", column.name),
    }
}
