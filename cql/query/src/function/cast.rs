//! `CAST(value AS type)`.

use firn_types::{CqlType, Number};

use super::{Overload, failure, time};
use crate::expression::{Expression, Typed};
use crate::{Result, invalid};

pub(crate) fn cast(value: Typed, to: CqlType) -> Result<Typed> {
    use CqlType::*;
    let (from, result) = (value.cql_type.clone(), to.clone());
    let parameters = [from.clone()];
    let overload = match (&from, &to) {
        _ if from == to => return Ok(value),
        _ if from.is_number() && to.is_number() && to != Counter => {
            Overload::strict(&parameters, &result, move |values| {
                let number = Number::decode(&from, &values[0]).and_then(|number| number.encode(&to));
                number.map_err(|cause| failure(&format!("cast_as_{to}"), std::slice::from_ref(&from), cause))
            })
        }
        (TimeUuid | Timestamp | Date, Timestamp | Date) => time::conversion(&from, &to),
        (_, Text | Ascii) if from.children().is_empty() && !matches!(from, Text | Blob | Duration) => {
            Overload::strict(&parameters, &result, move |values| Ok(from.to_text(&values[0])?.into()))
        }
        _ => return Err(invalid!("a value of type {from} cannot be cast to {to}")),
    };
    Ok(Expression::Call(overload.function, vec![value.expression]).typed(result))
}
