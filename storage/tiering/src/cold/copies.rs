//! Copies of the whole metadata, without which a store is a heap of nameless objects.
//!
//! ```text
//! <cluster id>.metadata/<sequence>-<epoch>-<running micros>-<agreed micros>.metadata
//! an envelope around the metadata, as in a Raft snapshot
//! ```
//!
//! A copy is named after the owner record that was written for it. Only one claimant can have written that
//! record, so no copy is ever overwritten by another's.

use std::fmt;

use firn_cluster::Metadata;
use firn_model::codec::Format;
use uuid::Uuid;

use super::{ColdStore, StoreError, layout};
use crate::{Error, Result};

const FORMAT: Format = Format { name: "copy of the metadata", magic: *b"FMET", version: 1 };
const EXTENSION: &str = ".metadata";

/// Later copies sort last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CopyName {
    /// That of its owner record.
    pub sequence: u64,
    pub epoch: u64,
    /// The owner's running time and the cluster's time, by which the metadata was at least this new.
    pub running_micros: u64,
    pub agreed_micros: u64,
}

impl CopyName {
    fn parse(name: &str) -> Option<Self> {
        let mut numbers = name.strip_suffix(EXTENSION)?.split('-').map(|number| number.parse().ok());
        let mut next = || numbers.next().flatten();
        Some(Self { sequence: next()?, epoch: next()?, running_micros: next()?, agreed_micros: next()? })
    }

    pub fn path(&self, cluster: Uuid) -> String {
        format!("{}/{self}", layout::copies_directory(cluster))
    }
}

impl fmt::Display for CopyName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sequence, epoch, running_micros, agreed_micros } = self;
        write!(formatter, "{sequence:012}-{epoch}-{running_micros}-{agreed_micros}{EXTENSION}")
    }
}

impl ColdStore {
    /// The newest whole copy of a cluster's metadata, or `None` if the store has no copy at all.
    ///
    /// It has the highest epoch among the copies that the store's owner wrote. A clone's copies with higher epochs
    /// do not count once an operator has given the store back to the original.
    pub async fn newest_metadata(&self, cluster_id: Uuid) -> Result<Option<Metadata>> {
        let mut outcome = Ok(None);
        for name in self.copies(cluster_id).await?.into_iter().rev() {
            match self.read_copy(cluster_id, name).await {
                Err(Error::ColdStore(error)) if error.is_loss() => {
                    tracing::warn!("an older copy of the metadata is tried: {error}");
                    outcome = outcome.and(Err(error.into()));
                }
                read => return read.map(Some),
            }
        }
        outcome
    }

    /// The newest metadata of each cluster that has a copy in the store.
    pub async fn clusters(&self) -> Result<Vec<Metadata>> {
        let mut clusters = Vec::new();
        for directory in self.list("").await? {
            if let Some(cluster_id) = layout::cluster_of_copies(&directory) {
                clusters.extend(self.newest_metadata(cluster_id).await?);
            }
        }
        Ok(clusters)
    }

    /// The oldest comes first.
    pub(crate) async fn copies(&self, cluster: Uuid) -> Result<Vec<CopyName>> {
        let names = self.list(&layout::copies_directory(cluster)).await?;
        let mut copies: Vec<_> = names.iter().filter_map(|name| CopyName::parse(name)).collect();
        copies.sort();
        Ok(copies)
    }

    pub(crate) async fn read_copy(&self, cluster: Uuid, name: CopyName) -> Result<Metadata> {
        let path = name.path(cluster);
        let body = super::unwrap(&FORMAT, &path, &self.backend.read(&path, None).await?)?;
        let metadata = Metadata::from_bytes(body).ok();
        let is_as_named =
            |metadata: &Metadata| metadata.cluster_id == cluster && metadata.epoch == name.epoch;
        Ok(metadata.filter(is_as_named).ok_or(StoreError::Damaged(path))?)
    }

    /// Returns the copy's length, once it has been read back.
    pub(crate) async fn write_copy(&self, name: CopyName, metadata: &Metadata) -> Result<usize> {
        let contents = FORMAT.wrap(&metadata.to_bytes());
        let length = contents.len();
        self.put(&name.path(metadata.cluster_id), contents).await.map(|()| length)
    }
}
