//! `abs`, `exp`, `log`, `log10`, `round`, and the similarity of vectors.

use bigdecimal::{RoundingMode, Signed};
use firn_types::{CqlType, Number, composite};

use super::Overload;
use super::arithmetic::negated;
use crate::{Result, invalid, require};

/// Each function gives the type that it takes.
pub(super) fn overloads(name: &str) -> Vec<Overload> {
    let function: fn(Number) -> Result<Number> = match name {
        "abs" => abs,
        "round" => round,
        "exp" => |number| Ok(Number::Double(number.to_f64().exp())),
        "log" => |number| Ok(Number::Double(number.to_f64().ln())),
        "log10" => |number| Ok(Number::Double(number.to_f64().log10())),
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
            require!(norms != 0.0, "similarity_cosine cannot take a vector of zeros");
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
