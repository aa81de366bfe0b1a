//! `count`, `min`, `max`, `sum` and `avg`. They skip nulls.

use bytes::Bytes;
use firn_syntax::Arithmetic;
use firn_types::{CqlType, Number};

use super::arithmetic::{compute, divide};
use crate::expression::{Expression, Typed};
use crate::{Result, require};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Count,
    Min,
    Max,
    Sum,
    Average,
}

impl Kind {
    pub(super) fn named(name: &str) -> Option<Self> {
        let kinds = [
            ("count", Self::Count),
            ("min", Self::Min),
            ("max", Self::Max),
            ("sum", Self::Sum),
            ("avg", Self::Average),
        ];
        kinds.into_iter().find(|kind| kind.0 == name).map(|kind| kind.1)
    }

    pub(super) fn check(self, name: &str, input: &CqlType) -> Result<()> {
        require!(
            input.is_number() || !matches!(self, Self::Sum | Self::Average),
            "{name} takes numbers, not {input}"
        );
        Ok(())
    }
}

/// An aggregate in a selection.
pub(crate) struct Aggregate {
    kind: Kind,
    pub argument: Typed,
}

impl Aggregate {
    pub fn exists(name: &str) -> bool {
        Kind::named(name).is_some()
    }

    pub fn new(name: &str, argument: Typed) -> Result<Self> {
        let kind = Kind::named(name).unwrap_or(Kind::Count);
        kind.check(name, &argument.cql_type)?;
        Ok(Self { kind, argument })
    }

    pub fn count_rows() -> Self {
        Self { kind: Kind::Count, argument: Expression::Constant(Some(Bytes::new())).typed(CqlType::Blob) }
    }

    pub fn result_type(&self) -> CqlType {
        if self.kind == Kind::Count { CqlType::BigInt } else { self.argument.cql_type.clone() }
    }

    pub fn start(&self) -> Accumulator<'_> {
        Accumulator::new(self.kind, &self.argument.cql_type)
    }
}

/// The state of an aggregate over the values so far.
pub(crate) struct Accumulator<'a> {
    kind: Kind,
    input: &'a CqlType,
    count: i64,
    extreme: Option<Bytes>,
    /// The sum; for the average of decimals, that average.
    total: Number,
    /// What rounding has added to a sum of floating-point numbers (Kahan's method).
    error: f64,
}

impl<'a> Accumulator<'a> {
    pub(super) fn new(kind: Kind, input: &'a CqlType) -> Self {
        Self { kind, input, count: 0, extreme: None, total: Number::Integer(0), error: 0.0 }
    }

    pub fn add(&mut self, value: Option<Bytes>) -> Result<()> {
        let is_arithmetic = matches!(self.kind, Kind::Sum | Kind::Average);
        let Some(value) = value.filter(|value| !is_arithmetic || !value.is_empty()) else { return Ok(()) };
        self.count += 1;
        if is_arithmetic {
            self.total = self.plus(&Number::decode(self.input, &value)?)?;
        } else if self.kind != Kind::Count {
            let order = self.extreme.as_ref().map(|extreme| self.input.compare(&value, extreme));
            if order.is_none_or(|order| if self.kind == Kind::Min { order.is_lt() } else { order.is_gt() }) {
                self.extreme = Some(value);
            }
        }
        Ok(())
    }

    fn plus(&mut self, number: &Number) -> Result<Number> {
        match (self.input, self.kind) {
            (CqlType::Float | CqlType::Double, _) => {
                let (before, corrected) = (self.total.to_f64(), number.to_f64() - self.error);
                let sum = before + corrected;
                self.error = if sum.is_finite() { (sum - before) - corrected } else { 0.0 };
                Ok(Number::Double(sum))
            }
            (CqlType::Decimal, Kind::Average) => {
                let gap = compute(number, Arithmetic::Subtract, &self.total, self.input)?.to_decimal()?;
                let step = divide(&gap, &self.count.into(), gap.fractional_digit_count(), true);
                compute(&self.total, Arithmetic::Add, &Number::Decimal(step), self.input)
            }
            (_, Kind::Average) => compute(&self.total, Arithmetic::Add, number, &CqlType::VarInt),
            _ => compute(&self.total, Arithmetic::Add, number, self.input),
        }
    }

    pub fn finish(self) -> Result<Option<Bytes>> {
        let mean =
            |within| compute(&self.total, Arithmetic::Divide, &Number::Integer(self.count.max(1)), within);
        let number = match (self.kind, self.input) {
            (Kind::Count, _) => return Ok(Some(self.count.to_be_bytes().to_vec().into())),
            (Kind::Min | Kind::Max, _) => return Ok(self.extreme),
            (Kind::Sum, _) | (_, CqlType::Decimal) => self.total,
            (_, CqlType::Float | CqlType::Double) => mean(&CqlType::Double)?,
            _ => mean(&CqlType::VarInt)?,
        };
        Ok(Some(number.encode(self.input)?))
    }
}
