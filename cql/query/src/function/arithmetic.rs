//! The operators `+`, `-`, `*`, `/` and `%`. Integers wrap, as Java's do.

use std::ops::{Add, Div, Mul, Rem, Sub};

use bigdecimal::{BigDecimal, Signed, Zero};
use bytes::Bytes;
use firn_syntax::Arithmetic;
use firn_types::{CqlType, Number};
use num_bigint::BigInt;

use super::{Overload, failure, time};
use crate::expression::{Expression, Typed};
use crate::{Result, invalid, require};

/// The type of `left operator right`, if the operator applies.
pub(crate) fn result_type(left: &CqlType, operator: Arithmetic, right: &CqlType) -> Option<CqlType> {
    use CqlType::*;
    let size = |kind: &CqlType| match kind {
        TinyInt => 1,
        SmallInt => 2,
        Int | Float => 4,
        BigInt | Counter | Double => 8,
        _ => usize::MAX,
    };
    let has_fraction = [left, right].iter().any(|kind| matches!(kind, Float | Double | Decimal));
    Some(match (left, operator, right) {
        (Timestamp | Date, Arithmetic::Add | Arithmetic::Subtract, Duration) => left.clone(),
        (Ascii, Arithmetic::Add, Ascii) => Ascii,
        (Ascii | Text, Arithmetic::Add, Ascii | Text) => Text,
        _ if !left.is_number() || !right.is_number() => return None,
        _ => match (size(left).max(size(right)), has_fraction) {
            (1, _) => TinyInt,
            (2, _) => SmallInt,
            (4, false) => Int,
            (4, true) => Float,
            (8, false) => BigInt,
            (8, true) => Double,
            (_, false) => VarInt,
            (_, true) => Decimal,
        },
    })
}

pub(crate) fn apply(left: Typed, operator: Arithmetic, right: Typed) -> Result<Typed> {
    let types = [left.cql_type, right.cql_type];
    let result = result_type(&types[0], operator, &types[1]);
    let result = result
        .ok_or_else(|| invalid!("there is no operator {operator} between {} and {}", types[0], types[1]))?;
    let overload = Overload::strict(&types.clone(), &result.clone(), move |values| {
        calculate([(&types[0], &values[0]), (&types[1], &values[1])], operator, &result)
            .map_err(|cause| failure(&format!("{} {operator} {}", types[0], types[1]), &types, cause))
    });
    Ok(Expression::Call(overload.function, vec![left.expression, right.expression]).typed(overload.result))
}

/// `result` is the [`result_type`] of the operands' types.
pub(crate) fn calculate(
    operands: [(&CqlType, &[u8]); 2],
    operator: Arithmetic,
    result: &CqlType,
) -> Result<Bytes> {
    let [left, right] = operands.map(|operand| operand.1);
    match result {
        CqlType::Text | CqlType::Ascii => Ok([left, right].concat().into()),
        CqlType::Timestamp | CqlType::Date => {
            time::shift(result, left, right, operator == Arithmetic::Subtract)
        }
        _ => {
            let [left, right] =
                operands.map(|(kind, value)| Number::decode(kind, value).map(|number| widen(number, result)));
            Ok(compute(&left?, operator, &right?, result)?.encode(result)?)
        }
    }
}

/// Cassandra makes a decimal of a smaller type by way of a double, which shows in the result's digits.
fn widen(number: Number, result: &CqlType) -> Number {
    let is_small = matches!(number, Number::Float(_) | Number::Integer(_));
    if is_small && *result == CqlType::Decimal { Number::Double(number.to_f64()) } else { number }
}

pub(crate) fn negate(operand: Typed) -> Result<Typed> {
    let cql_type = operand.cql_type;
    require!(cql_type.is_number(), "a value of type {cql_type} cannot be negated");
    let result = cql_type.clone();
    let parameters = [cql_type.clone()];
    let overload = Overload::strict(&parameters, &result, move |values| {
        Ok(negated(Number::decode(&cql_type, &values[0])?).encode(&cql_type)?)
    });
    Ok(Expression::Call(overload.function, vec![operand.expression]).typed(result))
}

pub(super) fn negated(number: Number) -> Number {
    match number {
        Number::Integer(number) => Number::Integer(number.wrapping_neg()),
        Number::VarInt(number) => Number::VarInt(-number),
        Number::Float(number) => Number::Float(-number),
        Number::Double(number) => Number::Double(-number),
        Number::Decimal(number) => Number::Decimal(-number),
    }
}

/// Computes in the type `result`.
pub(super) fn compute(
    left: &Number,
    operator: Arithmetic,
    right: &Number,
    result: &CqlType,
) -> Result<Number> {
    let divides = matches!(operator, Arithmetic::Divide | Arithmetic::Remainder);
    let is_exact = !matches!(result, CqlType::Float | CqlType::Double);
    require!(!(divides && is_exact && right.to_decimal()?.is_zero()), "division by zero");
    Ok(match result {
        CqlType::Float => Number::Float(operate(left.to_f32(), operator, right.to_f32())),
        CqlType::Double => Number::Double(operate(left.to_f64(), operator, right.to_f64())),
        CqlType::VarInt => Number::VarInt(operate(left.to_varint()?, operator, right.to_varint()?)),
        CqlType::Decimal => {
            Number::Decimal(decimal(&left.to_bounded_decimal()?, operator, &right.to_bounded_decimal()?))
        }
        _ => {
            Number::Integer(operate(i128::from(left.to_i64()?), operator, i128::from(right.to_i64()?)) as i64)
        }
    })
}

fn operate<T>(left: T, operator: Arithmetic, right: T) -> T
where
    T: Add<Output = T> + Sub<Output = T> + Mul<Output = T> + Div<Output = T> + Rem<Output = T>,
{
    match operator {
        Arithmetic::Add => left + right,
        Arithmetic::Subtract => left - right,
        Arithmetic::Multiply => left * right,
        Arithmetic::Divide => left / right,
        Arithmetic::Remainder => left % right,
    }
}

/// Works on the digits, because the scale of the result is visible and must be Cassandra's.
fn decimal(left: &BigDecimal, operator: Arithmetic, right: &BigDecimal) -> BigDecimal {
    let scales = [left, right].map(BigDecimal::fractional_digit_count);
    let scale = scales[0].max(scales[1]);
    match operator {
        Arithmetic::Multiply => {
            BigDecimal::new(unscaled(left, scales[0]) * unscaled(right, scales[1]), scales[0] + scales[1])
        }
        Arithmetic::Divide => {
            let magnitude = (left.digits() as i64 - scales[0]) - (right.digits() as i64 - scales[1]);
            divide(left, right, (32 - magnitude).max(scale).clamp(32, 1000), false).normalized()
        }
        Arithmetic::Remainder => {
            // The result has the scale of `left - quotient * right`, where the quotient sheds zeros at its end.
            let (dividend, divisor) = (unscaled(left, scale), unscaled(right, scale));
            let quotient = BigDecimal::from(&dividend / &divisor);
            let zeros =
                if quotient.is_zero() { i64::MAX } else { -quotient.normalized().fractional_digit_count() };
            BigDecimal::new(dividend % divisor, scale)
                .with_scale(scales[0].max(scales[1].saturating_sub(zeros)))
        }
        _ => BigDecimal::new(operate(unscaled(left, scale), operator, unscaled(right, scale)), scale),
    }
}

fn unscaled(number: &BigDecimal, scale: i64) -> BigInt {
    number.with_scale(scale).into_bigint_and_exponent().0
}

/// The quotient to `scale` places. A tie rounds to the even digit, or else away from zero.
pub(super) fn divide(left: &BigDecimal, right: &BigDecimal, scale: i64, ties_to_even: bool) -> BigDecimal {
    let divisor_scale = right.fractional_digit_count().max(left.fractional_digit_count() - scale);
    let (dividend, divisor) = (unscaled(left, divisor_scale + scale), unscaled(right, divisor_scale));
    let (quotient, twice_rest) = (&dividend / &divisor, (&dividend % &divisor).abs() * 2_u8);
    let rounds_away =
        twice_rest > divisor.abs() || twice_rest == divisor.abs() && (!ties_to_even || quotient.bit(0));
    let step = if rounds_away { dividend.signum() * divisor.signum() } else { BigInt::zero() };
    BigDecimal::new(quotient + step, scale)
}
