//! The partitions and slices that restrictions stand for, given a request's values.

use bytes::Bytes;
use firn_model::{Slice, Token, TokenRange};
use firn_syntax::Operator;
use firn_types::{CqlType, Order};

use super::check::{Check, holds, is_lower_bound};
use super::relation::Form;
use super::{Restriction, Restrictions};
use crate::expression::{Context, integer};
use crate::schema::{Column, Table};
use crate::{Result, layout, require};

/// Several `IN`s multiply.
const MAX_COMBINATIONS: usize = 250_000;
const MAX_KEY_BYTES: usize = 64 << 20;

/// Every way to take one operand from each restriction, as one value for each column.
fn combinations(restrictions: &[Restriction], context: &Context) -> Result<Vec<Vec<Bytes>>> {
    let mut combinations = vec![Vec::new()];
    for restriction in restrictions {
        if let (Check::Compare(_, operand), Form::Value) = (&restriction.check, &restriction.form) {
            let value = operand.required(context, restriction.name())?;
            combinations.iter_mut().for_each(|values| values.push(value.clone()));
            continue;
        }
        let operands = restriction.operands(context)?;
        if operands.is_empty() {
            return Ok(Vec::new());
        }
        let count = combinations.len().saturating_mul(operands.len());
        require!(count <= MAX_COMBINATIONS, "IN names {count} keys, and the limit is {MAX_COMBINATIONS}");
        combinations = combinations
            .iter()
            .flat_map(|start| operands.iter().map(|end| [&start[..], end].concat()))
            .collect();
    }
    check_total(combinations.iter().flatten().map(Bytes::len).sum())?;
    Ok(combinations)
}

fn check_total(bytes: usize) -> Result<()> {
    require!(
        bytes <= MAX_KEY_BYTES,
        "IN names keys of {bytes} bytes in all, and the limit is {MAX_KEY_BYTES}"
    );
    Ok(())
}

impl Restrictions {
    /// The values of each partition key that is named, once and in order.
    pub fn partitions(&self, table: &Table, context: &Context) -> Result<Vec<Vec<Bytes>>> {
        let mut keys = combinations(&self.partition, context)?;
        let compare = |left: &Vec<Bytes>, right: &Vec<Bytes>| {
            let columns = table.partition_key().iter().zip(left.iter().zip(right));
            let mut orders = columns.map(|(column, (left, right))| column.cql_type.compare(left, right));
            orders.find(|order| order.is_ne()).unwrap_or(std::cmp::Ordering::Equal)
        };
        keys.sort_by(compare);
        keys.dedup_by(|left, right| compare(left, right).is_eq());
        if !self.has_tokens() {
            return Ok(keys);
        }
        let (bounds, mut kept) = (self.token_bounds(context)?, Vec::new());
        let bound = |lower| bounds.iter().find(|bound| is_lower_bound(bound.0) == lower).map(|bound| bound.1);
        // Unlike those of a scan, these bounds may wrap around the ring.
        let wraps = bound(true).zip(bound(false)).is_some_and(|(start, end)| start > end);
        for values in keys {
            let token = layout::token(&values)?.0.to_be_bytes();
            let mut passed = 0;
            for (operator, bound) in &bounds {
                passed += usize::from(holds(&CqlType::BigInt, &token, *operator, &bound.0.to_be_bytes())?);
            }
            kept.extend((passed + usize::from(wraps) == bounds.len()).then_some(values));
        }
        Ok(kept)
    }

    fn token_bounds(&self, context: &Context) -> Result<Vec<(Operator, Token)>> {
        let bound = |it: &Restriction| {
            Ok((it.check.operator(), Token(integer(&it.operands(context)?.concat().concat())?)))
        };
        self.tokens.iter().map(bound).collect()
    }

    pub fn token_range(&self, context: &Context) -> Result<TokenRange> {
        let mut range = TokenRange::ALL;
        for (operator, token) in self.token_bounds(context)? {
            let before = Token(token.0.saturating_sub(1));
            match operator {
                // The least token is also where the ring ends. Bulk readers end their last split so.
                _ if token == Token::MIN => {}
                Operator::Greater => range.start = token,
                Operator::GreaterOrEqual => range.start = before,
                Operator::Less => range.end = before,
                Operator::LessOrEqual => range.end = token,
                _ => range = TokenRange::new(before, token),
            }
        }
        Ok(range)
    }

    /// The rows that are named in full, each once and in order, with the value of its spelling cell.
    pub fn rows(&self, table: &Table, context: &Context) -> Result<Vec<(Bytes, Option<Bytes>)>> {
        if self.prefix.is_empty() {
            return Ok(vec![(Bytes::new(), None)]);
        }
        let row = |values: Vec<Bytes>| {
            layout::check_key_length(values.iter().map(Bytes::len).sum())?;
            let bytes = layout::clustering(table.clustering(), &values)?;
            layout::spelling(table.clustering(), &values, &bytes).map(|spelling| (bytes, spelling))
        };
        let mut rows =
            combinations(&self.prefix, context)?.into_iter().map(row).collect::<Result<Vec<_>>>()?;
        rows.sort();
        rows.dedup_by(|left, right| left.0 == right.0);
        Ok(rows)
    }

    /// Whether a single bound leaves room for rows, though its type may have no value there.
    pub fn has_open_range(&self, context: &Context) -> Result<bool> {
        let [bound] = &self.bounds[..] else { return Ok(false) };
        Ok(!combinations(&self.prefix, context)?.is_empty() && bound.check.operands(context)? != [None])
    }

    /// The slices of each partition: ascending, disjoint and none empty.
    pub fn slices(&self, table: &Table, context: &Context) -> Result<Vec<Slice>> {
        if self.prefix.is_empty() && self.bounds.is_empty() {
            return Ok(vec![Slice::ALL]);
        }
        let (mut slices, combinations) = (Vec::new(), combinations(&self.prefix, context)?);
        if combinations.is_empty() {
            return Ok(slices);
        }
        let (mut bounds, mut ends_at_null) = (Vec::new(), false);
        for bound in &self.bounds {
            if self.bounds_take_null && bound.check.operands(context)? == [None] {
                ends_at_null |= !lies_after(bound.check.operator(), &bound.columns[0]);
            } else {
                bounds.push((bound, bound.operands(context)?.concat()));
            }
        }
        if ends_at_null {
            return Ok(slices);
        }
        let bound_bytes: usize = bounds.iter().flat_map(|bound| &bound.1).map(Bytes::len).sum();
        check_total(combinations.len() * bound_bytes)?;
        for values in combinations {
            let prefix = layout::clustering(table.clustering(), &values)?;
            let mut pieces = vec![Slice::prefix(prefix.clone())];
            for (bound, values) in &bounds {
                let within = within_bound(&prefix, &bound.columns, bound.check.operator(), values)?;
                let pairs = pieces.iter().flat_map(|piece| within.iter().map(|other| piece.intersect(other)));
                pieces = pairs.filter(|piece| !piece.is_empty()).collect();
            }
            slices.extend(pieces);
        }
        slices.sort_by(|left, right| left.start.cmp(&right.start));
        slices.dedup();
        if !bounds.is_empty() {
            slices.dedup_by(|later, kept| {
                let touch = kept.end.as_ref() == Some(&later.start);
                if touch {
                    kept.end = later.end.take();
                }
                touch
            });
        }
        Ok(slices)
    }
}

/// Whether the rows within a bound are stored after it.
fn lies_after(operator: Operator, column: &Column) -> bool {
    is_lower_bound(operator) == (column.order == Order::Ascending)
}

/// The rows under `prefix` for which `(columns) operator (values)` holds.
///
/// Tuples compare by their first difference, and a descending column stores greater values earlier.
/// So there is one slice for each column that may differ first, and one for the equal tuple.
fn within_bound(
    prefix: &Bytes,
    columns: &[Column],
    operator: Operator,
    values: &[Bytes],
) -> Result<Vec<Slice>> {
    let (mut slices, mut equal) = (Vec::new(), prefix.clone());
    for (column, value) in columns.iter().zip(values) {
        let mut longer = equal.to_vec();
        column.cql_type.encode_ordered(value, column.order, &mut longer)?;
        let longer = Bytes::from(longer);
        let side = if lies_after(operator, column) {
            Slice::after_prefix(&longer)
        } else {
            Slice::before_prefix(longer.clone())
        };
        slices.push(Slice::prefix(std::mem::replace(&mut equal, longer)).intersect(&side));
    }
    if matches!(operator, Operator::GreaterOrEqual | Operator::LessOrEqual) {
        slices.push(Slice::prefix(equal));
    }
    Ok(slices)
}
