//! `abs`, `exp`, `log`, `log10`, `round`, and the similarity of vectors.

use bigdecimal::{BigDecimal, One, RoundingMode, Signed};
use firn_types::{CqlType, Number, composite};

use super::Overload;
use super::arithmetic::negated;
use crate::{Result, invalid, require};

/// Each function gives the type that it takes.
pub(super) fn overloads(name: &str) -> Vec<Overload> {
    let function: fn(Number) -> Result<Number> = match name {
        "abs" => abs,
        "round" => round,
        "exp" => |number| transcendental(number, f64::exp, exp),
        "log" => |number| transcendental(number, f64::ln, ln),
        "log10" => |number| transcendental(number, f64::log10, log10),
        _ => return Vec::new(),
    };
    let numbers = CqlType::SCALARS.into_iter().map(|scalar| scalar.0).filter(CqlType::is_number);
    let overload = |kind: CqlType| {
        let parameters = [kind.clone()];
        Overload::strict(&parameters, &parameters[0], move |values| {
            Ok(function(Number::decode(&kind, &values[0])?)?.encode(&kind)?)
        })
    };
    numbers.map(overload).collect()
}

/// Decimals and varints get 32 digits; other numbers go through `f64`.
fn transcendental(
    number: Number,
    rough: fn(f64) -> f64,
    precise: fn(&BigDecimal) -> Result<BigDecimal>,
) -> Result<Number> {
    if !matches!(number, Number::Decimal(_) | Number::VarInt(_)) {
        return Ok(Number::Double(rough(number.to_f64())));
    }
    let result = precise(&number.to_bounded_decimal()?)?;
    let is_exact = result.is_integer() && result.normalized().digits() < 32;
    Ok(Number::Decimal(if is_exact { result.with_scale(0) } else { result.with_prec(32) }))
}

/// Cassandra divides two logarithms of 34 digits, so only some powers of ten give a whole number.
fn log10(number: &BigDecimal) -> Result<BigDecimal> {
    Ok(ln(number)?.with_prec(34) / ln(&10.into())?.with_prec(34))
}

/// Digits to compute with, so that the first 32 are right.
const WORKING_DIGITS: u64 = 60;

/// Sums the series for a 2^20th of the number, and squares that twenty times.
fn exp(number: &BigDecimal) -> Result<BigDecimal> {
    require!(number.abs() <= 200_000, "exp takes a number from -200000 to 200000");
    let small = (number / BigDecimal::from(1 << 20)).with_scale(WORKING_DIGITS as i64);
    let series = (1..=40).rev().fold(BigDecimal::one(), |rest, term| {
        (rest * &small / BigDecimal::from(term) + 1_u8).with_prec(WORKING_DIGITS)
    });
    Ok((0..20).fold(series, |root, _| root.square().with_prec(WORKING_DIGITS)))
}

/// Improves a floating-point guess by Halley's method, which triples the right digits each round.
fn ln(number: &BigDecimal) -> Result<BigDecimal> {
    require!(number.is_positive(), "a logarithm needs a number above 0");
    let (digits, scale) = number.with_prec(17).into_bigint_and_exponent();
    let guess = Number::VarInt(digits).to_f64().ln() - scale as f64 * std::f64::consts::LN_10;
    let mut logarithm = Number::Double(guess).to_decimal()?;
    for _ in 0..2 {
        let power = exp(&logarithm)?;
        logarithm = (logarithm + (number - &power).double() / (number + &power))
            .with_scale_round(48, RoundingMode::HalfEven);
    }
    Ok(logarithm)
}

fn abs(number: Number) -> Result<Number> {
    let is_negative = match &number {
        Number::Decimal(decimal) => decimal.is_negative(),
        other => other.to_f64().is_sign_negative(),
    };
    Ok(if is_negative { negated(number) } else { number })
}

fn round(number: Number) -> Result<Number> {
    Ok(match number {
        Number::Float(float) => Number::Integer(((f64::from(float) + 0.5).floor() as i32).into()),
        Number::Double(double) => {
            Number::Integer((double.floor() + f64::from(double - double.floor() >= 0.5)) as i64)
        }
        Number::Decimal(_) => {
            Number::Decimal(number.to_bounded_decimal()?.with_scale_round(0, RoundingMode::HalfUp))
        }
        whole => whole,
    })
}

/// Each similarity is scaled so that 1 means most alike.
pub(super) fn similarity(name: &str, vector: &CqlType) -> Result<Vec<Overload>> {
    fn dot(left: &[f32], right: &[f32]) -> f32 {
        left.iter().zip(right).map(|(left, right)| left * right).sum()
    }
    let measure: fn(&[f32], &[f32]) -> Result<f32> = match name {
        "similarity_dot_product" => |left, right| Ok((1.0 + dot(left, right)) / 2.0),
        "similarity_euclidean" => |left, right| {
            let gaps: Vec<f32> = left.iter().zip(right).map(|(left, right)| left - right).collect();
            Ok(1.0 / (1.0 + dot(&gaps, &gaps)))
        },
        "similarity_cosine" => |left, right| {
            let norms = (f64::from(dot(left, left)) * f64::from(dot(right, right))).sqrt();
            let is_zero = |vector: &[f32]| vector.iter().all(|element| *element == 0.0);
            require!(!is_zero(left) && !is_zero(right), "similarity_cosine cannot take a vector of zeros");
            Ok((1.0 + (f64::from(dot(left, right)) / norms) as f32) / 2.0)
        },
        _ => return Ok(Vec::new()),
    };
    let dimension = match vector {
        CqlType::Vector { element, dimension } if **element == CqlType::Float => *dimension,
        other => return Err(invalid!("{name} takes vectors of floats, not {other}")),
    };
    let floats = move |value: &[u8]| -> Result<Vec<f32>> {
        let elements = composite::vector_elements(value, &CqlType::Float, dimension)?;
        elements.into_iter().map(|element| Ok(Number::decode(&CqlType::Float, element)?.to_f32())).collect()
    };
    Ok(vec![Overload::strict(&[vector.clone(), vector.clone()], &CqlType::Float, move |values| {
        Ok(measure(&floats(&values[0])?, &floats(&values[1])?)?.to_be_bytes().to_vec().into())
    })])
}
