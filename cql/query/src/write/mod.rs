//! `INSERT`, `UPDATE`, `DELETE` and `BATCH`.
//!
//! This module checks one write and makes its plan. `bound` gives a plan a request's values and builds
//! its change to each partition, out of the cells from `operation`. `batch` sends one or many such
//! writes to the backend, through `conditional` if any has an `IF`.

mod atomic;
mod batch;
mod bound;
mod condition;
mod conditional;
mod operation;
mod stamp;

use std::collections::BTreeSet;
use std::sync::Arc;

use firn_syntax::{Change, Modification, Term};
use firn_types::CqlType;

pub(crate) use batch::{Batch, check_batch, run_batch};
pub(crate) use bound::Bound;
pub(crate) use stamp::{MAX_TTL_SECONDS, Stamp};

use crate::expression::{Compiler, Expression, Variables};
use crate::restriction::{Restriction, Restrictions, why_filtered};
use crate::schema::{Column, ColumnKind, Keyspace, Table};
use crate::{Result, invalid, require};
use condition::Condition;
use operation::Operation;

pub(crate) struct Write {
    pub table: Arc<Table>,
    kind: Kind,
    pub restrictions: Restrictions,

    operations: Vec<Operation>,
    /// Whether the statement is about rows, and not only about static columns.
    touches_rows: bool,
    json: Option<Json>,
    ttl: Option<Expression>,
    timestamp: Option<Expression>,
    condition: Option<Condition>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Insert,
    Update,
    DeleteColumns,
    DeleteRows,
}

/// The object of `INSERT JSON`. The plan is that of an `INSERT` with a marker for every column, after
/// the statement's own markers; the object supplies their values.
struct Json {
    object: Expression,
    default_unset: bool,
}

impl Write {
    pub fn compile(
        statement: &Modification,
        keyspace: &Keyspace,
        table: &Arc<Table>,
        variables: &mut Variables,
    ) -> Result<Self> {
        keyspace.check_writable()?;
        let marker_count = variables.len();
        let compiler = &mut Compiler::new(keyspace, table, variables);
        let mut json = None;
        let (kind, operations, restrictions) = match &statement.change {
            Change::Insert { columns, values } => {
                let values = insert_values(compiler, columns, values)?;
                insert(table, values)?
            }
            Change::InsertJson { json: object, default_unset } => {
                json = Some(Json {
                    object: compiler.term(object, "[json]", &CqlType::Text)?,
                    default_unset: *default_unset,
                });
                insert(table, table.columns.iter().zip((marker_count..).map(Expression::Marker)).collect())?
            }
            Change::Update(assignments) => (
                Kind::Update,
                assignments
                    .iter()
                    .map(|it| Operation::assignment(compiler, it, statement.condition.is_some()))
                    .collect::<Result<_>>()?,
                Restrictions::compile(compiler, &statement.relations)?,
            ),
            Change::Delete(targets) => {
                let operations = targets
                    .iter()
                    .map(|target| Operation::deletion(compiler, target))
                    .collect::<Result<_>>()?;
                let kind = if targets.is_empty() { Kind::DeleteRows } else { Kind::DeleteColumns };
                (kind, operations, Restrictions::compile(compiler, &statement.relations)?)
            }
        };

        let condition = statement
            .condition
            .as_ref()
            .map(|condition| Condition::compile(compiler, condition))
            .transpose()?;

        let mut columns = operations
            .iter()
            .map(|operation| &operation.column)
            .chain(condition.iter().flat_map(Condition::columns));
        let only_static = kind != Kind::DeleteRows
            && !operations.is_empty()
            && columns.all(|column| column.kind == ColumnKind::Static);
        drop(columns);
        let has_clustering = restrictions.restricts(ColumnKind::Clustering);
        require!(
            kind == Kind::Insert || !only_static || !has_clustering,
            "clustering columns cannot be restricted when only static columns are changed"
        );
        let mut using = |term: &Option<Term>, name, cql_type| {
            term.as_ref().map(|term| compiler.term(term, name, &cql_type)).transpose()
        };
        let write = Self {
            table: table.clone(),
            kind,
            restrictions,
            operations,
            touches_rows: has_clustering || !only_static,
            json,
            ttl: using(&statement.using.ttl, "[ttl]", CqlType::Int)?,
            timestamp: using(&statement.using.timestamp, "[timestamp]", CqlType::BigInt)?,
            condition,
        };
        write.check_keys()?;
        write.check_options()?;
        write.check_atomic()?;
        Ok(write)
    }

    pub fn has_condition(&self) -> bool {
        self.condition.is_some()
    }

    /// Whether the statement names single rows, and not ranges of them.
    fn names_rows(&self) -> bool {
        self.restrictions.prefix_length() == self.table.clustering().len()
    }

    fn check_keys(&self) -> Result<()> {
        let (table, restrictions) = (&self.table, &self.restrictions);
        require!(!restrictions.has_tokens(), "token() can restrict only a SELECT");
        require!(
            restrictions.names_partitions(),
            "a write must name the whole partition key ({})",
            names(table.partition_key())
        );
        if let Some(column) = restrictions.filtered_column() {
            return Err(invalid!("a write finds its rows by their keys, and {}", why_filtered(column)));
        }
        // A deletion of columns is checked once it is known whether its range is empty.
        if self.condition.is_some() || matches!(self.kind, Kind::Insert | Kind::Update) {
            self.check_rows()?;
        }
        let has_in = restrictions.has_partition_in() || restrictions.has_clustering_in();
        require!(
            !has_in || self.condition.is_none(),
            "a conditional write is about one row, so it cannot use IN"
        );
        Ok(())
    }

    fn check_rows(&self) -> Result<()> {
        require!(
            self.names_rows() || !self.touches_rows,
            "this write must name its rows, with a value for each clustering column ({})",
            names(self.table.clustering())
        );
        Ok(())
    }

    fn check_options(&self) -> Result<()> {
        if self.table.is_counter() {
            require!(self.kind != Kind::Insert, "a counter table takes UPDATE, not INSERT");
            require!(
                self.ttl.is_none() && self.timestamp.is_none(),
                "a counter cannot have a TTL or a timestamp"
            );
            require!(self.condition.is_none(), "a counter table cannot have conditional writes");
        }
        require!(
            self.condition.is_none() || self.timestamp.is_none(),
            "a conditional write cannot have a timestamp"
        );
        Ok(())
    }
}

fn names(columns: &[Column]) -> String {
    columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>().join(", ")
}

fn insert_values<'a>(
    compiler: &mut Compiler<'a>,
    names: &[String],
    terms: &[Term],
) -> Result<Vec<(&'a Column, Expression)>> {
    require!(names.len() == terms.len(), "the INSERT has {} columns but {} values", names.len(), terms.len());
    let (table, mut seen) = (compiler.table, BTreeSet::new());
    let value = |(name, term): (&String, &Term)| {
        let column = table.column(name)?;
        require!(seen.insert(column.id), "the INSERT names column {name} twice");
        Ok((column, compiler.term(term, name, &column.cql_type)?))
    };
    names.iter().zip(terms).map(value).collect()
}

fn insert(table: &Table, values: Vec<(&Column, Expression)>) -> Result<(Kind, Vec<Operation>, Restrictions)> {
    let (mut operations, mut key) = (Vec::new(), Vec::new());
    for (column, value) in values {
        match column.is_primary_key() {
            true => key.push(Restriction::equal(column, value)),
            false => operations.push(Operation::set(column, value)),
        }
    }
    Ok((Kind::Insert, operations, Restrictions::new(table, key)?))
}
