//! The `compaction` and `compression` options.
//!
//! Firn has one compaction strategy. It checks and keeps the options of Cassandra's, so that an
//! existing schema loads unchanged, and acts on `sstable_size_in_mb` and `enabled`.

use firn_protocol::Error;

use super::properties::{Rule, check_entries, class};
use crate::Result;
use crate::schema::OptionMap;

const INT: i64 = i32::MAX as i64;

const EVERY_STRATEGY: &[(&str, Rule)] = &[
    ("class", Rule::Any),
    ("enabled", Rule::Boolean),
    ("log_all", Rule::Boolean),
    ("max_threshold", Rule::Integer(2, INT)),
    ("min_threshold", Rule::Integer(2, INT)),
    ("only_purge_repaired_tombstones", Rule::Boolean),
    ("provide_overlapping_tombstones", Rule::OneOf(&["NONE", "ROW", "CELL"])),
    ("sstable_size_in_mb", Rule::Integer(1, INT)),
    ("tombstone_compaction_interval", Rule::Integer(0, i64::MAX)),
    ("tombstone_threshold", Rule::Number(0.0, 1e9)),
    ("unchecked_tombstone_compaction", Rule::Boolean),
];
const SIZE_TIERED: &[(&str, Rule)] = &[
    ("bucket_high", Rule::Number(0.0, 1e9)),
    ("bucket_low", Rule::Number(0.0, 1e9)),
    ("min_sstable_size", Rule::Integer(0, i64::MAX)),
];
const LEVELED: &[(&str, Rule)] =
    &[("fanout_size", Rule::Integer(1, INT)), ("single_sstable_uplevel", Rule::Boolean)];
const TIME_WINDOW: &[(&str, Rule)] = &[
    ("compaction_window_size", Rule::Integer(1, INT)),
    ("compaction_window_unit", Rule::OneOf(&["MINUTES", "HOURS", "DAYS"])),
    ("expired_sstable_check_frequency_seconds", Rule::Integer(0, i64::MAX)),
    ("timestamp_resolution", Rule::OneOf(&["SECONDS", "MILLISECONDS", "MICROSECONDS", "NANOSECONDS"])),
    ("unsafe_aggressive_sstable_expiration", Rule::Boolean),
];
const UNIFIED: &[(&str, Rule)] = &[
    ("base_shard_count", Rule::Integer(1, INT)),
    ("expired_sstable_check_frequency_seconds", Rule::Integer(1, i64::MAX)),
    ("flush_size_override", Rule::Any),
    ("max_sstables_to_compact", Rule::Integer(0, INT)),
    ("min_sstable_size", Rule::Any),
    ("overlap_inclusion_method", Rule::OneOf(&["NONE", "SINGLE", "TRANSITIVE"])),
    ("scaling_parameters", Rule::Any),
    ("sstable_growth", Rule::Any),
    ("target_sstable_size", Rule::Any),
    ("unsafe_aggressive_sstable_expiration", Rule::Boolean),
];

/// Checks the option, and fills it in as Cassandra shows it.
pub(super) fn compaction(mut map: OptionMap) -> Result<OptionMap> {
    let strategies = [
        "SizeTieredCompactionStrategy",
        "LeveledCompactionStrategy",
        "TimeWindowCompactionStrategy",
        "UnifiedCompactionStrategy",
    ];
    let strategy = class("compaction", &mut map, "org.apache.cassandra.db.compaction.", &strategies)?;
    let rules = match strategy {
        "SizeTieredCompactionStrategy" => [EVERY_STRATEGY, SIZE_TIERED].concat(),
        "LeveledCompactionStrategy" => [EVERY_STRATEGY, SIZE_TIERED, LEVELED].concat(),
        "TimeWindowCompactionStrategy" => [EVERY_STRATEGY, SIZE_TIERED, TIME_WINDOW].concat(),
        _ => [EVERY_STRATEGY, UNIFIED].concat(),
    };
    check_entries("compaction", &map, &rules)?;
    if strategy != "UnifiedCompactionStrategy" {
        map.entry("min_threshold".into()).or_insert_with(|| "4".into());
        map.entry("max_threshold".into()).or_insert_with(|| "32".into());
    }
    let number =
        |key: &str, default: f64| map.get(key).and_then(|value| value.parse().ok()).unwrap_or(default);
    if number("min_threshold", 4.0) > number("max_threshold", 32.0) {
        return Err(Error::config("'min_threshold' in compaction cannot be above 'max_threshold'"));
    }
    if number("bucket_low", 0.5) >= number("bucket_high", 1.5) {
        return Err(Error::config("'bucket_low' in compaction must be below 'bucket_high'"));
    }
    Ok(map)
}

/// Checks the option, and fills it in as Cassandra shows it.
pub(super) fn compression(mut map: OptionMap) -> Result<OptionMap> {
    let mut rules = vec![
        ("chunk_length_in_kb", Rule::Integer(1, 1 << 16)),
        ("class", Rule::Any),
        ("enabled", Rule::Boolean),
        ("min_compress_ratio", Rule::Number(0.0, 1e9)),
    ];
    if map.is_empty() || map.get("enabled").is_some_and(|enabled| enabled.eq_ignore_ascii_case("false")) {
        if map.len() > 1 {
            return Err(Error::config("compression that is not enabled takes no other options"));
        }
        return Ok([("enabled".into(), "false".into())].into());
    }
    let compressors =
        ["LZ4Compressor", "SnappyCompressor", "ZstdCompressor", "DeflateCompressor", "NoopCompressor"];
    match class("compression", &mut map, "org.apache.cassandra.io.compress.", &compressors)? {
        "ZstdCompressor" => rules.push(("compression_level", Rule::Integer(-131_072, 22))),
        "LZ4Compressor" => rules.extend([
            ("lz4_compressor_type", Rule::OneOf(&["fast", "high"])),
            ("lz4_high_compressor_level", Rule::Integer(1, 17)),
        ]),
        _ => {}
    }
    check_entries("compression", &map, &rules)?;
    map.remove("enabled");
    let length = map.entry("chunk_length_in_kb".into()).or_insert_with(|| "16".into());
    if !length.parse().is_ok_and(u32::is_power_of_two) {
        return Err(Error::config(format!(
            "'chunk_length_in_kb' in compression must be a power of 2, not {length}"
        )));
    }
    match map.remove("min_compress_ratio").and_then(|ratio| ratio.parse::<f64>().ok()) {
        None | Some(0.0) => {}
        Some(..1.0) => {
            return Err(Error::config("'min_compress_ratio' in compression must be 0, or at least 1"));
        }
        Some(ratio) => map.extend([("min_compress_ratio".into(), format!("{ratio:?}"))]),
    }
    Ok(map)
}
