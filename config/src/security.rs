//! The settings of authentication and encryption.

use std::fmt;
use std::path::PathBuf;

use crate::cassandra::class;
use crate::file::Value;
use crate::value::{boolean, text};

/// Text that is never shown.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub(crate) const SHOWN: &str = "<redacted>";

    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(Self::SHOWN)
    }
}

/// TLS on one port. The files are PEM.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Encryption {
    /// Whether this node uses TLS when it dials others.
    pub is_enabled: bool,
    /// Whether connections without TLS are accepted too.
    pub is_optional: bool,
    pub keystore: PathBuf,
    pub keyfile: PathBuf,
    /// Set if the other side must show a certificate.
    pub truststore: Option<PathBuf>,
    pub require_endpoint_verification: bool,
}

/// Whether `value` names the class `on`, and not `off`.
pub(crate) fn switch(value: &Value, off: &str, on: &str) -> Result<bool, String> {
    let name = class(value).filter(|name| [off, on].contains(name));
    name.map(|name| name == on).ok_or_else(|| format!("expected {off} or {on}"))
}

pub(crate) fn secret(
    value: &Value,
    lengths: std::ops::RangeInclusive<usize>,
) -> Result<Option<Secret>, String> {
    let text = text(value)?;
    if !lengths.contains(&text.len()) {
        return Err(format!("it must have {} to {} bytes", lengths.start(), lengths.end()));
    }
    Ok(Some(Secret::new(text)))
}

pub(crate) fn client_encryption(value: &Value) -> Result<Option<Encryption>, String> {
    let options = Options::new(value, "enabled")?;
    options.read(
        options.flag("enabled")?.unwrap_or(false),
        options.flag("require_client_auth")?.unwrap_or(false),
    )
}

pub(crate) fn server_encryption(value: &Value) -> Result<Option<Encryption>, String> {
    let options = Options::new(value, "internode_encryption")?;
    let is_enabled = match options
        .given("internode_encryption")
        .map(text)
        .transpose()?
        .map(str::to_ascii_lowercase)
        .as_deref()
    {
        None | Some("none") => false,
        Some("all") => true,
        Some(other) => return Err(format!("internode_encryption is none or all, not `{other}`")),
    };
    let encryption = options.read(is_enabled, true)?;
    if encryption.is_some() && options.flag("require_client_auth")? == Some(false) {
        return Err(
            "nodes always check each other's certificates, so remove `require_client_auth: false`".into()
        );
    }
    Ok(encryption)
}

struct Options<'a> {
    value: &'a Value,
    /// The entry that turns TLS on.
    switch: &'a str,
}

impl<'a> Options<'a> {
    fn new(value: &'a Value, switch: &'a str) -> Result<Self, String> {
        matches!(value, Value::Map(_))
            .then_some(Self { value, switch })
            .ok_or(format!("expected a map with `{switch}`"))
    }

    fn given(&self, key: &str) -> Option<&'a Value> {
        self.value.get(key).filter(|value| **value != Value::Null)
    }

    fn flag(&self, key: &str) -> Result<Option<bool>, String> {
        self.given(key).map(boolean).transpose().map_err(|reason| format!("{key}: {reason}"))
    }

    fn path(&self, key: &str, meaning: &str) -> Result<PathBuf, String> {
        let value =
            self.given(key).ok_or_else(|| format!("`{key}` is missing: the PEM file with {meaning}"))?;
        text(value).map(PathBuf::from).map_err(|reason| format!("{key}: {reason}"))
    }

    fn read(&self, is_enabled: bool, checks_peers: bool) -> Result<Option<Encryption>, String> {
        let is_optional = self.flag("optional")?.unwrap_or(false);
        let Value::Map(entries) = self.value else { return Ok(None) };
        let mut known =
            vec![self.switch, "optional", "keystore", "keyfile", "truststore", "require_client_auth"];
        known.extend((self.switch != "enabled").then_some("require_endpoint_verification"));
        // While TLS is off, Cassandra's other entries mean nothing there either. A misspelt switch must not pass.
        let is_off = !is_enabled && !is_optional;
        let is_idle =
            |key: &str| is_off && self.given(self.switch).is_some() || self.flag(key) == Ok(Some(false));
        if let Some(key) = entries
            .keys()
            .find(|key| !known.contains(&key.as_str()) && self.given(key).is_some() && !is_idle(key))
        {
            return Err(format!("Firn cannot honour `{key}`; it takes {}", known.join(", ")));
        } else if is_off {
            return Ok(None);
        }
        let keystore = self.path("keystore", "this node's certificate")?;
        Ok(Some(Encryption {
            is_enabled,
            is_optional,
            keyfile: self
                .given("keyfile")
                .map_or(Ok(keystore.clone()), |_| self.path("keyfile", "its key"))?,
            keystore,
            truststore: checks_peers
                .then(|| self.path("truststore", "the authorities to trust"))
                .transpose()?,
            require_endpoint_verification: self.flag("require_endpoint_verification")?.unwrap_or(false),
        }))
    }
}
