//! Particular values: the stored form, and the spellings that Cassandra accepts and prints.

use firn_types::{CqlType, Json, Order, composite};

use crate::values::user_type;

fn scalar(name: &str) -> CqlType {
    CqlType::scalar(name).unwrap()
}

fn stored(kind: &CqlType, value: &[u8]) -> String {
    let mut out = Vec::new();
    kind.encode_ordered(value, Order::Ascending, &mut out).unwrap();
    out.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn the_stored_form_never_changes() {
    let uuid = "00112233-4455-1677-8899-aabbccddeeff";
    let scalars = [
        ("text", "a\0\x01", "610101010200"),
        ("int", "-2", "017ffffffe"),
        ("int", "", "00"),
        ("boolean", "true", "0101"),
        ("date", "1970-01-02", "0180000001"),
        ("float", "-1", "01407fffff"),
        ("varint", "-129", "017dff7f"),
        ("decimal", "12.50", "010281020d3300"),
        ("decimal", "-0.1", "01007efff4ff"),
        ("uuid", uuid, "0116774455001122338899aabbccddeeff"),
        ("timeuuid", uuid, "01167744550011223308192a3b4c5d6e7f"),
    ];
    for (name, text, expected) in scalars {
        assert_eq!(stored(&scalar(name), &scalar(name).parse(text).unwrap()), expected, "{name} {text}");
    }
    let map = CqlType::map(CqlType::Text, CqlType::Text);
    assert_eq!(stored(&map, &composite::pack_entries(&[("a", "b")])), "01016100620000");
    let fields = composite::pack_fields(&[None, Some("a")]);
    for field_count in [2, 3] {
        assert_eq!(stored(&user_type(vec![CqlType::Text; field_count]), &fields), "010102610000");
    }
}

#[test]
fn literals_are_read_and_printed() {
    let cases = [
        ("timestamp", "2011-02-03 04:05+0100", "2011-02-03T03:05:00.000Z"),
        ("timestamp", "2011-02-03T04:05:06.7Z", "2011-02-03T04:05:06.700Z"),
        ("timestamp", "2011-02-03 -08:00", "2011-02-03T08:00:00.000Z"),
        ("timestamp", "-1", "1969-12-31T23:59:59.999Z"),
        ("date", "0", "-5877641-06-23"),
        ("date", "4294967295", "+5881580-07-11"),
        ("date", "2000-02-29", "2000-02-29"),
        ("time", "8:12:54.12", "08:12:54.120000000"),
        ("duration", "-1Y14mo2w90m1µs", "-2y2mo14d1h30m1us"),
        ("duration", "P1Y2M3DT4H5M6S", "1y2mo3d4h5m6s"),
        ("duration", "P0001-02-03T04:05:06", "1y2mo3d4h5m6s"),
        ("duration", "P2W", "14d"),
        ("double", "1e7", "1.0E7"),
        ("float", "0.00012", "1.2E-4"),
        ("float", "-Infinity", "-Infinity"),
        ("decimal", "0.0500", "0.0500"),
        ("decimal", "12e3", "1.2E+4"),
        ("decimal", "0.00000001", "1E-8"),
        ("inet", "::1", "0:0:0:0:0:0:0:1"),
        ("inet", "[::ffff:1.2.3.4]", "1.2.3.4"),
        ("inet", "010.0.0.1", "10.0.0.1"),
        ("timestamp", "2020-01-01 24:00:00", "2020-01-02T00:00:00.000Z"),
        ("blob", "0XCAfe", "0xcafe"),
    ];
    for (name, text, expected) in cases {
        assert_eq!(scalar(name).to_text(&scalar(name).parse(text).unwrap()).unwrap(), expected);
    }
}

#[test]
fn bad_literals_are_refused() {
    let cases = [
        ("tinyint", "128"),
        ("ascii", "é"),
        ("blob", "0x123"),
        ("date", "2001-02-29"),
        ("date", "2001-2-3"),
        ("double", "inf"),
        ("timestamp", "2020-01-01 24:00:01"),
        ("time", "24:00:00"),
        ("timestamp", "2011-13-01"),
        ("duration", "1m1h"),
        ("duration", "2147483648d"),
        ("decimal", "NaN"),
        ("timeuuid", "00112233-4455-4677-8899-aabbccddeeff"),
    ];
    for (name, text) in cases {
        assert!(scalar(name).parse(text).is_err(), "{name} {text}");
    }
}

#[test]
fn json_keeps_every_digit_and_limits_its_depth() {
    let digits = "123456789012345678901234567890.10";
    let value = CqlType::Decimal.read_json(&Json::parse(digits).unwrap()).unwrap().unwrap();
    assert_eq!(CqlType::Decimal.to_text(&value).unwrap(), digits);
    assert!(Json::parse(&"[".repeat(100_000)).unwrap_err().0.contains("nests"));
}
