//! A bucket of an object store, through OpenDAL.

use std::collections::BTreeMap;
use std::error::Error as _;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{TryFutureExt, TryStreamExt};
use opendal::layers::{RetryEvent, RetryLayer, TimeoutLayer};
use opendal::{Configurator, ErrorKind, HttpTransporter, Operator, Writer};
use opendal_http_transport_reqwest::ReqwestTransport;

use super::secrets::Secrets;
use super::{Answer, Backend, Upload};
use crate::cold::StoreError;

/// For a request that moves no data.
const TIMEOUT: Duration = Duration::from_secs(20);
/// For one part of an upload, and for the next bytes of a download. No timeout covers a whole object.
const PART_TIMEOUT: Duration = Duration::from_secs(120);
const PART_BYTES: u64 = 8 << 20;
/// S3 takes 10,000 parts at most, so those of a huge object are larger.
const MAX_PARTS: u64 = 9_000;
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(100);
const RETRIES: usize = 4;

pub struct Bucket {
    operator: Operator,
    secrets: Arc<Secrets>,
}

impl Bucket {
    /// `place` is a bucket's name, which the service calls `bucket_key`, and perhaps a prefix.
    pub fn open<C: Configurator + Default>(
        bucket_key: &str,
        place: &str,
        mut options: BTreeMap<String, String>,
    ) -> Result<Self, String> {
        // OpenDAL would skip an option that it does not know.
        let known = serde_json::to_value(C::default()).unwrap_or_default();
        let known = known.as_object().into_iter().flat_map(|fields| fields.keys().map(String::as_str));
        let known: Vec<_> = known.filter(|key| ![bucket_key, "root"].contains(key)).collect();
        if let Some(unknown) = options.keys().find(|key| !known.contains(&key.as_str())) {
            return Err(format!(
                "unknown key {unknown} in its options; the choices are {}",
                known.join(", ")
            ));
        }
        let secrets = Arc::new(Secrets::of(&options));
        install_http_client(options.get("endpoint").is_some_and(|endpoint| endpoint.starts_with("http://")))?;

        let (name, prefix) = place.split_once('/').unwrap_or((place, ""));
        options.extend([(bucket_key.into(), name.into()), ("root".into(), format!("/{prefix}"))]);
        let operator = C::from_iter(options).and_then(Operator::from_config);
        // OpenDAL's own notice of a retry would log the request's URL, which may be signed.
        let hidden = secrets.clone();
        let notice = move |retry: RetryEvent<'_>| {
            tracing::debug!("a request to the store will be tried again: {}", describe(retry.err, &hidden));
        };
        let retries = RetryLayer::new().with_min_delay(FIRST_RETRY_DELAY).with_max_times(RETRIES);
        let operator = operator
            .map_err(|error| describe(&error, &secrets))?
            .layer(TimeoutLayer::new().with_timeout(TIMEOUT).with_io_timeout(PART_TIMEOUT))
            .layer(retries.with_notify(notice));
        Ok(Self { operator, secrets })
    }

    /// For a server without conditional writes. A rival can slip in between the look and the write, and one of
    /// the two finds the other's record at its next check.
    async fn create_after_a_look(&self, path: &str, contents: Bytes) -> opendal::Result<bool> {
        if self.operator.exists(path).await? {
            return Ok(false);
        }
        self.operator.write(path, contents).await.map(|_| true)
    }
}

impl Backend for Bucket {
    fn read<'a>(&'a self, path: &'a str, bytes: Option<Range<u64>>) -> Answer<'a, Bytes> {
        Box::pin(async move {
            let sorted = |error| sort(error, path, &self.secrets);
            let Some(bytes) = bytes else {
                return Ok(self.operator.read(path).await.map_err(sorted)?.to_bytes());
            };
            match self.operator.read_with(path).range(bytes.clone()).await {
                Ok(read) if read.len() as u64 == bytes.end - bytes.start => Ok(read.to_bytes()),
                Ok(_) => Err(StoreError::Damaged(path.into())),
                // A short answer comes from a short object, or from a connection that broke.
                Err(error) if error.message().contains("too little data") => {
                    let is_short = self.length(path).await? < bytes.end;
                    Err(if is_short { StoreError::Damaged(path.into()) } else { sorted(error) })
                }
                Err(error) => Err(sorted(error)),
            }
        })
    }

    fn length<'a>(&'a self, path: &'a str) -> Answer<'a, u64> {
        let length = self.operator.stat(path).map_ok(|found| found.content_length());
        Box::pin(length.map_err(|error| sort(error, path, &self.secrets)))
    }

    fn list<'a>(&'a self, directory: &'a str) -> Answer<'a, Vec<String>> {
        let names = async move {
            let directory = format!("{directory}/");
            let mut entries = self.operator.lister(&directory).await?;
            let mut names = Vec::new();
            while let Some(entry) = entries.try_next().await? {
                if entry.path() != directory {
                    names.push(entry.name().trim_end_matches('/').to_owned());
                }
            }
            Ok(names)
        };
        Box::pin(names.map_err(|error| trouble(&error, &self.secrets)))
    }

    fn upload<'a>(&'a self, path: &'a str, length: u64) -> Answer<'a, Box<dyn Upload>> {
        Box::pin(async move {
            let part_bytes = PART_BYTES.max(length / MAX_PARTS) as usize;
            let writer = self.operator.writer_with(path).chunk(part_bytes).await;
            let writer = writer.map_err(|error| trouble(&error, &self.secrets))?;
            Ok(Box::new(Parts { writer, secrets: self.secrets.clone() }) as _)
        })
    }

    fn create<'a>(&'a self, path: &'a str, contents: Bytes) -> Answer<'a, bool> {
        let create = async move {
            match self.operator.write_with(path, contents.clone()).if_not_exists(true).await {
                Ok(_) => Ok(true),
                Err(error) if matches!(error.kind(), ErrorKind::ConditionNotMatch | ErrorKind::Conflict) => {
                    Ok(false)
                }
                Err(error)
                    if error.kind() == ErrorKind::Unsupported
                        || error.message().contains("NotImplemented") =>
                {
                    self.create_after_a_look(path, contents).await
                }
                Err(error) => Err(error),
            }
        };
        Box::pin(create.map_err(|error| trouble(&error, &self.secrets)))
    }

    fn delete<'a>(&'a self, path: &'a str) -> Answer<'a, ()> {
        Box::pin(self.operator.delete(path).map_err(|error| trouble(&error, &self.secrets)))
    }
}

struct Parts {
    writer: Writer,
    secrets: Arc<Secrets>,
}

impl Upload for Parts {
    fn append(&mut self, bytes: Bytes) -> Answer<'_, ()> {
        Box::pin(self.writer.write(bytes).map_err(|error| trouble(&error, &self.secrets)))
    }

    fn finish(&mut self) -> Answer<'_, ()> {
        Box::pin(self.writer.close().map_ok(drop).map_err(|error| trouble(&error, &self.secrets)))
    }

    fn abort(&mut self) -> Answer<'_, ()> {
        Box::pin(self.writer.abort().map_err(|error| trouble(&error, &self.secrets)))
    }
}

/// OpenDAL would build its client at the first request, and panic there on a machine without CA certificates.
fn install_http_client(is_plain_http: bool) -> Result<(), String> {
    let client = match reqwest::Client::builder().build() {
        Err(_) if is_plain_http => reqwest::Client::builder().tls_certs_only([]).build(),
        built => built,
    };
    let client = client.map_err(|error| {
        let cause = error.source().map_or(error.to_string(), ToString::to_string);
        format!(
            "cannot set up TLS ({cause}); install the CA certificates (the package ca-certificates), or name a \
             bundle in SSL_CERT_FILE"
        )
    })?;
    HttpTransporter::install_default(ReqwestTransport::new(client));
    Ok(())
}

/// Sorts the failure of a request that reads one object.
fn sort(error: opendal::Error, path: &str, secrets: &Secrets) -> StoreError {
    match error.kind() {
        ErrorKind::NotFound => StoreError::Missing(path.into()),
        ErrorKind::RangeNotSatisfied => StoreError::Damaged(path.into()),
        _ => trouble(&error, secrets),
    }
}

/// Sorts a failure that says nothing about any object.
fn trouble(error: &opendal::Error, secrets: &Secrets) -> StoreError {
    match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::ConfigInvalid | ErrorKind::Unsupported => {
            StoreError::Refused(describe(error, secrets))
        }
        _ => StoreError::Away(describe(error, secrets)),
    }
}

/// It leaves out the error's context, which has the request's URL and the response's headers.
fn describe(error: &opendal::Error, secrets: &Secrets) -> String {
    let causes = std::iter::successors(error.source(), |&cause| cause.source()).map(ToString::to_string);
    let parts = [error.kind().to_string(), error.message().to_owned()].into_iter().chain(causes);
    secrets.hide_in(&Vec::from_iter(parts.filter(|part| !part.is_empty())).join(": "))
}
