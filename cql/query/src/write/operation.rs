//! What a write does to one column.

use bytes::Bytes;
use firn_model::{Cell, Row, Value};
use firn_protocol::Error;
use firn_syntax as syntax;
use firn_syntax::{Arithmetic, Assignment, Part, Target, Term};
use firn_types::{CqlType, composite};

use super::Stamp;
use crate::expression::{Compiler, Context, Expression, integer};
use crate::function::arithmetic::calculate;
use crate::schema::Column;
use crate::{Result, invalid, layout, require};

pub(super) struct Operation {
    pub column: Column,
    action: Action,
    /// If it is unset, the operation does nothing.
    value: Expression,
}

enum Action {
    /// Replaces the whole value. Null deletes it, here and in the next three.
    Set,
    /// Sets a map's entry, or deletes a set's element.
    SetKey(Expression),
    SetIndex(Expression),
    SetField(usize),
    /// Deletes the whole value, and with it the elements that have the write's own timestamp.
    Delete,
    /// Adds elements to a collection.
    Add,
    Prepend,
    /// Removes keys from a set or map, or values from a list.
    Remove,
    /// Adds the value, times this, to a counter.
    Count(i64),
    /// Adds to a number or to text, unless that is null.
    Increase,
}

fn changeable<'a>(compiler: &Compiler<'a>, name: &str) -> Result<&'a Column> {
    let column = compiler.table.column(name)?;
    require!(!column.is_primary_key(), "{name} is in the primary key, so it cannot be set or deleted");
    Ok(column)
}

fn unsupported(what: &str, column: &Column) -> Error {
    invalid!("cannot {what} {}, which has type {}", column.name, column.cql_type)
}

/// The action that sets the element `key`, and the element's type.
fn element<'a>(compiler: &mut Compiler, column: &'a Column, key: &Term) -> Result<(Action, &'a CqlType)> {
    let name = &column.name;
    Ok(match &column.cql_type {
        CqlType::List { element, frozen: false } => {
            (Action::SetIndex(compiler.term(key, &format!("idx({name})"), &CqlType::Int)?), element)
        }
        CqlType::Set { element, frozen: false } => {
            (Action::SetKey(compiler.term(key, &format!("value({name})"), element)?), element)
        }
        CqlType::Map { key: key_type, value, frozen: false } => {
            (Action::SetKey(compiler.term(key, &format!("key({name})"), key_type)?), value)
        }
        _ => return Err(unsupported("change one element of", column)),
    })
}

/// The action that sets a field, and the field's type.
fn field<'a>(column: &'a Column, name: &str) -> Result<(Action, &'a CqlType)> {
    let CqlType::User { definition, frozen: false } = &column.cql_type else {
        return Err(unsupported("change one field of", column));
    };
    let position =
        definition.position(name).ok_or_else(|| invalid!("type {} has no field {name}", definition.name))?;
    Ok((Action::SetField(position), &definition.fields[position].cql_type))
}

impl Operation {
    pub fn set(column: &Column, value: Expression) -> Self {
        Self { column: column.clone(), action: Action::Set, value }
    }

    pub fn assignment(
        compiler: &mut Compiler,
        assignment: &Assignment,
        is_conditional: bool,
    ) -> Result<Self> {
        use syntax::Operation::*;
        let column = changeable(compiler, &assignment.column)?;
        let (mut name, whole) = (column.name.clone(), column.cql_type.clone());
        let is_open = whole.is_collection() && whole.is_multi_cell();
        let (action, term, cql_type) = match (&assignment.operation, &column.cql_type) {
            (Add(term), CqlType::Counter) => (Action::Count(1), term, whole),
            (Subtract(term), CqlType::Counter) => (Action::Count(-1), term, whole),
            (_, CqlType::Counter) => {
                return Err(invalid!("counter {name} can only be added to, as in {name} = {name} + 1"));
            }
            (Set(term), _) => (Action::Set, term, whole),
            (Add(term), _) if is_open => (Action::Add, term, whole),
            (Subtract(term), CqlType::Map { key, .. }) if is_open => {
                (Action::Remove, term, CqlType::set(CqlType::clone(key)))
            }
            (Subtract(term), _) if is_open => (Action::Remove, term, whole),
            (Prepend(term), CqlType::List { .. }) if is_open => (Action::Prepend, term, whole),
            (Add(term), kind) if kind.is_number() || matches!(kind, CqlType::Text | CqlType::Ascii) => {
                require!(is_conditional, "{name} is not a counter, so only an UPDATE with IF can add to it");
                (Action::Increase, term, whole)
            }
            (Add(_) | Subtract(_) | Prepend(_), _) => {
                return Err(unsupported("add to or subtract from", column));
            }
            (SetElement { .. }, CqlType::Set { .. }) => return Err(unsupported("set an element of", column)),
            (SetElement { key, value }, _) => {
                let (action, cql_type) = element(compiler, column, key)?;
                name = format!("value({name})");
                (action, value, cql_type.clone())
            }
            (SetField { field: field_name, value }, _) => {
                let (action, cql_type) = field(column, field_name)?;
                name = format!("{name}.{field_name}");
                (action, value, cql_type.clone())
            }
        };
        Ok(Self { column: column.clone(), action, value: compiler.term(term, &name, &cql_type)? })
    }

    pub fn deletion(compiler: &mut Compiler, target: &Target) -> Result<Self> {
        let (column, value) = (changeable(compiler, &target.column)?, Expression::Constant(None));
        let action = match &target.part {
            Part::Whole => Action::Delete,
            Part::Element(key) => element(compiler, column, key)?.0,
            Part::Field(name) => field(column, name)?.0,
        };
        Ok(Self { column: column.clone(), action, value })
    }

    /// Whether it must know the column's present cells.
    pub fn needs_read(&self) -> bool {
        matches!(
            (&self.action, &self.column.cql_type),
            (Action::SetIndex(_) | Action::Remove, CqlType::List { .. }) | (Action::Increase, _)
        )
    }

    /// About how much memory its cells take in one row.
    pub fn size(&self, context: &Context) -> usize {
        // A value that fails is reported in its turn.
        let value = self.value.evaluate(context).ok().flatten();
        let length = value.map_or(0, |value| value.len());
        let most_elements = if self.column.cql_type.is_multi_cell() { length / 8 } else { 0 };
        length + (1 + most_elements) * size_of::<Cell>()
    }

    /// Adds the operation's cells. `present` is the column's live cells, if it needs them.
    pub fn apply(
        &self,
        stamp: Stamp,
        present: &[Cell],
        context: &Context,
        cells: &mut Vec<Cell>,
    ) -> Result<()> {
        let column = &self.column;
        // A statement's operations on a column each see what the earlier ones did.
        let mut so_far = Row::default();
        if self.needs_read() {
            let earlier = cells.iter().filter(|cell| cell.column == column.id);
            so_far = Row::new(None, None, present.iter().chain(earlier).cloned().collect());
            so_far.retain_live(context.now_seconds);
        }
        let present = so_far.cells();
        if self.value.is_unset(context) {
            return match &self.action {
                Action::SetKey(key) => key.required(context, "an element's key").map(drop),
                Action::SetIndex(index) => self.element(index, present, context).map(drop),
                _ => Ok(()),
            };
        }
        match (&self.action, self.value.evaluate(context)?) {
            (Action::Set, value) if column.cql_type.is_multi_cell() => {
                let just_before = Stamp { timestamp: stamp.timestamp.saturating_sub(1), ..stamp };
                cells.push(just_before.cell(column, None, None, context));
                value.map_or(Ok(()), |value| stamp.add(column, value, context, cells))?;
            }
            // As in Cassandra, a deleted counter stays so until its tombstone is purged.
            (Action::Delete, _) if column.cql_type == CqlType::Counter => {
                cells.push(Stamp { timestamp: i64::MAX, ..stamp }.cell(column, None, None, context));
            }
            (Action::Set | Action::Delete, value) => cells.push(stamp.cell(column, None, value, context)),
            (Action::SetKey(key), value) => cells.push(stamp.entry(
                column,
                &key.required(context, "an element's key")?,
                value,
                context,
            )?),
            (Action::SetField(position), value) => {
                cells.push(stamp.cell(column, Some(layout::field_path(*position)), value, context))
            }
            (Action::SetIndex(index), None)
                if index.is_unset(context) && matches!(self.value, Expression::Constant(_)) => {}
            (Action::SetIndex(index), value) => {
                cells.push(stamp.cell(
                    column,
                    self.element(index, present, context)?.path.clone(),
                    value,
                    context,
                ));
            }
            (Action::Count(sign), value) => {
                let amount =
                    integer(&value.ok_or_else(|| invalid!("cannot add null to counter {}", column.name))?)?;
                let amount = amount
                    .checked_mul(*sign)
                    .ok_or_else(|| invalid!("the negation of {amount} overflows a counter"))?;
                cells.push(Cell {
                    column: column.id,
                    path: None,
                    timestamp: stamp.timestamp,
                    value: Value::Counter(amount),
                });
            }
            (Action::Increase, value) => {
                let Some(present) = present.first().map(layout::bytes) else { return Ok(()) };
                let (kind, value) =
                    (&column.cql_type, value.ok_or_else(|| invalid!("cannot add null to {}", column.name))?);
                let sum = calculate([(kind, present), (kind, &value)], Arithmetic::Add, kind)?;
                cells.push(stamp.cell(column, None, Some(sum), context));
            }
            (_, None) => {}
            (Action::Add, Some(value)) => stamp.add(column, value, context, cells)?,
            (Action::Prepend, Some(value)) => {
                stamp.add_to_list(column, &value, -context.clock.unique_micros(), context, cells)?
            }
            (Action::Remove, Some(value)) => self.remove(&value, stamp, present, context, cells)?,
        }
        Ok(())
    }

    fn element<'a>(&self, index: &Expression, list: &'a [Cell], context: &Context) -> Result<&'a Cell> {
        let index = integer(&index.required(context, "a list's index")?)?;
        let cell = usize::try_from(index).ok().and_then(|index| list.get(index));
        cell.ok_or_else(|| {
            invalid!("list {} has {} elements, so none at index {index}", self.column.name, list.len())
        })
    }

    fn remove(
        &self,
        removed: &Bytes,
        stamp: Stamp,
        present: &[Cell],
        context: &Context,
        cells: &mut Vec<Cell>,
    ) -> Result<()> {
        let removed = composite::elements(removed)?;
        if self.needs_read() {
            let matching = present.iter().filter(|cell| removed.contains(&&layout::bytes(cell)[..]));
            cells.extend(matching.map(|cell| stamp.cell(&self.column, cell.path.clone(), None, context)));
        } else {
            for key in removed {
                cells.push(stamp.entry(&self.column, key, None, context)?);
            }
        }
        Ok(())
    }
}
