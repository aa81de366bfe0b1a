//! The numeric types as numbers. They convert and print as Java's do, since that is what Cassandra's
//! casts and JSON show.

use std::fmt;

use bigdecimal::{BigDecimal, ToPrimitive};
use bytes::Bytes;
use num_bigint::{BigInt, Sign};

use crate::{CqlType, Result, ValueError, fixed, refuse, take};

/// The largest power of ten that is ever written out, so that `1E+2000000000` cannot exhaust a node.
const MAX_EXPANSION: u64 = 100_000;

/// A value of any numeric type.
#[derive(Clone, Debug, PartialEq)]
pub enum Number {
    Integer(i64),
    VarInt(BigInt),
    Float(f32),
    Double(f64),
    Decimal(BigDecimal),
}

impl Number {
    /// Reads a value that is not empty. Timestamps and times count as integers.
    pub fn decode(kind: &CqlType, mut value: &[u8]) -> Result<Self> {
        Ok(match kind {
            CqlType::TinyInt => Self::Integer(i8::from_be_bytes(fixed(value)?).into()),
            CqlType::SmallInt => Self::Integer(i16::from_be_bytes(fixed(value)?).into()),
            CqlType::Int => Self::Integer(i32::from_be_bytes(fixed(value)?).into()),
            CqlType::Float => Self::Float(f32::from_be_bytes(fixed(value)?)),
            CqlType::Double => Self::Double(f64::from_be_bytes(fixed(value)?)),
            CqlType::VarInt => Self::VarInt(BigInt::from_signed_bytes_be(value)),
            CqlType::Decimal => {
                let scale = i32::from_be_bytes(fixed(take(&mut value, 4)?)?);
                Self::Decimal(BigDecimal::new(BigInt::from_signed_bytes_be(value), scale.into()))
            }
            _ => Self::Integer(i64::from_be_bytes(fixed(value)?)),
        })
    }

    /// The number as a value of `kind`. Integers that do not fit wrap; floats that do not fit saturate.
    pub fn encode(&self, kind: &CqlType) -> Result<Bytes> {
        let narrow = || -> Result<i32> {
            Ok(match self {
                Self::Float(_) | Self::Double(_) => self.to_f64() as i32,
                _ => self.to_i64()? as i32,
            })
        };
        Ok(Bytes::from(match kind {
            CqlType::TinyInt => vec![narrow()? as u8],
            CqlType::SmallInt => (narrow()? as i16).to_be_bytes().to_vec(),
            CqlType::Int => narrow()?.to_be_bytes().to_vec(),
            CqlType::Float => self.to_f32().to_be_bytes().to_vec(),
            CqlType::Double => self.to_f64().to_be_bytes().to_vec(),
            CqlType::VarInt => self.to_varint()?.to_signed_bytes_be(),
            CqlType::Decimal => {
                let (unscaled, scale) = self.to_decimal()?.into_bigint_and_exponent();
                let Ok(scale) = i32::try_from(scale) else {
                    refuse!("the decimal's exponent is out of range")
                };
                [&scale.to_be_bytes()[..], &unscaled.to_signed_bytes_be()].concat()
            }
            _ => self.to_i64()?.to_be_bytes().to_vec(),
        }))
    }

    pub fn to_i64(&self) -> Result<i64> {
        Ok(match self {
            Self::Integer(number) => *number,
            Self::Float(_) | Self::Double(_) => self.to_f64() as i64,
            _ => (self.to_varint()? & BigInt::from(u64::MAX)).to_u64().unwrap_or(0) as i64,
        })
    }

    pub fn to_f32(&self) -> f32 {
        match self {
            Self::Integer(number) => *number as f32,
            Self::Float(number) => *number,
            Self::Double(number) => *number as f32,
            _ => self.to_string().parse().unwrap_or(f32::NAN),
        }
    }

    pub fn to_f64(&self) -> f64 {
        match self {
            Self::Integer(number) => *number as f64,
            Self::Float(number) => (*number).into(),
            Self::Double(number) => *number,
            _ => self.to_string().parse().unwrap_or(f64::NAN),
        }
    }

    /// The whole part.
    pub fn to_varint(&self) -> Result<BigInt> {
        match self {
            Self::Integer(number) => Ok((*number).into()),
            Self::VarInt(number) => Ok(number.clone()),
            _ => Ok(self.to_bounded_decimal()?.with_scale(0).into_bigint_and_exponent().0),
        }
    }

    pub fn to_decimal(&self) -> Result<BigDecimal> {
        match self {
            Self::Integer(number) => Ok((*number).into()),
            Self::VarInt(number) => Ok(number.clone().into()),
            Self::Decimal(number) => Ok(number.clone()),
            _ => parse_decimal(&self.to_string()),
        }
    }

    /// The number as a decimal whose exponent is small enough to compute with.
    pub fn to_bounded_decimal(&self) -> Result<BigDecimal> {
        let decimal = self.to_decimal()?;
        if decimal.fractional_digit_count().unsigned_abs() > MAX_EXPANSION {
            refuse!("cannot compute with {self}: its exponent is beyond {MAX_EXPANSION}");
        }
        Ok(decimal)
    }
}

pub(crate) fn parse_varint(text: &str) -> Option<BigInt> {
    if text.contains('_') { None } else { text.parse().ok() }
}

pub(crate) fn parse_decimal(text: &str) -> Result<BigDecimal> {
    let read = || {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let scale = fraction.len() as i64 - i64::from(exponent.parse::<i32>().ok()?);
        let unscaled =
            parse_varint(&format!("{whole}{fraction}")).filter(|_| !fraction.contains(['+', '-']))?;
        Some(BigDecimal::new(unscaled, scale))
    };
    read().ok_or_else(|| ValueError(format!("'{text}' is not a decimal")))
}

impl fmt::Display for Number {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer(number) => number.fmt(formatter),
            Self::VarInt(number) => number.fmt(formatter),
            Self::Float(number) => write_float(*number, f32::MANTISSA_DIGITS, formatter),
            Self::Double(number) => write_float(*number, f64::MANTISSA_DIGITS, formatter),
            Self::Decimal(number) => write_decimal(number, formatter),
        }
    }
}

fn write_float<F>(number: F, precision_bits: u32, formatter: &mut fmt::Formatter<'_>) -> fmt::Result
where
    F: Copy + Into<f64> + fmt::Debug + fmt::UpperExp,
{
    let wide: f64 = number.into();
    if wide.is_infinite() {
        formatter.write_str(if wide < 0.0 { "-Infinity" } else { "Infinity" })
    } else if wide.is_nan() || wide == 0.0 || (1e-3..1e7).contains(&wide.abs()) {
        write!(formatter, "{number:?}")
    } else {
        let text = match (f64::from(1 << 24)..2_f64.powi(63)).contains(&wide.abs()) && wide.fract() == 0.0 {
            true => format!("{:E}", significant_part(wide as i64, precision_bits)),
            false => format!("{number:E}"),
        };
        formatter.write_str(&if text.contains('.') { text } else { text.replace('E', ".0E") })
    }
}

/// Java 17 prints a whole number that fits 64 bits with more digits than it needs: it rounds off only
/// those that a quarter of the gap to the next float outweighs.
fn significant_part(whole: i64, precision_bits: u32) -> i128 {
    let spare_bits = whole.unsigned_abs().ilog2().saturating_sub(precision_bits + 1);
    let unit = 10_i128.pow((1_u64 << spare_bits).ilog10());
    (i128::from(whole).abs() + unit / 2) / unit * unit * i128::from(whole.signum())
}

fn write_decimal(number: &BigDecimal, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
    let (unscaled, scale) = number.as_bigint_and_exponent();
    let sign = if unscaled.sign() == Sign::Minus { "-" } else { "" };
    let digits = unscaled.magnitude().to_string();
    let exponent = digits.len() as i64 - 1 - scale;
    if scale == 0 {
        write!(formatter, "{sign}{digits}")
    } else if scale > 0 && exponent >= -6 {
        let padded = "0".repeat(usize::try_from(-exponent).unwrap_or(0)) + &digits;
        let (whole, fraction) = padded.split_at(padded.len() - scale as usize);
        write!(formatter, "{sign}{whole}.{fraction}")
    } else {
        let point = if digits.len() > 1 { "." } else { "" };
        write!(formatter, "{sign}{}{point}{}E{exponent:+}", &digits[..1], &digits[1..])
    }
}
