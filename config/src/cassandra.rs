//! What it takes to load a real `cassandra.yaml`: older spellings of our settings, keys without a meaning
//! here, and keys that ask for something which it would be unsafe to skip.

use crate::file::Value;
use crate::value::{integer, text};

/// The names of Cassandra's settings up to 5.0, separated by white space.
const NAMES: &str = include_str!("cassandra_keys.txt");

pub fn keys() -> impl Iterator<Item = &'static str> {
    NAMES.split_ascii_whitespace()
}

/// Rewrites a key that Cassandra spells differently as our key and value.
pub fn translate(key: &str, value: &Value) -> Result<Option<(String, Value)>, String> {
    let whole = || integer::<u64>(value, 0..=u32::MAX.into());
    if key == "seed_provider" {
        return Ok(Some(("seeds".into(), provided_seeds(value)?.clone())));
    }
    if key == "stream_throughput_outbound_megabits_per_sec" {
        let rate = Value::Text(format!("{}B/s", whole()? * 125_000));
        return Ok(Some(("stream_throughput_outbound".into(), rate)));
    }
    for (suffix, unit) in [("_in_ms", "ms"), ("_in_kb", "KiB"), ("_in_mb", "MiB")] {
        if let Some(name) = key.strip_suffix(suffix).filter(|name| crate::keys::is_known(name)) {
            return Ok(Some((name.into(), Value::Text(format!("{}{unit}", whole()?)))));
        }
    }
    Ok(None)
}

fn provided_seeds(value: &Value) -> Result<&Value, String> {
    if class(value) != Some("SimpleSeedProvider") {
        return Err("only SimpleSeedProvider is supported; list the addresses under `seeds`".into());
    }
    let seeds = first(value).get("parameters").and_then(|parameters| first(parameters).get("seeds"));
    seeds.ok_or_else(|| "its parameters name no seeds".into())
}

/// Refuses a value that promises security or placement which this version cannot give.
pub fn check_safe_to_skip(key: &str, value: &Value) -> Result<(), String> {
    let only = |allowed: &str| match class(value) {
        Some(name) if name == allowed => Ok(()),
        _ => Err(format!(
            "this version supports only {allowed}, and will not start with less than you asked for"
        )),
    };
    let switched_off = |field: &str, off: &[&str]| {
        if !matches!(value, Value::Map(_)) {
            return Err(format!("expected a map with `{field}`"));
        }
        match value.get(field).map(text) {
            None => Ok(()),
            Some(Ok(given)) if off.iter().any(|off| off.eq_ignore_ascii_case(given)) => Ok(()),
            Some(_) => Err(format!(
                "this version supports only `{field}: {}`, and will not start with less than you asked for",
                off[0]
            )),
        }
    };
    match key {
        "role_manager" => only("CassandraRoleManager"),
        "network_authorizer" => only("AllowAllNetworkAuthorizer"),
        "cidr_authorizer" => only("AllowAllCIDRAuthorizer"),
        "internode_authenticator" => only("AllowAllInternodeAuthenticator"),
        "partitioner" => only("Murmur3Partitioner"),
        "transparent_data_encryption_options" | "audit_logging_options" => {
            switched_off("enabled", &["false", "no", "off"])
        }
        _ => Ok(()),
    }
}

/// The class without its package, whether written as a name or as a map with `class_name`.
pub fn class(value: &Value) -> Option<&str> {
    let value = first(value);
    text(value.get("class_name").unwrap_or(value)).ok()?.rsplit('.').next()
}

/// Cassandra wraps many single maps in a list.
fn first(value: &Value) -> &Value {
    match value {
        Value::List(items) => items.first().unwrap_or(value),
        _ => value,
    }
}
