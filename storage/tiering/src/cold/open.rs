//! From a URL and options to a store.

use std::collections::BTreeMap;
use std::time::Duration;

use firn_io::Io;
use opendal::layers::{RetryLayer, TimeoutLayer};
use opendal::{Configurator, Operator, services};

use super::ColdStore;

/// For a request that moves no data, and for one that does.
const TIMEOUT: Duration = Duration::from_secs(20);
const IO_TIMEOUT: Duration = Duration::from_secs(120);
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(100);
const RETRIES: usize = 4;

type Options = BTreeMap<String, String>;

impl ColdStore {
    /// Checks the options, and creates a folder if need be. It sends no request, so a node starts while the
    /// store is away.
    pub fn open(io: &Io, url: &str, options: &Options) -> Result<Self, String> {
        let (scheme, place) = url.split_once("://").unwrap_or_default();
        let operator = match scheme {
            "file" => folder(io, place, options),
            "s3" => bucket::<services::S3Config>("bucket", place, with_region(options.clone())),
            "oss" => bucket::<services::OssConfig>("bucket", place, options.clone()),
            #[cfg(feature = "gcs")]
            "gs" => bucket::<services::GcsConfig>("bucket", place, options.clone()),
            #[cfg(not(feature = "gcs"))]
            "gs" => Err("this firn was built without it; build with --features gcs".into()),
            #[cfg(feature = "azblob")]
            "azblob" => bucket::<services::AzblobConfig>("container", place, options.clone()),
            #[cfg(not(feature = "azblob"))]
            "azblob" => Err("this firn was built without it; build with --features azblob".into()),
            _ => Err("the URL must begin with file://, s3://, oss://, gs:// or azblob://".into()),
        };
        let operator = operator
            .map_err(|reason| format!("{url}: {reason}"))?
            .layer(TimeoutLayer::new().with_timeout(TIMEOUT).with_io_timeout(IO_TIMEOUT))
            .layer(RetryLayer::new().with_min_delay(FIRST_RETRY_DELAY).with_max_times(RETRIES));
        Ok(Self { operator, folder: (scheme == "file").then(|| place.into()) })
    }

    /// A store for a simulation.
    pub fn in_memory() -> Self {
        Self {
            operator: Operator::new(services::Memory::default()).expect("it has no settings"),
            folder: None,
        }
    }
}

fn folder(io: &Io, root: &str, options: &Options) -> Result<Operator, String> {
    if let Some(name) = options.keys().next() {
        return Err(format!("a folder takes no options, so remove {name} from cold_store_options"));
    }
    io.disk.create_directory(root.as_ref()).map_err(|error| error.to_string())?;
    Operator::new(services::Fs::default().root(root)).map_err(|error| error.to_string())
}

/// `place` is a bucket's name, which the service calls `bucket_key`, and perhaps a prefix.
fn bucket<C: Configurator + Default>(
    bucket_key: &str,
    place: &str,
    mut options: Options,
) -> Result<Operator, String> {
    // opendal would skip an option that it does not know.
    let known = serde_json::to_value(C::default()).unwrap_or_default();
    let known = known.as_object().into_iter().flat_map(|fields| fields.keys().map(String::as_str));
    let known: Vec<_> = known.filter(|key| ![bucket_key, "root"].contains(key)).collect();
    if let Some(unknown) = options.keys().find(|key| !known.contains(&key.as_str())) {
        return Err(format!("unknown key {unknown} in its options; the choices are {}", known.join(", ")));
    }
    let (name, prefix) = place.split_once('/').unwrap_or((place, ""));
    options.extend([(bucket_key.into(), name.into()), ("root".into(), format!("/{prefix}"))]);
    opendal::install_default();
    C::from_iter(options).and_then(Operator::from_config).map_err(|error| error.to_string())
}

/// A server other than Amazon's needs some region to sign requests with, and seldom cares which.
fn with_region(mut options: Options) -> Options {
    let is_in_environment =
        ["AWS_REGION", "AWS_DEFAULT_REGION"].iter().any(|name| std::env::var_os(name).is_some());
    if options.contains_key("endpoint") && !is_in_environment {
        options.entry("region".into()).or_insert("us-east-1".into());
    }
    options
}
