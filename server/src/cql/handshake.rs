//! `OPTIONS` and `STARTUP`: what the server offers, and what a client chose.

use firn_protocol::{Compression, Error, Response, Version};
use firn_query::CQL_VERSION;

#[derive(Clone, Copy, Debug)]
pub(super) struct Agreement {
    pub version: Version,
    pub compression: Option<Compression>,
    /// When the node is full, the client wants `Overloaded` and not to be kept waiting.
    pub throw_on_overload: bool,
}

pub(super) fn supported(version: Version) -> Response {
    let compression = if version >= Version::V5 { vec!["lz4"] } else { vec!["snappy", "lz4"] };
    Response::Supported(vec![
        ("PROTOCOL_VERSIONS", vec!["3/v3", "4/v4", "5/v5"]),
        ("COMPRESSION", compression),
        ("CQL_VERSION", vec![CQL_VERSION]),
    ])
}

fn find<'a>(options: &'a [(String, String)], name: &str) -> Option<&'a str> {
    options.iter().find(|option| option.0.eq_ignore_ascii_case(name)).map(|option| option.1.as_str())
}

/// The driver's name and version.
pub(super) fn driver(options: &[(String, String)]) -> [Option<String>; 2] {
    ["DRIVER_NAME", "DRIVER_VERSION"].map(|name| Some(find(options, name)?.chars().take(200).collect()))
}

/// Drivers also send other facts about themselves, which need no answer.
pub(super) fn agree(version: Version, options: &[(String, String)]) -> Result<Agreement, Error> {
    let option = |name| find(options, name);
    let cql_version = option("CQL_VERSION").ok_or_else(|| Error::protocol("STARTUP has no CQL_VERSION"))?;
    if !matches!(cql_version.split_once('.'), Some(("3" | "4", _))) {
        return Err(Error::protocol(format!(
            "CQL_VERSION {cql_version} is not supported: use {CQL_VERSION}"
        )));
    }
    let compression = match option("COMPRESSION").map(str::to_ascii_lowercase).as_deref() {
        None => None,
        Some("lz4") => Some(Compression::Lz4),
        Some("snappy") if version < Version::V5 => Some(Compression::Snappy),
        Some("snappy") => {
            return Err(Error::protocol("Protocol version 5 has no Snappy compression: use lz4"));
        }
        Some(other) => {
            return Err(Error::protocol(format!("Unknown COMPRESSION '{other}': use lz4 or snappy")));
        }
    };
    Ok(Agreement { version, compression, throw_on_overload: option("THROW_ON_OVERLOAD") == Some("1") })
}
