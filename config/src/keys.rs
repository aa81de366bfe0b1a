//! The table of setting names, each with the reader that stores its value.

use crate::file::Value;
use crate::settings::{CommitlogSync, ParityUpdates, Settings};
use crate::value::{self, address, duration, integer, port, size, text};

pub type Setter = fn(&mut Settings, &Value) -> Result<(), String>;

/// No size setting is useful above 1 TiB.
const MOST_MIB: u64 = 1 << 20;

macro_rules! keys {
    ($settings:ident, $value:ident; $($key:ident = $read:expr,)*) => {
        &[$((stringify!($key), |$settings, $value| {
            $settings.$key = $read;
            Ok(())
        })),*]
    };
}

/// Applied in this order, so `seeds` sees `storage_port`.
pub const KEYS: &[(&str, Setter)] = keys! { settings, value;
    cluster_name = text(value)?.into(),
    datacenter = text(value)?.into(),
    rack = text(value)?.into(),
    num_tokens = integer(value, 1..=1536)?,
    data_dir = text(value)?.into(),
    listen_address = address(value)?,
    broadcast_address = Some(address(value)?),
    rpc_address = Some(address(value)?),
    broadcast_rpc_address = Some(address(value)?),
    storage_port = port(value)?,
    native_transport_port = port(value)?,
    admin_port = port(value)?,
    seeds = value::seeds(value, settings.storage_port)?,
    replace_address = Some(value::node(text(value)?, settings.storage_port)?),
    native_transport_max_frame_size = size(value, 1..=256)?,
    stream_throughput_outbound = value::rate(value)?,
    batch_size_warn_threshold = size(value, 0..=2047)?,
    batch_size_fail_threshold = size(value, 0..=2047)?,
    read_request_timeout = duration(value)?,
    range_request_timeout = duration(value)?,
    write_request_timeout = duration(value)?,
    counter_write_request_timeout = duration(value)?,
    cas_contention_timeout = duration(value)?,
    truncate_request_timeout = duration(value)?,
    request_timeout = duration(value)?,
    hinted_handoff_enabled = value::boolean(value)?,
    max_hint_window = duration(value)?,
    max_hints_size_per_host = size(value, 0..=MOST_MIB)?,
    hinted_handoff_throttle = size(value, 0..=MOST_MIB)?,
    background_repair_enabled = value::boolean(value)?,
    repair_interval = duration(value)?,
    commitlog_sync = commitlog_sync(value)?,
    commitlog_sync_period = duration(value)?,
    commitlog_sync_group_window = duration(value)?,
    commitlog_segment_size = size(value, 1..=2047)?,
    commitlog_total_space = size(value, 1..=MOST_MIB)?,
    memtable_heap_space = size(value, 1..=MOST_MIB)?,
    file_cache_size = size(value, 0..=MOST_MIB)?,
    default_saving_target = Some(value::share(value)?),
    cold_store = Some(value::cold_store(value)?),
    cold_store_options = value::options(value)?,
    cold_cache_size = size(value, 0..=MOST_MIB)?,
    tiering_interval = duration(value)?,
    parity_updates = parity_updates(value)?,
};

pub fn is_known(key: &str) -> bool {
    KEYS.iter().any(|(name, _)| *name == key)
}

fn commitlog_sync(value: &Value) -> Result<CommitlogSync, String> {
    match text(value)?.to_ascii_lowercase().as_str() {
        "periodic" => Ok(CommitlogSync::Periodic),
        "group" => Ok(CommitlogSync::Group),
        "batch" => Ok(CommitlogSync::Batch),
        other => Err(format!("expected periodic, group or batch, not `{other}`")),
    }
}

fn parity_updates(value: &Value) -> Result<ParityUpdates, String> {
    match text(value)?.to_ascii_lowercase().as_str() {
        "auto" => Ok(ParityUpdates::Auto),
        "in_place" => Ok(ParityUpdates::InPlace),
        "full_stripe" => Ok(ParityUpdates::FullStripe),
        "logged" => Ok(ParityUpdates::Logged),
        other => Err(format!("expected auto, in_place, full_stripe or logged, not `{other}`")),
    }
}
