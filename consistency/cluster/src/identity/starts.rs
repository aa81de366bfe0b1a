//! How a node and its peers tell its data directory from an older copy of it.
//!
//! A node numbers its starts, draws a random token for each, and counts ticks while it runs. It tells a
//! [`Mark`] only once that is durable. Peers remember the latest, and show it to the node whenever they
//! connect. A directory that has not passed that mark is not the one that the node last ran on.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use prost::Message;
use uuid::Uuid;

use crate::ledger::Ledger;
use crate::store::Single;

const REMEMBERED_STARTS: usize = 256;
/// An accepted rollback skips this many numbers, to get past the starts that only absent peers have seen.
const SKIPPED_STARTS: u64 = 1 << 20;

/// A moment in the history of one data directory.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Mark {
    #[prost(uint64, tag = "1")]
    pub start: u64,
    #[prost(fixed64, tag = "2")]
    token: u64,
    #[prost(uint64, tag = "3")]
    tick: u64,
}

#[derive(Clone, Message)]
struct Record {
    /// The last mark of each recent start, oldest first.
    #[prost(message, repeated, tag = "1")]
    history: Vec<Mark>,
    #[prost(fixed64, tag = "2")]
    life: u64,
    #[prost(bool, tag = "3")]
    has_stopped_cleanly: bool,
    /// The latest mark of each peer, by host id.
    #[prost(btree_map = "string, message", tag = "4")]
    seen: BTreeMap<String, Mark>,
}

impl Record {
    fn has_passed(&self, mark: Mark) -> bool {
        match self.history.iter().find(|own| own.start == mark.start) {
            Some(own) => own.token == mark.token && own.tick >= mark.tick,
            None => self.history.first().is_some_and(|oldest| mark.start < oldest.start),
        }
    }
}

pub struct Starts {
    ledger: Arc<Ledger>,
    accepts_rollback: bool,
    /// All but `seen` is durable.
    record: Mutex<Record>,
    /// Held throughout a write.
    writing: Mutex<()>,
    /// The highest start of this node that a peer has shown.
    highest_shown: AtomicU64,
}

impl Starts {
    pub fn open(ledger: &Arc<Ledger>, accepts_rollback: bool) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            ledger: ledger.clone(),
            accepts_rollback,
            record: Mutex::new(ledger.store.get(Single::Starts)?.unwrap_or_default()),
            writing: Mutex::default(),
            highest_shown: AtomicU64::new(0),
        }))
    }

    pub fn latest(&self) -> Option<Mark> {
        self.record.lock().history.last().copied()
    }

    pub fn life(&self) -> u64 {
        self.record.lock().life
    }

    /// Whether this node may run, now that a peer has shown this mark of it.
    pub fn admits(&self, shown: Mark) -> bool {
        self.highest_shown.fetch_max(shown.start, Ordering::Relaxed);
        self.accepts_rollback || self.record.lock().has_passed(shown)
    }

    pub fn seen(&self, host: Uuid) -> Option<Mark> {
        self.record.lock().seen.get(&host.to_string()).copied()
    }

    /// Remembers a mark of a peer that has admitted the one before. Returns whether it is of a new start.
    pub fn note(&self, host: Uuid, mark: Mark) -> bool {
        let mut record = self.record.lock();
        let seen = record.seen.entry(host.to_string()).or_default();
        let is_new = mark.start > seen.start;
        if is_new || mark.token == seen.token && mark.tick > seen.tick {
            *seen = mark;
        }
        is_new
    }

    /// Records this start. `is_vouched` says that every peer has confirmed that the directory is current.
    pub async fn begin(self: &Arc<Self>, token: u64, is_vouched: bool) -> io::Result<()> {
        let (accepts_rollback, shown) = (self.accepts_rollback, self.highest_shown.load(Ordering::Relaxed));
        let metadata = self.ledger.current();
        self.write(move |record| {
            let mut last = record.history.last().map_or(0, |mark| mark.start);
            let is_whole = is_vouched && record.has_stopped_cleanly && !accepts_rollback;
            if !is_whole && metadata.format_version > 1 {
                record.life = token;
            }
            if accepts_rollback {
                record.history.clear();
                last = last.max(shown).saturating_add(SKIPPED_STARTS);
            }
            record.history.push(Mark { start: last.saturating_add(1), token, tick: 0 });
            record.history.drain(..record.history.len().saturating_sub(REMEMBERED_STARTS));
            record.has_stopped_cleanly = false;
        })
        .await
    }

    /// Makes a new mark, and makes the peers' marks durable with it.
    pub async fn tick(self: &Arc<Self>) -> io::Result<()> {
        self.write(|record| record.history.last_mut().into_iter().for_each(|mark| mark.tick += 1)).await
    }

    pub async fn record_clean_stop(self: &Arc<Self>) -> io::Result<()> {
        self.write(|record| record.has_stopped_cleanly = true).await
    }

    async fn write(self: &Arc<Self>, change: impl FnOnce(&mut Record) + Send + 'static) -> io::Result<()> {
        let this = self.clone();
        let write = move |ledger: &Ledger| {
            let _writing = this.writing.lock();
            let mut changed = this.record.lock().clone();
            change(&mut changed);
            let hosts: Vec<_> =
                ledger.current().nodes.values().map(|node| node.host_id.to_string()).collect();
            changed.seen.retain(|host, _| hosts.contains(host));
            ledger.store.write(|batch| batch.set(Single::Starts, &changed))?;
            let mut record = this.record.lock();
            *record = Record { seen: std::mem::take(&mut record.seen), ..changed };
            Ok(())
        };
        self.ledger.blocking(write).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_has_passed_only_the_marks_of_its_own_past() {
        let mark = |start, token, tick| Mark { start, token, tick };
        let record = Record { history: vec![mark(5, 50, 3), mark(6, 60, 1)], ..Record::default() };
        for passed in [mark(4, 1, 9), mark(5, 50, 2), mark(5, 50, 3), mark(6, 60, 1)] {
            assert!(record.has_passed(passed), "{passed:?}");
        }
        for unknown in [mark(5, 50, 4), mark(6, 61, 0), mark(7, 70, 0)] {
            assert!(!record.has_passed(unknown), "{unknown:?}");
        }
        assert!(!Record::default().has_passed(mark(1, 10, 0)));
    }
}
