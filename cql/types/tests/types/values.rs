//! Random types and values, and Cassandra's comparison of them written the plain way.

use std::cmp::Ordering;
use std::sync::Arc;

use bigdecimal::BigDecimal;
use bytes::Bytes;
use firn_types::{CqlType, Duration, Field, UserType, composite};
use num_bigint::BigInt;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

pub fn any_type() -> impl Strategy<Value = CqlType> {
    let scalars = CqlType::SCALARS.map(|scalar| scalar.0).to_vec();
    select(scalars).prop_recursive(2, 6, 3, |inner| {
        prop_oneof![
            inner.clone().prop_map(|element| CqlType::list(element).frozen()),
            inner.clone().prop_map(|element| CqlType::set(element).frozen()),
            (inner.clone(), inner.clone()).prop_map(|(key, value)| CqlType::map(key, value).frozen()),
            vec(inner.clone(), 1..4).prop_map(|types| CqlType::Tuple(types.into())),
            vec(inner.clone(), 1..4).prop_map(user_type),
            inner.prop_map(|element| CqlType::Vector { element: element.into(), dimension: 2 }),
        ]
    })
}

pub fn user_type(types: Vec<CqlType>) -> CqlType {
    let fields =
        types.into_iter().enumerate().map(|(index, cql_type)| Field { name: format!("F{index}"), cql_type });
    let definition = UserType { keyspace: "ks".into(), name: "t".into(), fields: fields.collect() };
    CqlType::User { definition: Arc::new(definition), frozen: true }
}

/// Bytes from a small alphabet, so that values often share a prefix or sit on a boundary.
fn bytes(length: impl Into<proptest::collection::SizeRange>) -> BoxedStrategy<Bytes> {
    let byte = prop_oneof![4 => select(vec![0, 1, 2, 0x7f, 0x80, 0xff]), 1 => any::<u8>()];
    vec(byte, length).prop_map(Bytes::from).boxed()
}

fn uuid(versions: Vec<u8>) -> BoxedStrategy<Bytes> {
    let high = prop_oneof![bytes(8), Just(Bytes::from_static(&[7; 8]))];
    let build = |(high, low, version): (Bytes, Bytes, u8)| {
        let mut uuid = [high, low].concat();
        uuid[6] = uuid[6] & 0xf | version << 4;
        uuid.into()
    };
    (high, bytes(8), select(versions)).prop_map(build).boxed()
}

/// A value that is not empty, unless it is a string or a blob.
pub fn any_value(kind: &CqlType) -> BoxedStrategy<Bytes> {
    let owned = kind.clone();
    match kind {
        CqlType::Text => vec(select(vec!['\0', '\x01', 'a', '"', '\'', 'é', '😀']), 0..4)
            .prop_map(|text| String::from_iter(text).into())
            .boxed(),
        CqlType::Ascii => vec(0..4_u8, 0..4).prop_map(Bytes::from).boxed(),
        CqlType::Blob => bytes(0..4),
        CqlType::Boolean => (0..2_u8).prop_map(|value| vec![value].into()).boxed(),
        CqlType::TinyInt => bytes(1),
        CqlType::SmallInt => bytes(2),
        CqlType::Int | CqlType::Float | CqlType::Date => bytes(4),
        CqlType::BigInt | CqlType::Counter | CqlType::Double | CqlType::Timestamp => bytes(8),
        CqlType::Time => {
            (0..86_400_000_000_000_i64).prop_map(|nanos| nanos.to_be_bytes().to_vec().into()).boxed()
        }
        CqlType::Inet => prop_oneof![bytes(4), bytes(16)].boxed(),
        CqlType::Uuid => uuid(vec![0, 1, 1, 4, 15]),
        CqlType::TimeUuid => uuid(vec![1]),
        CqlType::VarInt => prop_oneof![4 => bytes(1..4), 1 => bytes(125..130)].boxed(),
        CqlType::Decimal => (
            prop_oneof![-3..4_i32, -300..300],
            select(vec![0, 1, -1, 10, -100, 101, 15, 150, -1505, i64::MAX]),
        )
            .prop_map(|(scale, unscaled)| {
                [&scale.to_be_bytes()[..], &BigInt::from(unscaled).to_signed_bytes_be()].concat().into()
            })
            .boxed(),
        CqlType::Duration => (0..30, 0..i32::MAX, 0..i64::MAX, 0..63, select(vec![1, -1]))
            .prop_map(|(months, days, nanos, shift, sign)| {
                Duration {
                    months: months * sign,
                    days: days * sign,
                    nanos: (nanos >> shift) * i64::from(sign),
                }
                .encode()
            })
            .boxed(),
        CqlType::List { element, .. } | CqlType::Set { element, .. } => vec(any_value(element), 0..3)
            .prop_map(move |items| owned.accept(composite::pack_elements(&items)).unwrap())
            .boxed(),
        CqlType::Map { key, value, .. } => vec((any_value(key), any_value(value)), 0..3)
            .prop_map(move |entries| owned.accept(composite::pack_entries(&entries)).unwrap())
            .boxed(),
        CqlType::Vector { element, dimension } => vec(any_value(element), *dimension)
            .prop_map(move |items| composite::pack_vector(owned.children()[0], &items).unwrap())
            .boxed(),
        CqlType::Tuple(_) | CqlType::User { .. } => {
            let fields: Vec<_> =
                kind.children().into_iter().map(|field| proptest::option::of(any_value(field))).collect();
            fields.prop_map(|fields| composite::pack_fields(&fields)).boxed()
        }
    }
}

pub fn reference_order(kind: &CqlType, left: &[u8], right: &[u8]) -> Ordering {
    if left.is_empty() || right.is_empty() {
        return left.len().min(1).cmp(&right.len().min(1));
    }
    let float = |value: &[u8]| match value.try_into() {
        Ok(single) => f64::from(f32::from_be_bytes(single)),
        Err(_) => f64::from_be_bytes(value.try_into().unwrap()),
    };
    let decimal = |value: &[u8]| {
        let scale = i32::from_be_bytes(value[..4].try_into().unwrap());
        BigDecimal::new(BigInt::from_signed_bytes_be(&value[4..]), scale.into())
    };
    let time = |uuid: &[u8]| [&uuid[6..8], &uuid[4..6], &uuid[..4]].concat();
    let signed = |uuid: &[u8]| uuid[8..].iter().map(|&byte| byte as i8).collect::<Vec<_>>();
    let uuid =
        |uuid: &[u8]| (uuid[6] >> 4, if uuid[6] >> 4 == 1 { time(uuid) } else { Vec::new() }, uuid.to_vec());
    use CqlType as T;
    match kind {
        T::Text | T::Ascii | T::Blob | T::Inet | T::Duration | T::Date | T::Time | T::Boolean => {
            left.cmp(right)
        }
        T::TinyInt | T::SmallInt | T::Int | T::BigInt | T::Counter | T::Timestamp | T::VarInt => {
            BigInt::from_signed_bytes_be(left).cmp(&BigInt::from_signed_bytes_be(right))
        }
        T::Float | T::Double => match (float(left), float(right)) {
            (left, right) if left.is_nan() || right.is_nan() => left.is_nan().cmp(&right.is_nan()),
            (left, right) => left.total_cmp(&right),
        },
        T::Decimal => decimal(left).cmp(&decimal(right)),
        T::TimeUuid => (time(left), signed(left)).cmp(&(time(right), signed(right))),
        T::Uuid => uuid(left).cmp(&uuid(right)),
        _ => {
            let (left, right) = (parts(kind, left), parts(kind, right));
            let pairs = kind.children().into_iter().cycle().zip(left.iter().zip(&right));
            let mut orders = pairs.map(|(kind, pair)| match pair {
                (Some(left), Some(right)) => reference_order(kind, left, right),
                (left, right) => left.is_some().cmp(&right.is_some()),
            });
            orders.find(|order| order.is_ne()).unwrap_or(left.len().cmp(&right.len()))
        }
    }
}

fn parts<'a>(kind: &CqlType, value: &'a [u8]) -> Vec<Option<&'a [u8]>> {
    let present = match kind {
        CqlType::List { .. } | CqlType::Set { .. } => composite::elements(value).unwrap(),
        CqlType::Map { .. } => {
            composite::entries(value).unwrap().into_iter().flat_map(<[_; 2]>::from).collect()
        }
        CqlType::Vector { element, dimension } => {
            composite::vector_elements(value, element, *dimension).unwrap()
        }
        _ => return composite::fields(value, kind.children().len()).unwrap(),
    };
    present.into_iter().map(Some).collect()
}
