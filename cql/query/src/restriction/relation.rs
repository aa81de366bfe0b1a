//! Compiles one relation of a `WHERE` clause.

use bytes::Bytes;
use firn_syntax::{Operator, Relation, Term, Test};
use firn_types::{CqlType, Order, composite};

use super::check::{Check, is_bound, is_lower_bound};
use super::indexed::Served;
use crate::expression::{Compiler, Context, Expression};
use crate::schema::{Column, ColumnKind};
use crate::{Result, invalid, require};

/// A test of one column, of several clustering columns together, or of a token.
pub(crate) struct Restriction {
    /// Empty for a token.
    pub(super) columns: Vec<Column>,
    pub(super) form: Form,
    pub(super) check: Check,
    pub(super) index: Option<Served>,
}

pub(super) enum Form {
    Value,
    /// `(a, b)`: each operand is a tuple.
    Tuple,
    /// `map[key]`
    Entry(Expression),
}

impl Restriction {
    pub fn equal(column: &Column, value: Expression) -> Self {
        Self {
            columns: vec![column.clone()],
            form: Form::Value,
            check: Check::Compare(Operator::Equal, value),
            index: None,
        }
    }

    pub(super) fn compile(compiler: &mut Compiler, relation: &Relation) -> Result<Self> {
        let table = compiler.table;
        let (columns, form, check) = match relation {
            Relation::Column { column: name, test } => {
                let column = table.column(name)?;
                let check = Check::compile(compiler, test, name, &column.cql_type)?;
                let looks_inside = matches!(check.operator(), Operator::Contains | Operator::ContainsKey);
                require!(
                    looks_inside || !column.cql_type.is_multi_cell(),
                    "{name} is not frozen, so it cannot be compared as a whole"
                );
                require!(
                    !looks_inside || column.order == Order::Ascending,
                    "CONTAINS cannot take {name}, a clustering column in descending order"
                );
                (vec![column.clone()], Form::Value, check)
            }
            Relation::Element { column: name, key, operator, value } => {
                let column = table.column(name)?;
                let CqlType::Map { key: key_type, value: value_type, frozen: false } = &column.cql_type
                else {
                    return Err(invalid!(
                        "only a map that is not frozen can be restricted by an entry, and {name} has type {}",
                        column.cql_type
                    ));
                };
                require!(*operator == Operator::Equal, "an entry of {name} can be restricted only with =");
                let key = compiler.term(key, &format!("key({name})"), key_type)?;
                let value = compiler.term(value, &format!("value({name})"), value_type)?;
                (vec![column.clone()], Form::Entry(key), Check::Compare(*operator, value))
            }
            Relation::Tuple { columns, test } => {
                let columns =
                    columns.iter().map(|name| table.column(name).cloned()).collect::<Result<Vec<_>>>()?;
                let check = tuple_check(compiler, &columns, test)?;
                (columns, Form::Tuple, check)
            }
            Relation::Token { columns, operator, value } => {
                let key: Vec<&str> =
                    table.partition_key().iter().map(|column| column.name.as_str()).collect();
                require!(
                    *columns == key,
                    "token() takes the whole partition key, in order: token({})",
                    key.join(", ")
                );
                require!(
                    *operator == Operator::Equal || is_bound(*operator),
                    "{operator} does not apply to a token"
                );
                (
                    Vec::new(),
                    Form::Value,
                    Check::Compare(*operator, compiler.term(value, "partition key token", &CqlType::BigInt)?),
                )
            }
            Relation::IsNotNull { column } => {
                return Err(invalid!("{column} IS NOT NULL is only for materialized views"));
            }
            Relation::IndexExpression { index, .. } => {
                return Err(invalid!("there is no custom index {index}"));
            }
        };
        require!(
            check.operator() != Operator::NotEqual,
            "!= can be used in a condition (IF), but not in WHERE"
        );
        Ok(Self { columns, form, check, index: None })
    }

    /// Whether this names its values, with `=` or `IN`.
    pub(super) fn is_choice(&self) -> bool {
        self.check.operator() == Operator::Equal && !matches!(self.form, Form::Entry(_))
    }

    pub(super) fn is_bound(&self) -> bool {
        is_bound(self.check.operator())
    }

    /// Whether two restrictions that share a column can stand together.
    pub(super) fn agrees_with(&self, other: &Self) -> bool {
        if self.is_bound() && other.is_bound() {
            let opposite = is_lower_bound(self.check.operator()) != is_lower_bound(other.check.operator());
            return opposite && self.columns.first() == other.columns.first();
        }
        [self, other].iter().all(|restriction| !restriction.is_choice() && !restriction.is_bound())
    }

    pub(super) fn name(&self) -> &str {
        self.columns.first().map_or("the token", |column| &column.name)
    }

    pub(super) fn entry_key(&self, context: &Context) -> Result<Option<Bytes>> {
        let Form::Entry(key) = &self.form else { return Ok(None) };
        key.required(context, "a map's key").map(Some)
    }

    /// Each operand, as one value for each column.
    pub(super) fn operands(&self, context: &Context) -> Result<Vec<Vec<Bytes>>> {
        let null = || invalid!("the value for {} cannot be null", self.name());
        let split = |operand: Option<Bytes>| {
            let operand = operand.ok_or_else(null)?;
            if !matches!(self.form, Form::Tuple) {
                return Ok(vec![operand]);
            }
            let fields = composite::fields(&operand, self.columns.len())?.into_iter();
            fields.map(|field| field.map(|field| operand.slice_ref(field)).ok_or_else(null)).collect()
        };
        self.check.operands(context)?.into_iter().map(split).collect()
    }
}

fn tuple_check(compiler: &mut Compiler, columns: &[Column], test: &Test) -> Result<Check> {
    let names = columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>().join(",");
    for (column, position) in columns.iter().zip(columns.first().map_or(0, |first| first.position)..) {
        let in_place = column.kind == ColumnKind::Clustering && column.position == position;
        require!(in_place, "({names}) must be clustering columns that follow one another in the primary key");
    }
    let tuple = CqlType::Tuple(columns.iter().map(|column| column.cql_type.clone()).collect());
    let mut operand = |term: &Term| match term {
        Term::Tuple(terms) => {
            require!(
                terms.len() == columns.len(),
                "({names}) needs {} values, not {}",
                columns.len(),
                terms.len()
            );
            let fields = terms
                .iter()
                .zip(columns)
                .map(|(term, column)| compiler.term(term, &column.name, &column.cql_type));
            Ok(Expression::tuple(fields.collect::<Result<_>>()?))
        }
        _ => compiler.term(term, &format!("({names})"), &tuple),
    };
    Ok(match test {
        Test::Compare(operator, term) => {
            require!(
                !matches!(operator, Operator::Contains | Operator::ContainsKey | Operator::Like),
                "{operator} takes one column"
            );
            Check::Compare(*operator, operand(term)?)
        }
        Test::In(terms) => Check::one_of(terms.iter().map(operand).collect::<Result<_>>()?),
        Test::InMarker(_) => Check::compile(compiler, test, &names, &tuple)?,
    })
}
