//! This node's durable copy of the committed metadata.
//!
//! It is stored as a checkpoint and a journal of the proposals since, so that a change costs one small
//! record. Two sources feed it: Raft, and peers that are further on. Both bring only committed history, so
//! whichever comes first wins. A new state is fsynced, then shown to the observer, then published.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use bytes::Bytes;
use firn_io::Threads;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::watch;

use crate::metadata::Metadata;
use crate::store::{Batch, JOURNAL, Single, Store, invalid};

/// How much of the journal a checkpoint leaves, for peers that are only a little behind.
const KEPT_EPOCHS: u64 = 256;

pub type Observer = Box<dyn Fn(&Metadata) + Send>;

#[derive(Message)]
struct JournalEntry {
    #[prost(uint64, tag = "1")]
    epoch: u64,
    /// The epoch before this one. Epochs are Raft indexes, and skip the entries that are Raft's own.
    #[prost(uint64, tag = "2")]
    previous: u64,
    #[prost(bytes = "bytes", tag = "3")]
    proposal: Bytes,
}

/// What takes a peer from its epoch to ours: journal entries if we still have them, else the whole state.
#[derive(Message)]
pub struct Update {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<JournalEntry>,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub whole: Option<Bytes>,
}

pub struct Ledger {
    pub store: Store,
    threads: Threads,
    /// Held throughout a change.
    observer: Mutex<Option<Observer>>,
    current: ArcSwap<Metadata>,
    epoch: AtomicU64,
    published: watch::Sender<Arc<Metadata>>,
    /// Why the ledger takes no more changes.
    pub failure: watch::Sender<Option<String>>,
}

impl Ledger {
    pub fn open(store: Store, threads: Threads) -> io::Result<Self> {
        let mut metadata =
            store.get(Single::Checkpoint)?.map(Metadata::from_bytes).transpose()?.unwrap_or_default();
        for entry in store.range::<JournalEntry>(JOURNAL, metadata.epoch + 1..)? {
            if entry.previous != metadata.epoch {
                return Err(invalid(format!("the metadata journal lacks epoch {}", entry.previous)));
            }
            metadata.apply(entry.epoch, &entry.proposal)?;
        }
        let metadata = Arc::new(metadata);
        Ok(Self {
            store,
            threads,
            observer: Mutex::new(None),
            epoch: AtomicU64::new(metadata.epoch),
            current: ArcSwap::new(metadata.clone()),
            published: watch::Sender::new(metadata),
            failure: watch::Sender::new(None),
        })
    }

    pub fn current(&self) -> Arc<Metadata> {
        self.current.load_full()
    }

    pub fn schema_version(&self) -> u64 {
        self.current.load().schema_version
    }

    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::SeqCst)
    }

    pub fn watch(&self) -> watch::Receiver<Arc<Metadata>> {
        self.published.subscribe()
    }

    /// Runs one of the blocking methods. It finishes even if the caller stops waiting.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        call: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let ledger = self.clone();
        self.threads.blocking(move || call(&ledger)).await
    }

    /// Shows the observer the current state, and from now on every new one.
    pub fn observe(&self, observer: Option<Observer>) {
        let mut slot = self.observer.lock();
        *slot = observer;
        slot.iter().for_each(|observer| observer(&self.current()));
    }

    /// Applies committed proposals, which must leave no gap after the current epoch.
    pub fn append(
        &self,
        proposals: Vec<(u64, Bytes)>,
        also: impl FnOnce(&Batch) -> io::Result<()>,
    ) -> io::Result<()> {
        self.change(|metadata, batch| {
            for (epoch, proposal) in proposals {
                let previous = metadata.epoch;
                if epoch > previous {
                    metadata.apply(epoch, &proposal)?;
                    batch.insert(JOURNAL, epoch, &JournalEntry { epoch, previous, proposal })?;
                }
            }
            also(batch)
        })
    }

    /// Stores the whole state: the current one, or `offered` if that is newer.
    pub fn checkpoint(
        &self,
        offered: Option<Metadata>,
        also: impl FnOnce(&Batch) -> io::Result<()>,
    ) -> io::Result<()> {
        self.change(|metadata, batch| {
            match offered.filter(|offered| offered.epoch > metadata.epoch) {
                Some(offered) => {
                    *metadata = offered;
                    batch.remove(JOURNAL, ..)?;
                }
                None => batch.remove(JOURNAL, ..metadata.epoch.saturating_sub(KEPT_EPOCHS))?,
            }
            batch.set_checkpoint(metadata)?;
            also(batch)
        })
    }

    /// Swaps the state for that of another incarnation, whatever its epoch. The node must not serve yet.
    pub fn begin_anew(
        &self,
        metadata: Metadata,
        also: impl FnOnce(&Batch) -> io::Result<()>,
    ) -> io::Result<()> {
        let observer = self.observer.lock();
        assert!(observer.is_none(), "storage follows one incarnation only");
        self.store.write(|batch| {
            batch.remove(JOURNAL, ..)?;
            batch.set_checkpoint(&metadata)?;
            batch.unset(Single::RecoveryAsked)?;
            also(batch)
        })?;
        self.publish(Arc::new(metadata));
        Ok(())
    }

    fn publish(&self, metadata: Arc<Metadata>) {
        self.current.store(metadata.clone());
        self.epoch.store(metadata.epoch, Ordering::SeqCst);
        self.published.send_replace(metadata);
    }

    pub fn update_since(&self, epoch: u64) -> io::Result<Update> {
        let current = self.current();
        if current.epoch <= epoch {
            return Ok(Update::default());
        }
        let entries: Vec<JournalEntry> = self.store.range(JOURNAL, epoch + 1..)?;
        Ok(match entries.first() {
            Some(first) if first.previous == epoch => Update { entries, whole: None },
            _ => Update { entries: Vec::new(), whole: Some(current.to_bytes()) },
        })
    }

    /// Takes a peer's answer to [`update_since`](Self::update_since) for an epoch that we have reached.
    pub fn adopt(&self, update: Update) -> io::Result<()> {
        if let Some(whole) = update.whole {
            return self.checkpoint(Some(Metadata::from_bytes(whole)?), |_| Ok(()));
        }
        if update.entries.last().is_none_or(|last| last.epoch <= self.epoch()) {
            return Ok(());
        }
        self.append(update.entries.into_iter().map(|entry| (entry.epoch, entry.proposal)).collect(), |_| {
            Ok(())
        })
    }

    fn change(&self, change: impl FnOnce(&mut Metadata, &Batch) -> io::Result<()>) -> io::Result<()> {
        let observer = self.observer.lock();
        if let Some(failure) = &*self.failure.borrow() {
            return Err(io::Error::other(failure.clone()));
        }
        let mut metadata = Metadata::clone(&self.current());
        let outcome = self.store.write(|batch| change(&mut metadata, batch)).map(|()| {
            if metadata.epoch > self.epoch() {
                let metadata = Arc::new(metadata);
                observer.iter().for_each(|observer| observer(&metadata));
                self.publish(metadata);
            }
        });
        outcome.inspect_err(|error| drop(self.failure.send_replace(Some(error.to_string()))))
    }
}
