//! The table of setting names, each with the reader that stores its value.

use crate::file::Value;
use crate::security::{self, secret, switch};
use crate::settings::{CommitlogSync, LogFormat, ParityUpdates, Settings};
use crate::show::Show;
use crate::value::{self, address, duration, integer, port, size, text};

pub struct Key {
    pub name: &'static str,
    pub set: fn(&mut Settings, &Value) -> Result<(), String>,
    pub show: fn(&Settings) -> Option<String>,
}

/// Their text is taken as it is, and never as YAML.
pub const SECRETS: [&str; 2] = ["superuser_password", "admin_token"];

/// No size setting is useful above 1 TiB.
const MOST_MIB: u64 = 1 << 20;

macro_rules! keys {
    ($settings:ident, $value:ident; $($key:ident = $read:expr,)*) => {
        &[$(Key {
            name: stringify!($key),
            set: |$settings, $value| {
                $settings.$key = $read;
                Ok(())
            },
            show: |settings| settings.$key.show(),
        }),*]
    };
}

/// Applied in this order, so `seeds` sees `storage_port`.
pub const KEYS: &[Key] = keys! { settings, value;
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
    accept_rollback = value::boolean(value)?,
    hold_formats = value::boolean(value)?,
    max_clock_skew = duration(value)?,
    admin_address = Some(address(value)?),
    authenticator = switch(value, "AllowAllAuthenticator", "PasswordAuthenticator")?,
    authorizer = switch(value, "AllowAllAuthorizer", "CassandraAuthorizer")?,
    superuser_name = text(value)?.into(),
    superuser_password = secret(value, 1..=72)?,
    admin_token = secret(value, 1..=1024)?,
    client_encryption_options = security::client_encryption(value)?,
    server_encryption_options = security::server_encryption(value)?,
    allow_unauthenticated_internode = value::boolean(value)?,
    native_transport_max_frame_size = size(value, 1..=256)?,
    native_transport_max_concurrent_connections = value::count_or_unlimited(value)?,
    native_transport_max_request_data_in_flight = size(value, 1..=MOST_MIB)?,
    native_transport_partial_frame_timeout = duration(value)?,
    max_mutation_size = size(value, 0..=256)?,
    tombstone_warn_threshold = value::count_or_unlimited(value)?,
    tombstone_failure_threshold = value::count_or_unlimited(value)?,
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
    min_free_space_per_drive = size(value, 0..=MOST_MIB)?,
    auto_snapshot = value::boolean(value)?,
    auto_snapshot_ttl = value::duration_or_none(value)?,
    snapshot_store_options = value::options(value)?,
    log_format = log_format(value)?,
    slow_query_log_timeout = value::duration_or_none(value)?,
    default_saving_target = Some(value::share(value)?),
    cold_store = Some(value::store_url(text(value)?)?),
    cold_store_options = value::options(value)?,
    cold_cache_size = size(value, 0..=MOST_MIB)?,
    cold_delete_after = value::duration_or_none(value)?.unwrap_or_default(),
    tiering_interval = duration(value)?,
    parity_updates = parity_updates(value)?,
};

pub fn is_known(key: &str) -> bool {
    KEYS.iter().any(|known| known.name == key)
}

fn commitlog_sync(value: &Value) -> Result<CommitlogSync, String> {
    match text(value)?.to_ascii_lowercase().as_str() {
        "periodic" => Ok(CommitlogSync::Periodic),
        "group" => Ok(CommitlogSync::Group),
        "batch" => Ok(CommitlogSync::Batch),
        other => Err(format!("expected periodic, group or batch, not `{other}`")),
    }
}

fn log_format(value: &Value) -> Result<LogFormat, String> {
    match text(value)?.to_ascii_lowercase().as_str() {
        "text" => Ok(LogFormat::Text),
        "json" => Ok(LogFormat::Json),
        other => Err(format!("expected text or json, not `{other}`")),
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
