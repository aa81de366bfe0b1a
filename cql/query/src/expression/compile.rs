//! Checks the types in a term or selector, and notes those of its bind markers.

use firn_protocol::ColumnSpec;
use firn_syntax::{Marker, Selector, Term};
use firn_types::CqlType;

use super::label::counts_rows;
use super::typing::{as_selector, has_own_type, is_assignable, might_fit};
use super::{Expression, Subscript, Typed, label};
use crate::ddl::resolve_type;
use crate::function::aggregate::Aggregate;

use crate::schema::{Column, Keyspace, Table};
use crate::{Result, invalid, require};

/// The bind markers of a statement, each filled in when the compiler meets it.
pub(crate) type Variables = [Option<ColumnSpec>];

pub(crate) struct Compiler<'a> {
    pub keyspace: &'a Keyspace,
    pub table: &'a Table,
    pub variables: &'a mut Variables,
    /// The aggregates in the selectors so far.
    pub aggregates: Vec<Aggregate>,
    /// The columns in the selectors so far.
    pub selected: Vec<&'a Column>,
    /// The keys and bounds by which the selectors so far pick parts of a collection.
    pub subscripts: Vec<Subscript>,
    /// Whether a selector so far is a map or a user type's value. Cassandra counts that as a column of the row.
    pub selects_map: bool,
    /// Whether columns and aggregates are allowed.
    pub(super) selecting: bool,
}

impl<'a> Compiler<'a> {
    pub fn new(keyspace: &'a Keyspace, table: &'a Table, variables: &'a mut Variables) -> Self {
        Self {
            keyspace,
            table,
            variables,
            aggregates: Vec::new(),
            selected: Vec::new(),
            subscripts: Vec::new(),
            selects_map: false,
            selecting: false,
        }
    }

    /// Compiles a term for a receiver. `name` is what errors and bind markers call that.
    pub fn term(&mut self, term: &Term, name: &str, cql_type: &CqlType) -> Result<Expression> {
        let selecting = std::mem::replace(&mut self.selecting, false);
        let compiled = self.compile(&as_selector(term), name, Some(cql_type));
        self.selecting = selecting;
        Ok(compiled?.expression)
    }

    pub fn selector(&mut self, selector: &Selector) -> Result<Typed> {
        check_stands_alone(selector)?;
        self.selecting = true;
        let compiled = self.compile(selector, "[selection]", None);
        self.selecting = false;
        compiled
    }

    pub fn marker(&mut self, marker: &Marker, name: &str, cql_type: &CqlType) -> Expression {
        let name = if self.selecting { "[selection]" } else { name };
        let spec = self.table.spec(marker.name.as_deref().unwrap_or(name), cql_type.clone());
        self.variables[marker.index] = Some(spec);
        Expression::Marker(marker.index)
    }

    /// The result has the type `expected`, if one is given.
    pub(super) fn compile(
        &mut self,
        selector: &Selector,
        name: &str,
        expected: Option<&CqlType>,
    ) -> Result<Typed> {
        let typed = self.compile_unchecked(selector, name, expected)?;
        let Some(expected) = expected else { return Ok(typed) };
        require!(
            is_assignable(&typed.cql_type, expected),
            "{} has type {}, but {name} needs {expected}",
            label(selector),
            typed.cql_type
        );
        Ok(typed.expression.typed(expected.clone()))
    }

    fn compile_unchecked(
        &mut self,
        selector: &Selector,
        name: &str,
        expected: Option<&CqlType>,
    ) -> Result<Typed> {
        match selector {
            Selector::Column(column) => {
                require!(self.selecting, "expected a value for {name}, found the name {column}");
                let column = self.table.column(column)?;
                self.selected.push(column);
                Ok(Expression::Column(column.clone()).typed(column.cql_type.clone()))
            }
            Selector::Term(term) => self.leaf(term, name, expected),
            Selector::List(items) => self.list(items, name, expected),
            Selector::Set(items) => self.set(items, name, expected),
            Selector::Map(entries) => self.map(entries, name, expected),
            Selector::Tuple(items) => self.tuple(items, name, expected),
            Selector::CountRows => self.aggregate(Aggregate::count_rows()),
            Selector::Call(..) if counts_rows(selector) => self.aggregate(Aggregate::count_rows()),
            Selector::Call(function, arguments) => self.call(function, arguments, expected),
            Selector::Arithmetic(left, operator, right) => self.arithmetic(left, *operator, right, expected),
            Selector::Negate(inner) => self.negate(inner, expected),
            Selector::Hint(type_name, inner) => {
                self.hint(&resolve_type(type_name, self.keyspace)?, inner, name, expected)
            }
            Selector::Cast(inner, type_name) => {
                self.cast(inner, &resolve_type(type_name, self.keyspace)?, expected)
            }
            Selector::Field(of, field) => self.field(of, field),
            Selector::Element(of, key) => self.element(of, key),
            Selector::Slice { of, from, to } => self.slice(of, from.as_ref(), to.as_ref()),
            Selector::WriteTime(of) | Selector::MaxWriteTime(of) | Selector::Ttl(of) => {
                self.cell_metadata(selector, of)
            }
        }
    }

    /// In a term, a hint only chooses among overloads: the value is still read as its receiver's type.
    fn hint(
        &mut self,
        hint: &CqlType,
        inner: &Selector,
        name: &str,
        expected: Option<&CqlType>,
    ) -> Result<Typed> {
        if let Selector::Column(column) = inner
            && self.selecting
            && *hint != CqlType::Blob
        {
            require!(
                !self.table.column(column)?.cql_type.is_multi_cell(),
                "{column} is not frozen, so it cannot have a type in front"
            );
        }
        let receiver = expected
            .filter(|expected| !self.selecting && is_assignable(hint, expected) && might_fit(inner, hint));
        self.compile(inner, name, receiver.or(Some(hint)))
    }

    pub(super) fn aggregate(&mut self, aggregate: Aggregate) -> Result<Typed> {
        if !self.selecting {
            return Err(invalid!("an aggregate can only be selected"));
        }
        let typed = Expression::Aggregate(self.aggregates.len()).typed(aggregate.result_type());
        self.aggregates.push(aggregate);
        Ok(typed)
    }
}

/// Checks that a selector needs no receiver to tell its type. One in parentheses might be a tuple.
pub(super) fn check_stands_alone(selector: &Selector) -> Result<()> {
    let is_typed = match selector {
        Selector::Arithmetic(..) => true,
        Selector::Tuple(items) if items.len() == 1 => false,
        _ => has_own_type(selector),
    };
    require!(is_typed, "cannot infer the type of {}: put it in front, as in (int) 1", label(selector));
    Ok(())
}
