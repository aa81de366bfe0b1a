//! Snapshots: a copy of the schema, the roles and every live row, which depends on no node, ring or code.
//!
//! One node makes it, by reading each table from all replicas that are up. So it holds every write that was
//! acknowledged before it began, sealed and offloaded ones too, and any cluster can take it in through ordinary
//! writes. It is no single moment: a row is as it was at some time between the start and the end.

pub mod format;
mod restore;
mod save;
mod store;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use firn_atomic::AtomicTables;
use firn_coordinator::{Coordinator, Error, Level};
use firn_model::{Page, Read};
use serde::Serialize;

use self::format::Manifest;
pub use self::store::Store;

/// The first of these that has its replicas is used.
const LEVELS: [Level; 3] = [Level::All, Level::Quorum, Level::One];
const ATTEMPTS: usize = 5;
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const EXPIRY_PERIOD: Duration = Duration::from_secs(10);

pub struct Backups {
    pub coordinator: Arc<Coordinator>,
    pub atomic: Arc<AtomicTables>,
    /// Held while a snapshot that an operator asked for is made or deleted.
    pub turn: tokio::sync::Mutex<()>,
}

/// What operators are told of a snapshot. Scripts rely on the field names.
#[derive(Serialize)]
pub struct Summary {
    pub location: String,
    /// In Unix seconds.
    pub started: i64,
    pub tables: Vec<String>,
    pub rows: u64,
    pub bytes: u64,
    /// Some replicas were down, so it may lack writes that only they had.
    pub partial: bool,
}

impl Backups {
    fn directory(&self) -> PathBuf {
        self.coordinator.settings.data_dir.join("snapshots")
    }

    /// The snapshot with this tag in the node's data directory.
    pub fn local(&self, tag: &str) -> Result<Store, String> {
        let is_plain = tag.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        if !is_plain || tag.starts_with('.') || !(1..=200).contains(&tag.len()) {
            return Err(
                "a tag has 1 to 200 letters, digits, dots, dashes and underscores, and no dot first".into()
            );
        }
        Ok(Store::folder(&self.coordinator.io, self.directory().join(tag)))
    }

    /// The tags in the node's data directory, each with its manifest if it is whole.
    pub async fn list(&self) -> Result<Vec<(String, Option<Manifest>)>, String> {
        let (io, directory) = (self.coordinator.io.clone(), self.directory());
        let tags =
            io.threads.blocking(move || io.disk.list(&directory)).await.map_err(|error| error.to_string())?;
        let mut listed = Vec::new();
        for tag in tags {
            if let Ok(store) = self.local(&tag) {
                listed.push((tag, store.manifest().await.ok().flatten()));
            }
        }
        Ok(listed)
    }

    pub async fn expire_automatic(self: Arc<Self>, ttl: Duration) {
        loop {
            tokio::time::sleep(EXPIRY_PERIOD.min(ttl)).await;
            // A snapshot may be the last copy of a dropped table, so one node's clock cannot end it.
            let Some(now_micros) = self.coordinator.cluster.agreed_time_micros() else { continue };
            let oldest = now_micros / 1_000_000 - ttl.as_secs() as i64;
            for (tag, manifest) in self.list().await.unwrap_or_default() {
                if manifest.is_some_and(|it| it.is_automatic && it.started_seconds < oldest)
                    && let Err(error) = async { self.local(&tag)?.delete().await }.await
                {
                    tracing::warn!("cannot delete the expired snapshot {tag}: {error}");
                }
            }
        }
    }

    /// Also says whether it had to do with fewer than all replicas.
    async fn read(&self, read: &Read, is_atomic: bool) -> Result<(Page, bool), Error> {
        insist(|level| async move {
            match is_atomic {
                true => Ok((self.atomic.read(read).await?, false)),
                false => Ok((self.coordinator.read(read, level).await?, level != Level::All)),
            }
        })
        .await
    }
}

/// Runs a request that may be repeated, at the highest level that can be met.
async fn insist<T, F: Future<Output = Result<T, Error>>>(request: impl Fn(Level) -> F) -> Result<T, Error> {
    let (mut level, mut attempts) = (0, 1);
    loop {
        match Box::pin(request(LEVELS[level])).await {
            Err(Error::Unavailable { .. }) if level + 1 < LEVELS.len() => level += 1,
            Err(Error::Timeout(_) | Error::Overloaded) if attempts < ATTEMPTS => {
                attempts += 1;
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            outcome => return outcome,
        }
    }
}
