//! `CAST(value AS type)`.

use firn_types::CqlType::{self, Ascii, Blob, Counter, Date, Duration, Text, TimeUuid, Timestamp, VarInt};
use firn_types::Number;

use super::{Overload, failure, time};

/// One overload for each type that can be cast to `to`.
pub(crate) fn overloads(to: &CqlType) -> Vec<Overload> {
    let sources = CqlType::SCALARS.into_iter().map(|scalar| scalar.0).filter(|from| from != to);
    sources.filter_map(|from| overload(from, to.clone())).collect()
}

fn overload(from: CqlType, to: CqlType) -> Option<Overload> {
    let (parameters, result) = ([from.clone()], to.clone());
    Some(match (&from, &to) {
        (_, Counter) | (Text | Blob | Duration, _) => return None,
        _ if from.is_number() && to.is_number() => Overload::strict(&parameters, &result, move |values| {
            let number = Number::decode(&from, &values[0]).and_then(|number| match to {
                // Cassandra goes by way of 64 bits.
                VarInt => Number::Integer(number.to_i64()?).encode(&to),
                _ => number.encode(&to),
            });
            number.map_err(|cause| failure(&format!("cast_as_{to}"), std::slice::from_ref(&from), cause))
        }),
        (TimeUuid | Timestamp | Date, Timestamp | Date) => time::conversion(&from, &to),
        (_, Text | Ascii) => {
            Overload::strict(&parameters, &result, move |values| Ok(from.to_text(&values[0])?.into()))
        }
        _ => return None,
    })
}
