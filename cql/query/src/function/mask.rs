//! The functions that hide a value, or part of it.

use bytes::Bytes;
use firn_types::{CqlType, Duration, calendar, composite};
use md5::Md5;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use super::Overload;
use crate::expression::{Context, integer};
use crate::{Result, invalid, require};

pub(super) fn overloads(name: &str, masked: &CqlType) -> Result<Vec<Overload>> {
    let with = |others: &[CqlType]| [std::slice::from_ref(masked), others].concat();
    Ok(match name {
        "mask_null" => vec![Overload::new(&with(&[]), masked, |_, _| Ok(None))],
        "mask_default" => {
            require!(scalar_count(masked) <= 1 << 16, "mask_default cannot take a type as large as {masked}");
            let value = stand_in(masked)?;
            vec![Overload::new(&with(&[]), masked, move |_, _| Ok(Some(value.clone())))]
        }
        "mask_replace" => vec![Overload::new(&[masked.clone(), masked.clone()], masked, |arguments, _| {
            Ok(arguments[1].clone())
        })],
        "mask_hash" => Vec::from(
            [with(&[]), with(&[CqlType::Text])]
                .map(|parameters| Overload::new(&parameters, &CqlType::Blob, hash)),
        ),
        "mask_inner" | "mask_outer" => {
            require!(matches!(masked, CqlType::Text | CqlType::Ascii), "{name} takes text, not {masked}");
            let (parameters, inner) =
                (with(&[CqlType::Int, CqlType::Int, masked.clone()]), name == "mask_inner");
            Vec::from([3, 4].map(|count| {
                Overload::new(&parameters[..count], masked, move |arguments, _| partly(arguments, inner))
            }))
        }
        _ => Vec::new(),
    })
}

fn scalar_count(cql_type: &CqlType) -> usize {
    let inner = cql_type.children().into_iter().map(scalar_count).fold(0, usize::saturating_add).max(1);
    inner.saturating_mul(if let CqlType::Vector { dimension, .. } = cql_type { *dimension } else { 1 })
}

/// What `mask_default` shows for every value of a type.
fn stand_in(cql_type: &CqlType) -> Result<Bytes> {
    use CqlType::*;
    Ok(match cql_type {
        Text | Ascii => "****".into(),
        Blob => Bytes::new(),
        Boolean => vec![0].into(),
        Inet => vec![0; 4].into(),
        Uuid => vec![0; 16].into(),
        TimeUuid => calendar::time_uuid(0, 0, 0x8080_8080_8080_8080).to_vec().into(),
        Date => Date.parse("1970-01-01")?,
        Duration => self::Duration::default().encode(),
        List { .. } | Set { .. } | Map { .. } => vec![0; 4].into(),
        Vector { element, dimension } => {
            composite::pack_vector(element, &vec![stand_in(element)?; *dimension])?
        }
        Tuple(_) | User { .. } => {
            let fields = cql_type.children().into_iter().map(|field| stand_in(field).map(Some));
            composite::pack_fields(&fields.collect::<Result<Vec<_>>>()?)
        }
        _ => cql_type.parse("0")?,
    })
}

fn hash(arguments: &[Option<Bytes>], _: &Context) -> Result<Option<Bytes>> {
    let Some(value) = &arguments[0] else { return Ok(None) };
    let algorithm = arguments.get(1).cloned().flatten().unwrap_or("SHA-256".into());
    Ok(Some(Bytes::from(match &*algorithm.to_ascii_uppercase() {
        b"MD5" => Md5::digest(value).to_vec(),
        b"SHA-224" => Sha224::digest(value).to_vec(),
        b"SHA-256" => Sha256::digest(value).to_vec(),
        b"SHA-384" => Sha384::digest(value).to_vec(),
        b"SHA-512" => Sha512::digest(value).to_vec(),
        _ => return Err(invalid!("mask_hash takes MD5, SHA-224, SHA-256, SHA-384 or SHA-512")),
    })))
}

/// Hides either the given numbers of first and last characters, or all the others.
fn partly(arguments: &[Option<Bytes>], inner: bool) -> Result<Option<Bytes>> {
    let padding = arguments.get(3).cloned().flatten().unwrap_or("*".into());
    let padding: Vec<char> = String::from_utf8_lossy(&padding).chars().collect();
    require!(padding.len() == 1, "a mask pads with a single character");
    let Some(text) = arguments[0].as_deref().map(String::from_utf8_lossy) else { return Ok(None) };
    let count = |index: usize| arguments[index].as_deref().map_or(Ok(0), integer);
    let middle = count(1)?..text.chars().count() as i64 - count(2)?;
    let masked = (0..)
        .zip(text.chars())
        .map(|(index, original)| if middle.contains(&index) == inner { padding[0] } else { original });
    Ok(Some(masked.collect::<String>().into()))
}
