//! Turns one YAML value, or the text of a flag or variable, into a setting's type.
//!
//! Every reader goes through the value's text, so `9042` and `"9042"` mean the same.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::file::Value;

pub const MICROSECONDS: &[(&str, u64)] = &[
    ("us", 1),
    ("µs", 1),
    ("ms", 1_000),
    ("s", 1_000_000),
    ("m", 60_000_000),
    ("h", 3_600_000_000),
    ("d", 86_400_000_000),
];
pub const BYTES: &[(&str, u64)] =
    &[("B", 1), ("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30), ("TiB", 1 << 40)];
const BYTES_PER_SECOND: &[(&str, u64)] =
    &[("B/s", 1), ("KiB/s", 1 << 10), ("MiB/s", 1 << 20), ("GiB/s", 1 << 30)];
const LONGEST_DURATION: Duration = Duration::from_secs(365 * 86_400);

pub fn text(value: &Value) -> Result<&str, String> {
    match value {
        Value::Text(text) if !text.trim().is_empty() => Ok(text.trim()),
        Value::Text(_) | Value::Null => Err("the value is empty".into()),
        Value::List(_) | Value::Map(_) => Err("expected one value, not a list or a map".into()),
    }
}

pub fn integer<T: TryFrom<u64>>(value: &Value, range: RangeInclusive<u64>) -> Result<T, String> {
    let text = text(value)?;
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.and_then(|number| T::try_from(number).ok()).ok_or_else(|| {
        format!("expected a whole number from {} to {}, not `{text}`", range.start(), range.end())
    })
}

pub fn boolean(value: &Value) -> Result<bool, String> {
    match text(value)?.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        other => Err(format!("expected true or false, not `{other}`")),
    }
}

pub fn port(value: &Value) -> Result<u16, String> {
    integer(value, 1..=65_535)
}

/// A share from 0 up to, but not including, 1.
pub fn share(value: &Value) -> Result<f64, String> {
    let text = text(value)?;
    let share = text.parse().ok().filter(|share| (0.0..1.0).contains(share));
    share.ok_or_else(|| format!("expected a number of at least 0 and below 1, such as 0.6, not `{text}`"))
}

pub fn duration(value: &Value) -> Result<Duration, String> {
    let duration = Duration::from_micros(quantity(text(value)?, MICROSECONDS, "2000ms")?);
    if duration.is_zero() || duration > LONGEST_DURATION {
        return Err("the duration must be above zero and at most 365d".into());
    }
    Ok(duration)
}

/// Zero is none.
pub fn duration_or_none(value: &Value) -> Result<Option<Duration>, String> {
    if quantity(text(value)?, MICROSECONDS, "500ms")? == 0 { Ok(None) } else { duration(value).map(Some) }
}

/// As in Cassandra, -1 is no limit.
pub fn count_or_unlimited(value: &Value) -> Result<u32, String> {
    if text(value)? == "-1" { Ok(u32::MAX) } else { integer(value, 1..=u32::MAX.into()) }
}

pub fn size(value: &Value, mebibytes: RangeInclusive<u64>) -> Result<u64, String> {
    let bytes = quantity(text(value)?, BYTES, "128MiB")?;
    if !(mebibytes.start() << 20..=mebibytes.end() << 20).contains(&bytes) {
        return Err(format!("the size must be from {}MiB to {}MiB", mebibytes.start(), mebibytes.end()));
    }
    Ok(bytes)
}

pub fn rate(value: &Value) -> Result<u64, String> {
    quantity(text(value)?, BYTES_PER_SECOND, "24MiB/s")
}

/// A whole number and one of `units`. Zero needs no unit.
fn quantity(text: &str, units: &[(&str, u64)], example: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let scale = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()));
    match (digits.parse::<u64>(), scale) {
        (Ok(0), None) if unit.is_empty() => Ok(0),
        (Ok(number), Some((_, scale))) => {
            number.checked_mul(*scale).ok_or_else(|| format!("`{text}` is too large"))
        }
        _ => {
            let names: Vec<_> = units.iter().map(|(name, _)| *name).collect();
            let names = names.join(", ");
            Err(format!("expected a whole number with a unit ({names}), such as {example}, not `{text}`"))
        }
    }
}

pub fn address(value: &Value) -> Result<IpAddr, String> {
    let host = text(value)?;
    if host.parse::<SocketAddr>().is_ok() {
        return Err(format!(
            "`{host}` has a port; give the address alone, and ports as storage_port, \
             native_transport_port and admin_port"
        ));
    }
    resolve(host)
}

/// Resolves a name, preferring IPv4 as Cassandra does.
fn resolve(host: &str) -> Result<IpAddr, String> {
    if let Ok(address) = host.trim_start_matches('[').trim_end_matches(']').parse() {
        return Ok(address);
    }
    let found = (host, 0).to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.map(|found| found.ip()).ok_or_else(|| format!("`{host}` is not an IP address or a known host name"))
}

/// A list, or text with commas, of `host` or `host:port`.
pub fn seeds(value: &Value, default_port: u16) -> Result<Vec<SocketAddr>, String> {
    let items = match value {
        Value::List(items) => items.as_slice(),
        other => std::slice::from_ref(other),
    };
    let mut seeds = Vec::new();
    for item in items {
        for seed in text(item)?.split(',').map(str::trim).filter(|seed| !seed.is_empty()) {
            seeds.push(node(seed, default_port)?);
        }
    }
    Ok(seeds)
}

/// `host` or `host:port`.
pub fn node(text: &str, default_port: u16) -> Result<SocketAddr, String> {
    Ok(match text.rsplit_once(':') {
        Some((host, number)) if !host.contains(':') || host.ends_with(']') => {
            (resolve(host)?, port(&Value::Text(number.into()))?).into()
        }
        _ => (resolve(text)?, default_port).into(),
    })
}

/// Checks the URL of a folder or a bucket.
pub fn store_url(url: &str) -> Result<String, String> {
    match url.split_once("://") {
        Some(("file", path)) if path.starts_with('/') => Ok(url.into()),
        _ if url.contains(['@', '?']) => {
            Err("the URL must hold no credentials or options; give them as a map".into())
        }
        Some(("s3" | "gs" | "azblob" | "oss", bucket)) if bucket.starts_with(char::is_alphanumeric) => {
            Ok(url.into())
        }
        _ => Err(format!(
            "expected file:///absolute/path or s3://bucket/prefix (also gs, azblob, oss), not `{url}`"
        )),
    }
}

pub fn options(value: &Value) -> Result<BTreeMap<String, String>, String> {
    let Value::Map(entries) = value else {
        return Err("expected a map, such as {region: eu-west-1}".into());
    };
    let entry = |(key, value): (&String, &Value)| match text(value) {
        Ok(text) => Ok((key.clone(), text.to_owned())),
        Err(reason) => Err(format!("{key}: {reason}")),
    };
    entries.iter().map(entry).collect()
}
