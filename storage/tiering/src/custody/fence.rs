//! The owner fence, by which two clusters with one id find each other.
//!
//! The owner commits a random token to its own catalog, and then writes it into the next owner record. A cluster
//! that finds a token which its catalog lacks has a twin, and writes itself into the record as the rival. Which of
//! the two is the original only an operator knows. The operator's takeover begins a new era, and the loser stays out.

use std::sync::{Arc, OnceLock};

use firn_cluster::{Cluster, Command, Metadata};
use firn_model::catalog::{Claim, Step};
use parking_lot::Mutex;
use tokio::sync::Mutex as AsyncMutex;
use tokio::time::Instant;

use crate::cold::Cold;
use crate::cold::owner::{Claimant, OwnerRecord, OwnerRecords};
use crate::fetch::Fetcher;
use crate::{Result, StoreError};

/// How often a record is offered to a store in which others get there first, or that loses writes.
const ATTEMPTS: usize = 4;

#[derive(Clone, Debug, thiserror::Error)]
pub enum FenceError {
    #[error(
        "two clusters with one id claim the cold store (at {owner} and at {rival}), so neither offloads or deletes; \
         stop the copy or give it a store of its own, and run `firn claim-store` on the real one"
    )]
    Contested { owner: String, rival: String },
    #[error(
        "the cold store has been given to the cluster at {owner}, so this one neither offloads nor deletes, and its \
         objects may go; if this is the real cluster, stop the other and run `firn claim-store` here"
    )]
    Displaced { owner: String },
}

pub(crate) struct Fence {
    pub(super) cluster: Arc<Cluster>,
    fetcher: Arc<Fetcher>,
    /// Held while the record is advanced.
    advancing: AsyncMutex<()>,
    /// The sequence number of the newest record, and when this process first read it.
    first_read: Mutex<Option<(u64, Instant)>>,
    first_claim_epoch: OnceLock<u64>,
}

/// What the newest record means for this cluster.
enum Standing<'a> {
    Unclaimed,
    Owner(&'a OwnerRecord),
    /// The token is unknown here, perhaps only because this node's metadata is behind.
    Stranger(&'a OwnerRecord),
    Barred(FenceError),
}

impl Fence {
    pub fn new(cluster: &Arc<Cluster>, fetcher: &Arc<Fetcher>) -> Self {
        Self {
            cluster: cluster.clone(),
            fetcher: fetcher.clone(),
            advancing: AsyncMutex::default(),
            first_read: Mutex::default(),
            first_claim_epoch: OnceLock::new(),
        }
    }

    pub fn cold(&self) -> Result<&Cold> {
        self.fetcher.cold_store()
    }

    /// The epoch of the first claim that this process has made.
    pub fn first_claim_epoch(&self) -> Option<u64> {
        self.first_claim_epoch.get().copied()
    }

    /// The newest record, if it shows this cluster as the only claimant. A process's first call advances it.
    pub async fn verify(&self) -> Result<OwnerRecord> {
        match standing(&self.read().await?, &self.cluster.metadata()) {
            Standing::Owner(record) if self.first_claim_epoch().is_some() => Ok(record.clone()),
            Standing::Barred(error) => Err(error.into()),
            _ => self.advance().await,
        }
    }

    /// Writes the next record, if this cluster is the only claimant.
    pub async fn advance(&self) -> Result<OwnerRecord> {
        let _turn = self.advancing.lock().await;
        for _ in 0..ATTEMPTS {
            self.cold()?.recognise().await?;
            let (records, metadata) = (self.read().await?, self.cluster.metadata());
            if records.newest.is_none() && !metadata.catalog.claims().has_seen_record() {
                self.cold()?.mark().await?;
            }
            let (follows, era) = match standing(&records, &metadata) {
                Standing::Barred(error) => return Err(error.into()),
                Standing::Owner(record) => (Some(record.owner.token), record.era),
                Standing::Unclaimed | Standing::Stranger(_) => (None, metadata.catalog.claims().era()),
            };
            let claimant = self.announce(Claim { token: self.draw_token(), follows, era }).await?;
            // The record was read before that entry was committed, so if its token is this cluster's, it is known now.
            let next = match standing(&records, &self.cluster.metadata()) {
                Standing::Barred(error) => return Err(error.into()),
                Standing::Unclaimed => self.first_of_owner(&records, claimant, era).await?,
                Standing::Owner(record) => OwnerRecord { owner: claimant, ..self.after(record, &records) },
                Standing::Stranger(record) => {
                    OwnerRecord { rival: Some(claimant), sequence: records.next_sequence, ..record.clone() }
                }
            };
            if self.write(&next).await? && next.rival.is_none() {
                // The record counts only if the store has not been unmounted meanwhile.
                self.cold()?.recognise().await?;
                return Ok(next);
            }
        }
        Err(unwritable().into())
    }

    /// Writes a record that begins a new era, whoever has claimed the store.
    pub async fn take_over(&self, may_be_empty: bool) -> Result<()> {
        let _turn = self.advancing.lock().await;
        if !may_be_empty {
            self.cold()?.recognise().await?;
        }
        self.cold()?.mark().await?;
        for _ in 0..ATTEMPTS {
            let (records, token) = (self.read().await?, self.draw_token());
            let claimant = self.announce(Claim { token, follows: None, era: token }).await?;
            if self.write(&self.first_of_owner(&records, claimant, token).await?).await? {
                return Ok(());
            }
        }
        Err(unwritable().into())
    }

    /// How long the owner has been running by now. Time in which no leader watched does not count.
    pub fn running_micros(&self, record: &OwnerRecord) -> u64 {
        let first_read = self.first_read.lock().filter(|(sequence, _)| *sequence == record.sequence);
        record.running_micros + first_read.map_or(0, |(_, at)| at.elapsed().as_micros() as u64)
    }

    fn after(&self, record: &OwnerRecord, records: &OwnerRecords) -> OwnerRecord {
        OwnerRecord {
            sequence: records.next_sequence,
            running_micros: self.running_micros(record),
            ..record.clone()
        }
    }

    /// A new owner knows nothing of who wrote the store's objects and copies, so all its delays start anew.
    async fn first_of_owner(&self, records: &OwnerRecords, owner: Claimant, era: u64) -> Result<OwnerRecord> {
        // If the records were lost, the copies still have their numbers.
        let copies = self.cold()?.store.copies(self.cluster.metadata().cluster_id).await?;
        let sequence = records.next_sequence.max(copies.last().map_or(0, |copy| copy.sequence + 1));
        let earlier = records.newest.iter().flat_map(|record| record.rival.iter().chain([&record.owner]));
        let inherited_up_to_epoch = earlier.map(|claimant| claimant.epoch).fold(owner.epoch, u64::max);
        Ok(OwnerRecord {
            sequence,
            owner,
            rival: None,
            era,
            owned_since: sequence,
            inherited_up_to_epoch,
            running_micros: 0,
        })
    }

    fn draw_token(&self) -> u64 {
        self.cluster.io().random.next_u64()
    }

    async fn announce(&self, claim: Claim) -> Result<Claimant> {
        let token = claim.token;
        let epoch = self.cluster.propose(Command::Catalog(Step::Claim(claim).into())).await?;
        self.first_claim_epoch.get_or_init(|| epoch);
        Ok(Claimant { token, epoch, address: self.cluster.metadata().address_of(self.cluster.id()) })
    }

    async fn read(&self) -> Result<OwnerRecords> {
        let records = self.cold()?.store.owner_records(self.cluster.metadata().cluster_id).await?;
        if let Some(record) = &records.newest {
            let mut first_read = self.first_read.lock();
            first_read.take_if(|(sequence, _)| *sequence != record.sequence);
            first_read.get_or_insert((record.sequence, Instant::now()));
        }
        Ok(records)
    }

    /// Says whether the record is the newest now.
    async fn write(&self, record: &OwnerRecord) -> Result<bool> {
        let store = &self.cold()?.store;
        store.offer_owner_record(self.cluster.metadata().cluster_id, record).await?;
        let records = self.read().await?;
        let is_newest = records.newest.as_ref() == Some(record);
        // The record that has just been read back says all that these did.
        for path in records.outdated.iter().filter(|_| is_newest) {
            store.delete(path).await?;
        }
        Ok(is_newest)
    }
}

fn standing<'a>(records: &'a OwnerRecords, metadata: &Metadata) -> Standing<'a> {
    let Some(record) = &records.newest else { return Standing::Unclaimed };
    let (claims, owner) = (metadata.catalog.claims(), record.owner.address.clone());
    match &record.rival {
        Some(rival) => Standing::Barred(FenceError::Contested { owner, rival: rival.address.clone() }),
        None if claims.contains(record.owner.token) => Standing::Owner(record),
        None if record.era != claims.era() => Standing::Barred(FenceError::Displaced { owner }),
        None => Standing::Stranger(record),
    }
}

fn unwritable() -> StoreError {
    StoreError::Away("it does not keep the owner record that is written to it".into())
}
