//! The cold store: one object per offloaded chunk, under a prefix that is the cluster's id.
//!
//! An object needs no atomic write: its name is new, and nothing refers to it until it is whole.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use firn_io::Io;
use firn_model::catalog::{Chunk, ObjectId};
use opendal::layers::{RetryLayer, TimeoutLayer};
use opendal::{Operator, Writer, services};
use uuid::Uuid;

use crate::Result;
use crate::chunks::chunk_name;

const IO_TIMEOUT: Duration = Duration::from_secs(30);
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct ColdStore {
    operator: Operator,
    /// The root of a store that is a folder. opendal syncs its files but not their directory.
    folder: Option<(Io, PathBuf)>,
}

impl ColdStore {
    /// Opens the store at a `file:///path` URL, and creates the folder if need be.
    pub fn open(io: &Io, url: &str, options: &BTreeMap<String, String>) -> Result<Self, String> {
        let Some(root) = url.strip_prefix("file://").filter(|path| path.starts_with('/')) else {
            return Err(format!("cold store {url}: this release supports only file:///absolute/path"));
        };
        if let Some(name) = options.keys().next() {
            return Err(format!(
                "cold store {url}: a folder takes no options, so remove {name} from cold_store_options"
            ));
        }
        let failed = |error: &dyn std::error::Error| format!("cold store {url}: {error}");
        io.disk.create_directory(root.as_ref()).map_err(|error| failed(&error))?;
        let operator = Operator::new(services::Fs::default().root(root)).map_err(|error| failed(&error))?;
        let operator = operator
            .layer(TimeoutLayer::new().with_io_timeout(IO_TIMEOUT))
            .layer(RetryLayer::new().with_min_delay(FIRST_RETRY_DELAY));
        Ok(Self { operator, folder: Some((io.clone(), root.into())) })
    }

    /// A store that its clones share, for a simulation.
    pub fn in_memory() -> Self {
        Self {
            operator: Operator::new(services::Memory::default()).expect("it has no settings"),
            folder: None,
        }
    }

    /// `bytes` must lie within the chunk.
    pub(crate) async fn read(&self, cluster: Uuid, chunk: &Chunk, bytes: Range<u64>) -> Result<Bytes> {
        Ok(self.operator.read_with(&path(cluster, chunk)).range(bytes).await?.to_bytes())
    }

    /// The length of the chunk's object.
    pub(crate) async fn length(&self, cluster: Uuid, chunk: &Chunk) -> Result<u64> {
        Ok(self.operator.stat(&path(cluster, chunk)).await?.content_length())
    }

    /// Starts an object, which [`finish`](Self::finish) makes durable. Both may block.
    pub(crate) async fn create(&self, cluster: Uuid, chunk: &Chunk) -> Result<Writer> {
        if let Some((io, root)) = &self.folder {
            io.disk.create_directory(&root.join(cluster.to_string()))?;
        }
        Ok(self.operator.writer(&path(cluster, chunk)).await?)
    }

    pub(crate) async fn finish(&self, cluster: Uuid, mut writer: Writer) -> Result<()> {
        writer.close().await?;
        if let Some((io, root)) = &self.folder {
            io.disk.sync_directory(&root.join(cluster.to_string()))?;
        }
        Ok(())
    }

    /// Deletes this cluster's objects whose id is garbage, and returns the ids of the rest.
    pub(crate) async fn sweep(
        &self,
        cluster: Uuid,
        is_garbage: impl Fn(ObjectId) -> bool,
    ) -> Result<BTreeSet<ObjectId>> {
        let mut kept = BTreeSet::new();
        for entry in self.operator.list(&format!("{cluster}/")).await? {
            match ObjectId::parse(entry.name()) {
                Some(id) if is_garbage(id) => self.operator.delete(entry.path()).await?,
                id => kept.extend(id),
            }
        }
        Ok(kept)
    }
}

fn path(cluster: Uuid, chunk: &Chunk) -> String {
    format!("{cluster}/{}", chunk_name(chunk))
}
