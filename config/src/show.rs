//! Settings as text, for `system_views.settings`. No secret is shown.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use crate::value::{BYTES, MICROSECONDS};
use crate::{CommitlogSync, Encryption, LogFormat, ParityUpdates, Secret};

/// The options of an object store whose values are known to be no secret.
const PUBLIC_OPTIONS: [&str; 3] = ["region", "default_storage_class", "server_side_encryption"];

pub trait Show {
    fn show(&self) -> Option<String>;
}

macro_rules! show {
    ($($kind:ty),*: |$value:ident| $text:expr) => {$(
        impl Show for $kind {
            fn show(&self) -> Option<String> {
                let $value = self;
                Some($text)
            }
        }
    )*};
}

show!(String, bool, u16, u32, f64, IpAddr, SocketAddr: |value| value.to_string());
show!(PathBuf: |path| path.display().to_string());
show!(u64: |bytes| with_unit(*bytes, BYTES));
show!(Duration: |duration| with_unit(duration.as_micros() as u64, MICROSECONDS));
show!(Secret: |secret| format!("{secret:?}"));
show!(Vec<SocketAddr>: |nodes| Vec::from_iter(nodes.iter().map(ToString::to_string)).join(","));
show!(CommitlogSync, LogFormat: |choice| format!("{choice:?}").to_lowercase());
show!(ParityUpdates: |choice| format!("{choice:?}").replace("In", "in_").replace("Full", "full_").to_lowercase());
show!(Encryption: |it| format!(
    "{{enabled: {}, optional: {}, require_client_auth: {}, keystore: {}}}",
    it.is_enabled, it.is_optional, it.truststore.is_some(), it.keystore.display()
));
show!(BTreeMap<String, String>: |options| {
    let entry = |(key, value): (&String, &String)| {
        format!("{key}: {}", if PUBLIC_OPTIONS.contains(&key.as_str()) { value } else { Secret::SHOWN })
    };
    format!("{{{}}}", Vec::from_iter(options.iter().map(entry)).join(", "))
});

impl<T: Show> Show for Option<T> {
    fn show(&self) -> Option<String> {
        self.as_ref()?.show()
    }
}

fn with_unit(amount: u64, units: &[(&str, u64)]) -> String {
    let whole = units.iter().rfind(|(_, scale)| amount >= *scale && amount.is_multiple_of(*scale));
    let (unit, scale) = whole.unwrap_or(&units[0]);
    format!("{}{unit}", amount / scale)
}
