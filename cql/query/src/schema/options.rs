//! The options of a table, and what of them storage acts on.

use std::collections::BTreeMap;
use std::str::FromStr;

use firn_model::{AtomicOptions, Codec, Speculation, TieringOptions};
use serde::{Deserialize, Serialize};

/// An option whose value is a map.
pub type OptionMap = BTreeMap<String, String>;

/// A table's options, as `system_schema.tables` and `DESCRIBE` show them. This is a stored format:
/// a field keeps its name and its default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TableOptions {
    pub additional_write_policy: String,
    pub allow_auto_snapshot: bool,
    /// With all three of its entries.
    pub atomic: Option<OptionMap>,
    pub bloom_filter_fp_chance: f64,
    pub caching: OptionMap,
    pub cdc: bool,
    pub comment: String,
    pub compaction: OptionMap,
    pub compression: OptionMap,
    pub crc_check_chance: f64,
    pub default_time_to_live: i32,
    pub gc_grace_seconds: i32,
    pub incremental_backups: bool,
    pub max_index_interval: i32,
    pub memtable: String,
    pub memtable_flush_period_in_ms: i32,
    pub min_index_interval: i32,
    pub read_repair: String,
    pub speculative_retry: String,
    /// `None` follows the node's `default_saving_target`; an empty map turns tiering off.
    pub tiering: Option<OptionMap>,
}

impl Default for TableOptions {
    fn default() -> Self {
        let map = |entries: &[(&str, &str)]| {
            entries.iter().map(|&(key, value)| (key.into(), value.into())).collect()
        };
        Self {
            additional_write_policy: "99p".into(),
            allow_auto_snapshot: true,
            atomic: None,
            bloom_filter_fp_chance: 0.01,
            caching: map(&[("keys", "ALL"), ("rows_per_partition", "NONE")]),
            cdc: false,
            comment: String::new(),
            compaction: map(&[
                ("class", "org.apache.cassandra.db.compaction.SizeTieredCompactionStrategy"),
                ("max_threshold", "32"),
                ("min_threshold", "4"),
            ]),
            compression: map(&[
                ("chunk_length_in_kb", "16"),
                ("class", "org.apache.cassandra.io.compress.LZ4Compressor"),
            ]),
            crc_check_chance: 1.0,
            default_time_to_live: 0,
            gc_grace_seconds: 864_000,
            incremental_backups: true,
            max_index_interval: 2048,
            memtable: "default".into(),
            memtable_flush_period_in_ms: 0,
            min_index_interval: 128,
            read_repair: "BLOCKING".into(),
            speculative_retry: "99p".into(),
            tiering: None,
        }
    }
}

fn parsed<T: FromStr>(map: &OptionMap, key: &str) -> Option<T> {
    map.get(key)?.to_ascii_lowercase().parse().ok()
}

/// Reads `ALWAYS`, `NEVER`, `99p`, `50ms`, or the last two within `MIN(,)` or `MAX(,)`.
fn speculation(policy: &str) -> Speculation {
    let number = |suffix| {
        policy.split(['(', ',', ')']).find_map(|part| part.strip_suffix(suffix)?.parse::<f64>().ok())
    };
    Speculation {
        after_micros: number("ms").map(|millis| millis as u64 * 1000).or((policy == "ALWAYS").then_some(0)),
        after_percentile: number("p"),
        takes_later: policy.starts_with("MAX"),
    }
}

impl TableOptions {
    pub(crate) fn atomic_options(&self) -> Option<AtomicOptions> {
        let atomic = self.atomic.as_ref()?;
        Some(AtomicOptions {
            trusts_clocks: atomic.get("protocol")? == "oreas",
            failures: parsed(atomic, "failures")?,
            concurrent_writes: parsed(atomic, "concurrent_writes")?,
        })
    }

    /// The options have been checked by the statement that set them.
    pub(super) fn for_storage(&self) -> firn_model::TableOptions {
        let mut storage = firn_model::TableOptions::default();
        let class = self.compression.get("class").and_then(|class| class.rsplit('.').next());
        storage.compression.set_codec(match class {
            Some("LZ4Compressor") => Codec::Lz4,
            Some("SnappyCompressor") => Codec::Snappy,
            Some("ZstdCompressor") => Codec::Zstd,
            Some("DeflateCompressor") => Codec::Deflate,
            _ => Codec::None,
        });
        storage.compression.level = parsed(&self.compression, "compression_level").unwrap_or(0);
        if let Some(kibibytes) = parsed::<u32>(&self.compression, "chunk_length_in_kb") {
            storage.compression.block_bytes = kibibytes << 10;
        }
        if let Some(mebibytes) = parsed::<u64>(&self.compaction, "sstable_size_in_mb") {
            storage.sstable_bytes = mebibytes << 20;
        }
        storage.manual_compaction = parsed(&self.compaction, "enabled") == Some(false);
        storage.no_read_repair = self.read_repair == "NONE";
        storage.speculation = speculation(&self.speculative_retry);
        storage.atomic = self.atomic_options();
        storage.gc_grace_seconds = self.gc_grace_seconds.unsigned_abs();
        storage.flush_period_ms = self.memtable_flush_period_in_ms.unsigned_abs();
        storage.bloom_filter_fp_chance = self.bloom_filter_fp_chance;
        if let Some(tiering) = &self.tiering {
            storage.tiering = TieringOptions {
                saving_target: if tiering.is_empty() { Some(0.0) } else { parsed(tiering, "saving_target") },
                data_chunks: parsed(tiering, "data_chunks"),
                parity_chunks: parsed(tiering, "parity_chunks"),
                cold_after_seconds: parsed(tiering, "cold_after_seconds"),
            };
        }
        storage
    }
}
