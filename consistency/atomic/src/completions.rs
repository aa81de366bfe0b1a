//! The writes that this node has lately heard are complete.
//!
//! A read that meets a write on its way must not return that value before a quorum has it. The writer is about
//! to say so to every replica, and waiting for its word is much cheaper than writing the value back.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use firn_model::Tag;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

const REMEMBERED: usize = 4096;
/// After this long the writer may have died.
const PATIENCE: Duration = Duration::from_millis(100);
/// The word on a tag that is older by the clock has been missed.
const RECENT_MICROS: u64 = 1_000_000;

#[derive(Default)]
pub struct Completions(Mutex<BTreeMap<Tag, watch::Sender<bool>>>);

impl Completions {
    /// A quorum has all the columns that were written with this tag.
    pub fn note(&self, tag: Tag) {
        self.with(tag, |is_complete| is_complete.send_replace(true));
    }

    /// Gives those of the tags that turn out complete in time.
    pub async fn among(&self, tags: BTreeSet<Tag>, now_micros: u64) -> BTreeSet<Tag> {
        let (until, mut complete) = (Instant::now() + PATIENCE, BTreeSet::new());
        for tag in tags.into_iter().filter(|tag| now_micros.saturating_sub(tag.number) < RECENT_MICROS) {
            let mut word = self.with(tag, watch::Sender::subscribe);
            if let Ok(Ok(_)) = timeout_at(until, word.wait_for(|is_complete| *is_complete)).await {
                complete.insert(tag);
            }
        }
        complete
    }

    fn with<T>(&self, tag: Tag, act: impl FnOnce(&watch::Sender<bool>) -> T) -> T {
        let mut known = self.0.lock();
        if known.len() >= REMEMBERED {
            known.pop_first();
        }
        act(known.entry(tag).or_default())
    }
}
