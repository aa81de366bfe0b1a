//! Warns of certificates that have expired, or soon will.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use firn_config::Settings;
use firn_io::{Clock, certificate_expiry};

const DAY_SECONDS: i64 = 86_400;
const NOTICE_SECONDS: i64 = 30 * DAY_SECONDS;
const REMINDER_PERIOD: Duration = Duration::from_secs(12 * 3600);

/// The files that the node read at its start. A file that is renewed counts from the next start on.
pub struct Certificates {
    /// When the first certificate of each expires, in seconds since the Unix epoch.
    pub expiries: BTreeMap<PathBuf, i64>,
    clock: Arc<dyn Clock>,
}

impl Certificates {
    pub fn read(settings: &Settings, clock: &Arc<dyn Clock>) -> Arc<Self> {
        let ports = settings.client_encryption_options.iter().chain(&settings.server_encryption_options);
        let files = ports.flat_map(|port| [&port.keystore].into_iter().chain(&port.truststore));
        let expiry = |file: &PathBuf| {
            let expiry = certificate_expiry(file);
            let expiry = expiry
                .inspect_err(|reason| tracing::warn!("cannot tell when a certificate expires: {reason}"));
            Some((file.clone(), expiry.ok()?))
        };
        Arc::new(Self { expiries: files.filter_map(expiry).collect(), clock: clock.clone() })
    }

    pub fn warnings(&self) -> Vec<String> {
        let warning = |(file, expiry): (&PathBuf, &i64)| {
            let when = match expiry - self.clock.now_seconds() {
                ..=0 => "has expired".into(),
                1..DAY_SECONDS => "expires within a day".into(),
                left @ DAY_SECONDS..NOTICE_SECONDS => {
                    format!("expires within {} days", left / DAY_SECONDS + 1)
                }
                _ => return None,
            };
            Some(format!("a certificate in {} {when}; renew it, and restart the node", file.display()))
        };
        self.expiries.iter().filter_map(warning).collect()
    }

    pub async fn keep_warning(self: Arc<Self>) {
        loop {
            tokio::time::sleep(REMINDER_PERIOD).await;
            self.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        }
    }
}
