//! `SELECT`.
//!
//! This module checks the statement and makes its plan. `scan` reads pages and hands each live row to
//! `collect`, which filters, groups, counts and shapes the rows until the client's page is full.

mod collect;
mod paging;
mod scan;

use std::collections::BTreeSet;
use std::sync::Arc;

use firn_protocol::Columns;
use firn_syntax as syntax;
use firn_syntax::Selector;
use firn_types::{CqlType, Order, json_name, write_json_string};

use crate::expression::{Compiler, Expression, Subscript, Typed, Variables, column_name, label};
use crate::function::aggregate::Aggregate;
use crate::restriction::Restrictions;
use crate::schema::{Column, ColumnKind, Keyspace, KeyspaceKind, Table};
use crate::{Result, invalid, require};

pub(crate) struct Select {
    pub table: Arc<Table>,
    is_system: bool,
    pub restrictions: Restrictions,
    pub columns: Arc<Columns>,
    /// One for each result column.
    outputs: Vec<Expression>,
    aggregates: Vec<Aggregate>,
    subscripts: Vec<Subscript>,
    grouping: Grouping,
    distinct: bool,
    reversed: bool,
    /// What to sort by when ordered rows come from several partitions.
    sort_by: Vec<(Column, Order)>,
    /// Whether a partition with static columns and no rows gives a row.
    shows_static_only: bool,
    /// Whether Cassandra reads a partition for its static columns even if `IN ()` names no row.
    reads_for_statics: bool,
    limit: Option<Expression>,
    per_partition_limit: Option<Expression>,
}

enum Grouping {
    /// Each row gives a result row.
    None,
    /// All rows give one.
    Everything,
    /// Neighbouring rows of a partition give one, if they agree in these.
    By(Vec<Typed>),
}

impl Select {
    pub fn compile(
        statement: &syntax::Select,
        keyspace: &Keyspace,
        table: &Arc<Table>,
        variables: &mut Variables,
    ) -> Result<Self> {
        let mut compiler = Compiler::new(keyspace, table, variables);
        let (columns, outputs) = selection(&mut compiler, statement)?;
        let (selected, aggregates) =
            (std::mem::take(&mut compiler.selected), std::mem::take(&mut compiler.aggregates));
        let mut restrictions = Restrictions::compile(&mut compiler, &statement.relations)?;
        restrictions.find_indexes(table);
        let restricts_rows =
            restrictions.restricts(ColumnKind::Clustering) || restrictions.restricts(ColumnKind::Regular);

        let may_filter = statement.allow_filtering || keyspace.kind == KeyspaceKind::Virtual;
        if restrictions.admit(table, may_filter)? {
            require!(
                !restrictions.has_partition_in(),
                "a query on indexed columns cannot have IN on the partition key"
            );
            require!(statement.order_by.is_empty(), "a query on indexed columns cannot have ORDER BY");
        }
        let is_per_partition =
            |column: &&Column| matches!(column.kind, ColumnKind::PartitionKey | ColumnKind::Static);
        let only_static = !compiler.selects_map
            && selected.iter().all(is_per_partition)
            && selected.iter().any(|column| column.kind == ColumnKind::Static);
        require!(
            !(only_static && restrictions.restricts(ColumnKind::Clustering)),
            "clustering columns cannot be restricted when only static columns are selected"
        );
        if statement.distinct {
            require!(
                selected.iter().all(is_per_partition),
                "DISTINCT can select only the partition key and static columns"
            );
            require!(!restricts_rows, "DISTINCT can restrict only the partition key and static columns");
            let whole_key = table.partition_key().iter().all(|column| selected.contains(&column));
            require!(
                whole_key || restrictions.names_partitions(),
                "DISTINCT must select the whole partition key"
            );
            require!(statement.per_partition_limit.is_none(), "DISTINCT cannot have a PER PARTITION LIMIT");
        }
        let grouping = match (&statement.group_by[..], &aggregates[..]) {
            ([], []) => Grouping::None,
            ([], _) => {
                require!(
                    statement.per_partition_limit.is_none(),
                    "an aggregate without GROUP BY cannot have a PER PARTITION LIMIT"
                );
                Grouping::Everything
            }
            _ => Grouping::By(group_keys(&mut compiler, statement, &restrictions)?),
        };
        let (reversed, sort_by) = ordering(table, &statement.order_by, &restrictions)?;
        let sort_by = if restrictions.has_partition_in() { sort_by } else { Vec::new() };
        require!(
            !statement.distinct || sort_by.is_empty(),
            "DISTINCT cannot order partitions by a clustering column"
        );
        let mut limit = |term: &Option<syntax::Term>, name| {
            term.as_ref().map(|term| compiler.term(term, name, &CqlType::Int)).transpose()
        };
        let uses = |kind| restrictions.restricts(kind) || selected.iter().any(|column| column.kind == kind);
        Ok(Self {
            table: table.clone(),
            is_system: keyspace.kind != KeyspaceKind::User,
            columns,
            outputs,
            aggregates,
            grouping,
            distinct: statement.distinct,
            reversed,
            sort_by,
            shows_static_only: !restricts_rows,
            reads_for_statics: table.has_static_columns()
                && restrictions.prefix_length() == table.clustering().len()
                && (uses(ColumnKind::Static) || !uses(ColumnKind::Regular)),
            limit: limit(&statement.limit, "[limit]")?,
            per_partition_limit: limit(&statement.per_partition_limit, "[per_partition_limit]")?,
            subscripts: compiler.subscripts,
            restrictions,
        })
    }
}

fn selection(compiler: &mut Compiler, statement: &syntax::Select) -> Result<(Arc<Columns>, Vec<Expression>)> {
    let table = compiler.table;
    let (mut specs, mut outputs) = (Vec::new(), Vec::new());
    if statement.selection.is_empty() {
        compiler.selected.extend(&table.columns);
        specs.extend(table.columns.iter().map(|column| table.spec(&column.name, column.cql_type.clone())));
        outputs.extend(table.columns.iter().cloned().map(Expression::Column));
    }
    for syntax::Selection { selector, alias } in &statement.selection {
        let typed = compiler.selector(selector)?;
        let name = alias.clone().unwrap_or_else(|| column_name(selector, table));
        specs.push(table.spec(name, typed.cql_type));
        outputs.push(typed.expression);
    }
    if !statement.json {
        return Ok((Columns::new(specs), outputs));
    }
    let object = Expression::call(outputs, move |values, _| {
        let mut json = String::from("{");
        for (spec, value) in specs.iter().zip(values) {
            json.push_str(if json.len() == 1 { "" } else { ", " });
            write_json_string(&json_name(&spec.name), &mut json);
            json.push_str(": ");
            spec.cql_type.write_json(value.as_deref(), &mut json)?;
        }
        Ok(Some((json + "}").into()))
    });
    Ok((Columns::new(vec![table.spec("[json]", CqlType::Text)]), vec![object]))
}

/// Whether to read in reverse, and the columns of `ORDER BY` with their directions.
fn ordering(
    table: &Table,
    order_by: &[syntax::Ordering],
    restrictions: &Restrictions,
) -> Result<(bool, Vec<(Column, Order)>)> {
    let (mut reversed, mut columns, mut unused) = (None, Vec::new(), table.clustering().iter());
    let mut named = BTreeSet::new();
    for first in order_by.iter().filter(|ordering| named.insert(&ordering.column)) {
        // A column that is named twice has its first place and its last direction.
        let ordering = order_by.iter().rfind(|last| last.column == first.column).unwrap_or(first);
        require!(ordering.nearest_to.is_none(), "vector search (ANN OF) is not supported");
        require!(
            restrictions.names_partitions(),
            "ORDER BY needs the partition key to be restricted with = or IN"
        );
        let column = table.column(&ordering.column)?;
        let next = unused.find(|next| *next == column || !restrictions.fixes(next));
        require!(
            next == Some(column),
            "ORDER BY takes the clustering columns in their order, so {} is out of place",
            column.name
        );
        let order = if ordering.descending { Order::Descending } else { Order::Ascending };
        let against = order != column.order;
        require!(
            *reversed.get_or_insert(against) == against,
            "ORDER BY must follow the table's clustering order, or reverse all of it"
        );
        columns.push((column.clone(), order));
    }
    Ok((reversed.unwrap_or(false), columns))
}

/// Whether the selector never falls as its column rises, so that equal values are neighbours.
fn keeps_order(selector: &Selector) -> bool {
    let Selector::Call(name, arguments) = selector else { return matches!(selector, Selector::Column(_)) };
    let is_monotonic =
        ["floor", "todate", "totimestamp", "tounixtimestamp"].contains(&name.name.replace('_', "").as_str());
    is_monotonic && arguments.first().is_some_and(keeps_order)
}

/// What the rows of a group share besides their partition.
fn group_keys(
    compiler: &mut Compiler,
    statement: &syntax::Select,
    restrictions: &Restrictions,
) -> Result<Vec<Typed>> {
    let table = compiler.table;
    let (mut keys, mut unused) = (Vec::new(), table.partition_key().iter().chain(table.clustering()));
    for (index, selector) in statement.group_by.iter().enumerate() {
        let typed = compiler.selector(selector)?;
        let [column] = std::mem::take(&mut compiler.selected)[..] else {
            return Err(invalid!("{} in GROUP BY must use one column", label(selector)));
        };
        let is_last = index + 1 == statement.group_by.len();
        let allowed = matches!(selector, Selector::Column(_))
            || is_last && column.kind == ColumnKind::Clustering && keeps_order(selector);
        require!(
            allowed,
            "GROUP BY takes columns, and last of all a function such as floor() of a clustering column, not {}",
            label(selector)
        );
        let next = unused.find(|next| *next == column || !restrictions.fixes(next));
        require!(
            next == Some(column),
            "GROUP BY takes the primary key's columns in their order, so {} is out of place",
            column.name
        );
        if column.kind == ColumnKind::Clustering {
            keys.push(typed);
        }
    }
    require!(
        unused.next().is_none_or(|next| next.kind != ColumnKind::PartitionKey),
        "GROUP BY must cover the whole partition key"
    );
    require!(keys.is_empty() || !statement.distinct, "DISTINCT cannot group by clustering columns");
    Ok(keys)
}
