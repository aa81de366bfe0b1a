//! The writes that this node has lately heard are complete.
//!
//! A read that meets a write on its way must not return that value before a quorum has it. The writer is about
//! to say so to every replica, and waiting for its word is much cheaper than writing the value back.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use firn_model::Tag;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

const REMEMBERED: usize = 1024;
/// After this long the writer may have died.
const PATIENCE: Duration = Duration::from_millis(100);
/// The word on a tag that is older by the clock has been missed.
const RECENT_MICROS: u64 = 1_000_000;

#[derive(Default)]
pub struct Completions(Mutex<BTreeMap<Tag, Word>>);

enum Word {
    Complete,
    Awaited(Vec<oneshot::Sender<()>>),
}

impl Completions {
    /// A quorum has all the columns that were written with this tag.
    pub fn note(&self, tag: Tag) {
        if let Some(Word::Awaited(readers)) = self.with_room().insert(tag, Word::Complete) {
            readers.into_iter().for_each(|reader| _ = reader.send(()));
        }
    }

    /// Gives those of the tags that turn out complete in time.
    pub async fn among(&self, tags: BTreeSet<Tag>, now_micros: u64) -> BTreeSet<Tag> {
        let (until, mut complete) = (Instant::now() + PATIENCE, BTreeSet::new());
        for tag in tags.into_iter().filter(|tag| now_micros.saturating_sub(tag.number) < RECENT_MICROS) {
            let (reader, word) = oneshot::channel();
            match self.with_room().entry(tag).or_insert(Word::Awaited(Vec::new())) {
                Word::Complete => _ = reader.send(()),
                Word::Awaited(readers) => readers.push(reader),
            }
            if let Ok(Ok(())) = timeout_at(until, word).await {
                complete.insert(tag);
            }
        }
        complete
    }

    fn with_room(&self) -> MutexGuard<'_, BTreeMap<Tag, Word>> {
        let mut known = self.0.lock();
        if known.len() >= REMEMBERED {
            known.pop_first();
        }
        known
    }
}
