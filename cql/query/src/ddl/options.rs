//! Checks the options of `CREATE TABLE` and `ALTER TABLE`.

use std::ops::Bound::{Excluded, Included};

use firn_model::TieringOptions;
use firn_protocol::Error;
use firn_syntax::Property;

use super::atomic;
use super::compaction::{compaction, compression};
use super::properties::{Rule, boolean, check_entries, map, number, text, unknown};
use crate::Result;
use crate::schema::{OptionMap, TableOptions};
use crate::write::MAX_TTL_SECONDS;

const NAMES: [&str; 21] = [
    "additional_write_policy",
    "allow_auto_snapshot",
    "atomic",
    "bloom_filter_fp_chance",
    "caching",
    "cdc",
    "comment",
    "compaction",
    "compression",
    "crc_check_chance",
    "default_time_to_live",
    "extensions",
    "gc_grace_seconds",
    "incremental_backups",
    "max_index_interval",
    "memtable",
    "memtable_flush_period_in_ms",
    "min_index_interval",
    "read_repair",
    "speculative_retry",
    "tiering",
];

pub(super) fn apply<'a>(
    options: &mut TableOptions,
    properties: impl IntoIterator<Item = &'a Property>,
) -> Result<()> {
    for property in properties {
        match property.name.as_str() {
            "additional_write_policy" => options.additional_write_policy = retry_policy(property)?,
            "allow_auto_snapshot" => options.allow_auto_snapshot = boolean(property)?,
            "atomic" => options.atomic = Some(atomic::option(map(property)?, options.atomic.take())?),
            "bloom_filter_fp_chance" => {
                let range = (Excluded(6.71e-5), Included(1.0));
                options.bloom_filter_fp_chance = number(property, range, "above 0.0000671 and at most 1")?;
            }
            "caching" => options.caching = caching(map(property)?)?,
            "cdc" if boolean(property)? => {
                return Err(Error::config("change data capture (cdc) is not supported"));
            }
            "cdc" => options.cdc = false,
            "comment" => options.comment = text(property)?,
            "compaction" => options.compaction = compaction(map(property)?)?,
            "compression" => options.compression = compression(map(property)?)?,
            "crc_check_chance" => options.crc_check_chance = number(property, 0.0..=1.0, "from 0 to 1")?,
            "default_time_to_live" => {
                options.default_time_to_live =
                    number(property, 0..=MAX_TTL_SECONDS, "from 0 to 630720000 (20 years)")?;
            }
            "extensions" if map(property)?.is_empty() => {}
            "extensions" => return Err(Error::config("table extensions are not supported")),
            "gc_grace_seconds" => {
                options.gc_grace_seconds = number(property, 0.., "a whole number, 0 or more")?
            }
            "incremental_backups" => options.incremental_backups = boolean(property)?,
            "max_index_interval" => {
                options.max_index_interval = number(property, 1.., "a whole number, 1 or more")?
            }
            "memtable" => options.memtable = choice(property, &["default", "skiplist", "trie"])?,
            "memtable_flush_period_in_ms" => {
                options.memtable_flush_period_in_ms = number(property, 0.., "a whole number, 0 or more")?;
            }
            "min_index_interval" => {
                options.min_index_interval = number(property, 1.., "a whole number, 1 or more")?
            }
            "read_repair" => options.read_repair = choice(property, &["BLOCKING", "NONE"])?,
            "speculative_retry" => options.speculative_retry = retry_policy(property)?,
            "tiering" => options.tiering = Some(tiering(map(property)?)?),
            other => return Err(Error::syntax(unknown("table option", other, &NAMES))),
        }
    }
    if options.min_index_interval > options.max_index_interval {
        return Err(Error::config("min_index_interval cannot be above max_index_interval"));
    }
    Ok(())
}

fn choice(property: &Property, choices: &[&str]) -> Result<String> {
    let text = text(property)?;
    let found = choices.iter().find(|choice| choice.eq_ignore_ascii_case(&text));
    found.map(ToString::to_string).ok_or_else(|| Error::config(unknown(&property.name, &text, choices)))
}

fn caching(map: OptionMap) -> Result<OptionMap> {
    let counted = map.get("rows_per_partition").is_some_and(|rows| rows.parse::<i64>().is_ok());
    let all_or_none = Rule::OneOf(&["ALL", "NONE"]);
    let rows = if counted { Rule::Integer(0, i32::MAX.into()) } else { all_or_none };
    check_entries("caching", &map, &[("keys", all_or_none), ("rows_per_partition", rows)])?;
    let entry = |key: &str| match map.get(key).map_or("NONE", String::as_str) {
        "0" => (key.to_owned(), "NONE".to_owned()),
        value => (key.to_owned(), value.to_uppercase()),
    };
    Ok([entry("keys"), entry("rows_per_partition")].into())
}

/// Reads `ALWAYS`, `NEVER`, `99p`, `50ms`, or `MIN` or `MAX` of a percentile and a time.
fn retry_policy(property: &Property) -> Result<String> {
    let percentile = |text: &str| {
        let number: f64 = text.strip_suffix("PERCENTILE").or(text.strip_suffix('P'))?.parse().ok()?;
        (0.0 < number && number < 100.0).then(|| format!("{number}p"))
    };
    let time = |text: &str| {
        let number: f64 = text.strip_suffix("MS")?.parse().ok()?;
        (0.0..1e9).contains(&number).then(|| format!("{}ms", number.trunc()))
    };
    let hybrid = |text: &str| {
        let (function, arguments) = text.strip_suffix(')')?.split_once('(')?;
        let (first, second) =
            arguments.split_once(',').map(|(first, second)| (first.trim(), second.trim()))?;
        let (percentile, time) =
            percentile(first).zip(time(second)).or(percentile(second).zip(time(first)))?;
        ["MIN", "MAX"].contains(&function).then(|| format!("{function}({percentile},{time})"))
    };
    let given = text(property)?;
    let policy = match given.to_uppercase().as_str() {
        "ALWAYS" => Some("ALWAYS".into()),
        "NEVER" | "NONE" => Some("NEVER".into()),
        other => percentile(other).or_else(|| time(other)).or_else(|| hybrid(other)),
    };
    policy.ok_or_else(|| {
        Error::config(format!(
            "{} is ALWAYS, NEVER, a percentile (99p) or a time (50ms), not '{given}'",
            property.name
        ))
    })
}

fn tiering(map: OptionMap) -> Result<OptionMap> {
    let rules = [
        ("cold_after_seconds", Rule::Integer(0, u32::MAX.into())),
        ("data_chunks", Rule::Integer(1, TieringOptions::MAX_DATA_CHUNKS.into())),
        ("parity_chunks", Rule::Integer(1, TieringOptions::MAX_PARITY_CHUNKS.into())),
        ("saving_target", Rule::Any),
    ];
    check_entries("tiering", &map, &rules)?;
    match map.get("saving_target") {
        Some(target) if !target.parse().is_ok_and(|target: f64| (0.0..1.0).contains(&target)) => {
            Err(Error::config(format!(
                "'saving_target' in tiering is the share of disk to save, at least 0 and below 1 (0.6 saves 60%), not '{target}'"
            )))
        }
        _ => Ok(map),
    }
}
