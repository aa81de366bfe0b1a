//! From a URL and options to a store.

use std::collections::BTreeMap;
use std::sync::Arc;

use firn_io::Io;
use opendal::services;

use super::ColdStore;
use super::backend::{Bucket, Folder, MemoryStore};
use super::store::Kind;

type Options = BTreeMap<String, String>;

impl ColdStore {
    /// Checks the options, and creates a folder if need be. It sends no request, so a node starts while the
    /// store is away.
    pub fn open(io: &Io, url: &str, options: &Options) -> Result<Self, String> {
        let (scheme, place) = url.split_once("://").unwrap_or_default();
        let bucket = |bucket: Bucket| Self::new(url, Kind::Bucket, Arc::new(bucket));
        let store = match scheme {
            "file" => folder(io, place, options).map(|folder| Self::new(url, Kind::Folder, Arc::new(folder))),
            "s3" => {
                Bucket::open::<services::S3Config>("bucket", place, with_region(options.clone())).map(bucket)
            }
            "oss" => Bucket::open::<services::OssConfig>("bucket", place, options.clone()).map(bucket),
            #[cfg(feature = "gcs")]
            "gs" => Bucket::open::<services::GcsConfig>("bucket", place, options.clone()).map(bucket),
            #[cfg(not(feature = "gcs"))]
            "gs" => Err("this firn was built without it; build with --features gcs".into()),
            #[cfg(feature = "azblob")]
            "azblob" => {
                Bucket::open::<services::AzblobConfig>("container", place, options.clone()).map(bucket)
            }
            #[cfg(not(feature = "azblob"))]
            "azblob" => Err("this firn was built without it; build with --features azblob".into()),
            _ => Err("the URL must begin with file://, s3://, oss://, gs:// or azblob://".into()),
        };
        store.map_err(|reason| format!("{url}: {reason}"))
    }

    /// A store for a simulation. [`memory`](Self::memory) steers its faults.
    pub fn in_memory() -> Self {
        MemoryStore::new(0).into()
    }
}

impl From<MemoryStore> for ColdStore {
    fn from(memory: MemoryStore) -> Self {
        Self::new("memory://", Kind::Memory(memory.clone()), Arc::new(memory))
    }
}

fn folder(io: &Io, root: &str, options: &Options) -> Result<Folder, String> {
    if let Some(name) = options.keys().next() {
        return Err(format!("a folder takes no options, so remove {name} from cold_store_options"));
    }
    Folder::open(io, root).map_err(|error| error.to_string())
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
