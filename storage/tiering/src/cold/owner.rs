//! The owner record, which says which of the clusters that share an id may write to the store and delete from it.
//!
//! ```text
//! <cluster id>.owner/<sequence>.owner
//! an envelope around a protocol buffer
//! ```
//!
//! The record advances when the object with the next sequence number is created, on the condition that there is
//! none yet. That is the one conditional write which every kind of store has. The highest number counts.

use firn_model::codec::Format;
use prost::Message;
use uuid::Uuid;

use super::{ColdStore, StoreError, layout};
use crate::{Error, Result};

const FORMAT: Format = Format { name: "owner record", magic: *b"FOWN", version: 1 };
const EXTENSION: &str = ".owner";
/// An older record stands in for a newer one that is lost or damaged.
const RECORDS_KEPT: usize = 4;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct OwnerRecord {
    #[prost(uint64, tag = "1")]
    pub sequence: u64,
    #[prost(message, required, tag = "2")]
    pub owner: Claimant,

    /// Another claimant that has been seen alive. While there is one, nobody offloads or deletes.
    #[prost(message, optional, tag = "4")]
    pub rival: Option<Claimant>,
    /// The token of the last takeover, or 0. A cluster that does not know it has lost the store for good.
    #[prost(fixed64, tag = "5")]
    pub era: u64,
    /// The sequence number at which the present owner took the store over, or first claimed it.
    #[prost(uint64, tag = "6")]
    pub owned_since: u64,
    /// Objects of operations up to this epoch may have been written by an earlier owner.
    #[prost(uint64, tag = "7")]
    pub inherited_up_to_epoch: u64,
    /// How long the present owner has been running, summed from monotonic clocks, which cannot be set.
    #[prost(uint64, tag = "8")]
    pub running_micros: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Claimant {
    /// A random number that the claimant has in its catalog.
    #[prost(fixed64, tag = "1")]
    pub token: u64,
    #[prost(uint64, tag = "2")]
    pub epoch: u64,
    /// That of its leader, for operators.
    #[prost(string, tag = "3")]
    pub address: String,
}

/// What a store holds of a cluster's owner records.
pub(crate) struct OwnerRecords {
    /// The newest that is whole.
    pub newest: Option<OwnerRecord>,
    /// The first sequence number above all of them.
    pub next_sequence: u64,
    /// The paths of those that are too old to stand in for the newest.
    pub outdated: Vec<String>,
}

impl ColdStore {
    pub(crate) async fn owner_records(&self, cluster: Uuid) -> Result<OwnerRecords> {
        let directory = layout::owner_directory(cluster);
        let mut names = self.list(&directory).await?;
        names.sort_by_key(|name| std::cmp::Reverse(sequence_of(name)));
        let is_record = |name: &&String| name.ends_with(EXTENSION);
        let sequences: Vec<u64> =
            names.iter().filter(is_record).filter_map(|name| sequence_of(name)).collect();

        let oldest_kept = sequences.get(RECORDS_KEPT - 1).copied().unwrap_or(0);
        let outdated = names.iter().filter(|name| sequence_of(name).is_some_and(|it| it < oldest_kept));
        let mut records = OwnerRecords {
            newest: None,
            next_sequence: sequences.first().map_or(1, |sequence| sequence + 1),
            outdated: outdated.map(|name| format!("{directory}/{name}")).collect(),
        };
        for sequence in sequences {
            match self.read_owner_record(&path(cluster, sequence)).await {
                Err(Error::ColdStore(error)) if error.is_loss() => {
                    tracing::debug!("an older owner record is tried: {error}")
                }
                read => {
                    records.newest = Some(read?);
                    break;
                }
            }
        }
        Ok(records)
    }

    /// Does nothing if the record's sequence number is taken. The caller reads the records again to find out.
    pub(crate) async fn offer_owner_record(&self, cluster: Uuid, record: &OwnerRecord) -> Result<()> {
        let contents = FORMAT.wrap(&record.encode_to_vec());
        Ok(self.backend.create(&path(cluster, record.sequence), contents.into()).await.map(drop)?)
    }

    async fn read_owner_record(&self, path: &str) -> Result<OwnerRecord> {
        let body = super::unwrap(&FORMAT, path, &self.backend.read(path, None).await?)?;
        Ok(OwnerRecord::decode(body).map_err(|_| StoreError::Damaged(path.into()))?)
    }
}

fn path(cluster: Uuid, sequence: u64) -> String {
    format!("{}/{sequence:012}{EXTENSION}", layout::owner_directory(cluster))
}

fn sequence_of(name: &str) -> Option<u64> {
    name.split('.').next()?.parse().ok()
}
