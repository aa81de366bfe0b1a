//! Compiles the selection of a part of a value, and of a cell's timestamp or time to live.

use std::sync::Arc;

use bytes::Bytes;
use firn_model::{Cell, Value};
use firn_syntax::{Selector, Term};
use firn_types::{CqlType, composite};

use super::literal::pack_with_nulls;
use super::{Compiler, Context, Expression, Typed, label};
use crate::schema::Column;
use crate::{Result, invalid, layout, require, row};

/// The keys from one to another of a set or map, both included. An unset bound is no bound.
struct KeyRange {
    key_type: CqlType,
    bounds: [Option<Expression>; 2],
}

impl KeyRange {
    fn test(&self, context: &Context) -> Result<impl Fn(&[u8]) -> bool> {
        let [from, to] = self.bounds.each_ref().map(|bound| {
            let bound = bound.as_ref().filter(|bound| !bound.is_unset(context));
            bound.map(|bound| bound.required(context, "the bound of a slice")).transpose()
        });
        let (from, to) = (from?, to?);
        Ok(move |key: &[u8]| {
            from.as_ref().is_none_or(|from| self.key_type.compare(from, key).is_le())
                && to.as_ref().is_none_or(|to| self.key_type.compare(key, to).is_le())
        })
    }
}

/// A key or bound in brackets. It is checked even if there is no row to apply it to.
pub(crate) struct Subscript {
    value: Expression,
    is_bound: bool,
}

impl Subscript {
    pub fn check(&self, context: &Context) -> Result<()> {
        if self.is_bound && self.value.is_unset(context) {
            return Ok(());
        }
        self.value.required(context, "a key in brackets").map(drop)
    }
}

/// Which of a column's cells are meant.
enum Cells {
    All,
    Field(usize),
    Key(CqlType, Expression),
    Keys(KeyRange),
}

/// The entries of a map, or those of a set as a map from each element to itself.
fn keyed<'a>(cql_type: &CqlType, value: &'a [u8]) -> Result<Vec<(&'a [u8], &'a [u8])>> {
    Ok(match cql_type {
        CqlType::Map { .. } => composite::entries(value)?,
        _ => composite::elements(value)?.into_iter().map(|element| (element, element)).collect(),
    })
}

/// The types of what [`keyed`] gives.
fn keyed_types(of: &Selector, cql_type: &CqlType) -> Result<(Arc<CqlType>, Arc<CqlType>)> {
    match cql_type {
        CqlType::Map { key, value, .. } => Ok((key.clone(), value.clone())),
        CqlType::Set { element, .. } => Ok((element.clone(), element.clone())),
        other => Err(invalid!(
            "only the elements of sets and maps can be selected, and {} has type {other}",
            label(of)
        )),
    }
}

fn field_position(of: &Selector, cql_type: &CqlType, field: &str) -> Result<usize> {
    let position =
        if let CqlType::User { definition, .. } = cql_type { definition.position(field) } else { None };
    position.ok_or_else(|| invalid!("{} has type {cql_type}, which has no field {field}", label(of)))
}

impl Compiler<'_> {
    pub(super) fn field(&mut self, of: &Selector, field: &str) -> Result<Typed> {
        let whole = self.compile(of, "[selection]", None)?;
        let (position, types) = (field_position(of, &whole.cql_type, field)?, whole.cql_type.children());
        let count = types.len();
        let pick = Expression::call(vec![whole.expression], move |arguments, _| {
            let Some(whole) = &arguments[0] else { return Ok(None) };
            Ok(composite::fields(whole, count)?[position].map(|field| whole.slice_ref(field)))
        });
        Ok(pick.typed(types[position].clone()))
    }

    pub(super) fn element(&mut self, of: &Selector, key: &Term) -> Result<Typed> {
        let Typed { expression, cql_type } = self.compile(of, "[selection]", None)?;
        let (key_type, value_type) = keyed_types(of, &cql_type)?;
        let key = self.key(of, &cql_type, key, false)?;
        let pick = Expression::call(vec![expression], move |arguments, context| {
            let key = key.required(context, "the key of an element")?;
            let Some(whole) = &arguments[0] else { return Ok(None) };
            let found =
                keyed(&cql_type, whole)?.into_iter().find(|entry| key_type.compare(entry.0, &key).is_eq());
            Ok(found.map(|entry| whole.slice_ref(entry.1)))
        });
        Ok(pick.typed(CqlType::clone(&value_type)))
    }

    pub(super) fn slice(&mut self, of: &Selector, from: Option<&Term>, to: Option<&Term>) -> Result<Typed> {
        let Typed { expression, cql_type } = self.compile(of, "[selection]", None)?;
        let (range, result_type) = (self.key_range(of, &cql_type, [from, to])?, cql_type.clone());
        let pick = Expression::call(vec![expression], move |arguments, context| {
            let in_range = range.test(context)?;
            let Some(whole) = &arguments[0] else { return Ok(None) };
            let mut entries = keyed(&cql_type, whole)?;
            entries.retain(|entry| in_range(entry.0));
            Ok(match cql_type {
                _ if entries.is_empty() && cql_type.is_multi_cell() => None,
                CqlType::Map { .. } => Some(composite::pack_entries(&entries)),
                _ => Some(composite::pack_elements(&entries.iter().map(|entry| entry.0).collect::<Vec<_>>())),
            })
        });
        Ok(pick.typed(result_type))
    }

    fn key(&mut self, of: &Selector, cql_type: &CqlType, key: &Term, is_bound: bool) -> Result<Expression> {
        let role = if matches!(cql_type, CqlType::Map { .. }) { "key" } else { "value" };
        let (name, key_type) = (format!("{role}({})", label(of)), keyed_types(of, cql_type)?.0);
        let value = self.term(key, &name, &key_type)?;
        self.subscripts.push(Subscript { value, is_bound });
        self.term(key, &name, &key_type)
    }

    fn key_range(
        &mut self,
        of: &Selector,
        cql_type: &CqlType,
        bounds: [Option<&Term>; 2],
    ) -> Result<KeyRange> {
        let key_type = CqlType::clone(&keyed_types(of, cql_type)?.0);
        let [from, to] =
            bounds.map(|bound| bound.map(|bound| self.key(of, cql_type, bound, true)).transpose());
        Ok(KeyRange { key_type, bounds: [from?, to?] })
    }

    /// `writetime`, `maxwritetime` or `ttl` of `of`.
    pub(super) fn cell_metadata(&mut self, selector: &Selector, of: &Selector) -> Result<Typed> {
        let (column, cells) = self.cells(of)?;
        require!(
            !column.is_primary_key(),
            "{} is in the primary key, so it has no write time and no TTL",
            column.name
        );
        let (is_ttl, is_max) =
            (matches!(selector, Selector::Ttl(_)), matches!(selector, Selector::MaxWriteTime(_)));
        let is_list =
            column.cql_type.is_multi_cell() && matches!(cells, Cells::All | Cells::Keys(_)) && !is_max;

        let is_slice = matches!(of, Selector::Slice { .. });

        // The value tells whether the part that was asked for exists.
        let value = self.compile(of, "[selection]", None)?.expression;
        let read = Expression::call(vec![value], move |arguments, context| {
            let found = arguments[0].as_ref().filter(|value| !is_slice || value[..] != [0; 4]);
            let (Some(_), Some(row)) = (found, context.row) else { return Ok(None) };
            let describe = |cell: Option<&Cell>| match (is_ttl, cell?) {
                (false, cell) => Some(Bytes::copy_from_slice(&cell.timestamp.to_be_bytes())),
                (true, Cell { value: Value::Live { expiry: Some(expiry), .. }, .. }) => {
                    Some(Bytes::copy_from_slice(
                        &((expiry.expires_at_seconds - context.now_seconds) as i32).to_be_bytes(),
                    ))
                }
                _ => None,
            };
            let chosen = cells.choose(&column, row.cells(&column), context)?;
            Ok(match is_list {
                true => Some(pack_with_nulls(&chosen.into_iter().map(describe).collect::<Vec<_>>())),
                false => describe(chosen.into_iter().flatten().max_by_key(|cell| cell.timestamp)),
            })
        });
        let scalar = if is_ttl { CqlType::Int } else { CqlType::BigInt };
        Ok(read.typed(if is_list { CqlType::list(scalar) } else { scalar }))
    }

    fn cells(&mut self, selector: &Selector) -> Result<(Column, Cells)> {
        let of = match selector {
            Selector::Column(name) => return Ok((self.table.column(name)?.clone(), Cells::All)),
            Selector::Field(of, _) | Selector::Element(of, _) | Selector::Slice { of, .. } => of,
            other => return Err(invalid!("{} is not a column or a part of one", label(other))),
        };
        let (column, cells) = self.cells(of)?;
        let cql_type = &column.cql_type;
        let cells = match selector {
            _ if !cql_type.is_multi_cell() || !matches!(**of, Selector::Column(_)) => cells,
            Selector::Field(_, field) => Cells::Field(field_position(of, cql_type, field)?),
            Selector::Element(_, key) => {
                Cells::Key(CqlType::clone(&keyed_types(of, cql_type)?.0), self.key(of, cql_type, key, false)?)
            }
            Selector::Slice { from, to, .. } => {
                Cells::Keys(self.key_range(of, cql_type, [from.as_ref(), to.as_ref()])?)
            }
            _ => cells,
        };
        Ok((column, cells))
    }
}

impl Cells {
    /// A user type's field that is null gives `None`.
    fn choose<'a>(
        &self,
        column: &Column,
        cells: &'a [Cell],
        context: &Context,
    ) -> Result<Vec<Option<&'a Cell>>> {
        let field = |position| row::find(cells, &layout::field_path(position));
        Ok(match (self, &column.cql_type) {
            (Self::All, CqlType::User { definition, frozen: false }) => {
                (0..definition.fields.len()).map(field).collect()
            }
            (Self::All, _) => cells.iter().map(Some).collect(),
            (Self::Field(position), _) => vec![field(*position)],
            (Self::Key(key_type, key), _) => {
                vec![row::find(cells, &layout::key_path(key_type, &key.required(context, "a key")?)?)]
            }
            (Self::Keys(range), _) => {
                let (in_range, mut chosen) = (range.test(context)?, Vec::new());
                for cell in cells {
                    if in_range(&layout::entry(&range.key_type, cell)?.0) {
                        chosen.push(Some(cell));
                    }
                }
                chosen
            }
        })
    }
}
