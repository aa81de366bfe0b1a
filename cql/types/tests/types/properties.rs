//! Laws that hold for every type.

use bytes::Bytes;
use firn_types::{CqlType, Json, Order};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::values::{any_type, any_value, reference_order};

fn ordered(kind: &CqlType, value: &[u8], order: Order) -> Vec<u8> {
    let mut out = Vec::new();
    kind.encode_ordered(value, order, &mut out).unwrap();
    out
}

fn type_and_values() -> impl Strategy<Value = (CqlType, Vec<Bytes>)> {
    let scalars = proptest::sample::select(CqlType::SCALARS.map(|scalar| scalar.0).to_vec());
    prop_oneof![scalars, any_type()]
        .prop_flat_map(|kind| (Just(kind.clone()), proptest::collection::vec(any_value(&kind), 5)))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_ordered_form_sorts_as_cassandra_and_is_prefix_free((kind, mut values) in type_and_values()) {
        values.push(Bytes::new());
        for (left, right) in values.iter().flat_map(|left| values.iter().map(move |right| (left, right))) {
            let expected = reference_order(&kind, left, right);
            prop_assert_eq!(kind.compare(left, right), expected);
            for (order, expected) in [(Order::Ascending, expected), (Order::Descending, expected.reverse())] {
                let (ours, theirs) = (ordered(&kind, left, order), ordered(&kind, right, order));
                prop_assert_eq!(ours.cmp(&theirs), expected);
                prop_assert_eq!(ours.starts_with(&theirs), expected.is_eq());
            }
        }
    }

    #[test]
    fn the_ordered_form_decodes((kind, values) in type_and_values()) {
        let exact = !kind.any(&|inner| matches!(inner, CqlType::Decimal | CqlType::VarInt | CqlType::Float | CqlType::Double));
        for order in [Order::Ascending, Order::Descending] {
            let key: Vec<u8> = values.iter().flat_map(|value| ordered(&kind, value, order)).collect();
            let mut rest = &key[..];
            for value in &values {
                let decoded = kind.decode_ordered(&mut rest, order).unwrap();
                prop_assert!(reference_order(&kind, value, &decoded).is_eq());
                prop_assert!(!exact || decoded == value);
            }
            prop_assert!(rest.is_empty());
        }
    }

    #[test]
    fn json_reads_back((kind, values) in type_and_values()) {
        let has_floats = kind.any(&|inner| matches!(inner, CqlType::Float | CqlType::Double));
        for value in values {
            let mut json = String::new();
            kind.write_json(Some(&value), &mut json).unwrap();
            // JSON has no NaN or infinity.
            if !(has_floats && json.contains("null")) {
                let back = kind.read_json(&Json::parse(&json).unwrap()).unwrap().unwrap();
                prop_assert!(reference_order(&kind, &value, &back).is_eq(), "{}", json);
            }
        }
    }

    #[test]
    fn whatever_validates_has_every_form((kind, values) in type_and_values(), at: usize, byte: u8, cut in 0..3_usize) {
        for value in values.iter().filter(|value| !value.is_empty()) {
            let mut damaged = value.to_vec();
            damaged[at % value.len()] = byte;
            damaged.truncate(value.len().saturating_sub(cut / 2));
            if let Ok(value) = kind.accept(damaged.into()) {
                prop_assert!(kind.encode_ordered(&value, Order::Ascending, &mut Vec::new()).is_ok());
                prop_assert!(kind.write_json(Some(&value), &mut String::new()).is_ok());
                prop_assert!(kind.to_literal(Some(&value)).is_ok());
            }
        }
    }
}
