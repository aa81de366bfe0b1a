//! A store in memory, which fails as a test tells it to. Which requests fail depends only on its seed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_io::{Random, SeededRandom};
use parking_lot::Mutex;

use super::{Answer, Backend, Upload};
use crate::cold::StoreError;

/// How a [`MemoryStore`] misbehaves. The default is not at all.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// Every request fails, as if nothing listened.
    pub is_away: bool,
    /// Every request is refused, as with wrong credentials.
    pub refuses: bool,
    /// It looks empty, as a folder that is not mounted. What is written meanwhile is gone afterward.
    pub is_unmounted: bool,
    /// Every request waits this long first.
    pub delay: Duration,
    /// This share of requests fail. Half of the writes and deletions among them take effect all the same.
    pub error_percent: u64,
    /// This share of writes are acknowledged and not stored.
    pub drop_percent: u64,
    /// This share of writes are acknowledged and stored with a wrong byte.
    pub garble_percent: u64,
    /// Requests for these paths fail as given.
    pub failing: BTreeMap<String, StoreError>,
}

/// Clones share the objects. The methods here are the test's own view, which no fault touches.
#[derive(Clone)]
pub struct MemoryStore(Arc<Mutex<State>>);

type Objects = BTreeMap<String, Bytes>;

struct State {
    random: SeededRandom,
    faults: Faults,
    objects: Objects,
    /// What requests see while the store is unmounted.
    mount_point: Objects,
    harmed: BTreeSet<String>,
    changes: u64,
}

impl MemoryStore {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            random: SeededRandom::new(seed),
            faults: Faults::default(),
            objects: Objects::new(),
            mount_point: Objects::new(),
            harmed: BTreeSet::new(),
            changes: 0,
        })))
    }

    /// They hold from now on, until others are set.
    pub fn set_faults(&self, faults: Faults) {
        let mut state = self.0.lock();
        if !faults.is_unmounted {
            state.mount_point.clear();
        }
        state.faults = faults;
    }

    /// The paths of all objects, in order. Those of chunks end in `.chunk`.
    pub fn paths(&self) -> Vec<String> {
        self.0.lock().objects.keys().cloned().collect()
    }

    /// The paths that were written while the store was unmounted, if it still is.
    pub fn stray_paths(&self) -> Vec<String> {
        self.0.lock().mount_point.keys().cloned().collect()
    }

    pub fn contents(&self, path: &str) -> Option<Bytes> {
        self.0.lock().objects.get(path).cloned()
    }

    /// Makes an object vanish.
    pub fn lose(&self, path: &str) {
        let mut state = self.0.lock();
        state.objects.remove(path);
        state.harmed.insert(path.into());
    }

    /// Changes one byte of an object.
    pub fn rot(&self, path: &str) {
        let mut state = self.0.lock();
        if let Some(rotten) = state.objects.get(path).map(|contents| state.garbled(contents)) {
            state.objects.insert(path.into(), rotten);
            state.harmed.insert(path.into());
        }
    }

    /// Whether the test has lost or rotted this object.
    pub fn is_harmed(&self, path: &str) -> bool {
        self.0.lock().harmed.contains(path)
    }

    /// A count that grows with every write and deletion.
    pub fn changes(&self) -> u64 {
        self.0.lock().changes
    }

    fn request<'a, T: Send + 'a>(
        &'a self,
        path: &'a str,
        effect: impl FnOnce(&mut State) -> Result<T, StoreError> + Send + 'a,
    ) -> Answer<'a, T> {
        Box::pin(async move {
            let delay = self.0.lock().faults.delay;
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            let mut state = self.0.lock();
            if state.faults.is_away {
                Err(StoreError::Away("the connection was refused".into()))
            } else if state.faults.refuses {
                Err(StoreError::Refused("access is denied".into()))
            } else if let Some(error) = state.faults.failing.get(path) {
                Err(error.clone())
            } else if state.happens(state.faults.error_percent) {
                if state.happens(50) {
                    let _ = effect(&mut state);
                }
                Err(StoreError::Away("it reported an internal error".into()))
            } else {
                effect(&mut state)
            }
        })
    }
}

impl State {
    fn happens(&self, percent: u64) -> bool {
        percent > 0 && self.random.below(100) < percent
    }

    fn garbled(&self, contents: &[u8]) -> Bytes {
        let mut bytes = contents.to_vec();
        if let Some(byte) = bytes.get_mut(self.random.below(contents.len().max(1) as u64) as usize) {
            *byte = byte.wrapping_add(1);
        }
        bytes.into()
    }

    fn visible(&mut self) -> &mut Objects {
        if self.faults.is_unmounted { &mut self.mount_point } else { &mut self.objects }
    }

    fn find(&mut self, path: &str) -> Result<Bytes, StoreError> {
        self.visible().get(path).cloned().ok_or_else(|| StoreError::Missing(path.into()))
    }

    fn write(&mut self, path: &str, contents: Bytes) {
        if !self.happens(self.faults.drop_percent) {
            let stored =
                if self.happens(self.faults.garble_percent) { self.garbled(&contents) } else { contents };
            self.visible().insert(path.into(), stored);
            self.changes += 1;
        }
    }
}

impl Backend for MemoryStore {
    fn read<'a>(&'a self, path: &'a str, bytes: Option<Range<u64>>) -> Answer<'a, Bytes> {
        self.request(path, move |state| match (state.find(path)?, bytes) {
            (contents, None) => Ok(contents),
            (contents, Some(bytes)) if bytes.end <= contents.len() as u64 => {
                Ok(contents.slice(bytes.start as usize..bytes.end as usize))
            }
            _ => Err(StoreError::Damaged(path.into())),
        })
    }

    fn length<'a>(&'a self, path: &'a str) -> Answer<'a, u64> {
        self.request(path, |state| Ok(state.find(path)?.len() as u64))
    }

    fn list<'a>(&'a self, directory: &'a str) -> Answer<'a, Vec<String>> {
        self.request(directory, move |state| {
            let prefix = if directory.is_empty() { String::new() } else { format!("{directory}/") };
            let names =
                state.visible().keys().filter_map(|path| path.strip_prefix(&prefix)?.split('/').next());
            Ok(BTreeSet::from_iter(names).into_iter().map(String::from).collect())
        })
    }

    fn upload<'a>(&'a self, path: &'a str, _length: u64) -> Answer<'a, Box<dyn Upload>> {
        let upload = NewObject { store: self.clone(), path: path.into(), contents: Vec::new() };
        Box::pin(async move { Ok(Box::new(upload) as _) })
    }

    fn create<'a>(&'a self, path: &'a str, contents: Bytes) -> Answer<'a, bool> {
        self.request(path, move |state| {
            let is_free = !state.visible().contains_key(path);
            if is_free {
                state.write(path, contents);
            }
            Ok(is_free)
        })
    }

    fn delete<'a>(&'a self, path: &'a str) -> Answer<'a, ()> {
        self.request(path, move |state| {
            state.visible().remove(path);
            state.changes += 1;
            Ok(())
        })
    }
}

struct NewObject {
    store: MemoryStore,
    path: String,
    contents: Vec<u8>,
}

impl Upload for NewObject {
    fn append(&mut self, bytes: Bytes) -> Answer<'_, ()> {
        self.contents.extend_from_slice(&bytes);
        Box::pin(async { Ok(()) })
    }

    fn finish(&mut self) -> Answer<'_, ()> {
        let (path, contents) = (&self.path, std::mem::take(&mut self.contents));
        self.store.request(path, move |state| {
            state.write(path, contents.into());
            Ok(())
        })
    }

    fn abort(&mut self) -> Answer<'_, ()> {
        Box::pin(async { Ok(()) })
    }
}
