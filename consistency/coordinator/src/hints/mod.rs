//! Hinted handoff: the coordinator keeps the writes that a replica missed, and delivers them when it is back.
//!
//! Hints gather in memory and are written out every second, so a crash loses the newest. They are also bounded
//! in time and size. Whatever they lose is left to anti-entropy repair.

mod delivery;
pub mod files;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_config::Settings;
use firn_io::Io;
use firn_model::NodeId;
use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, Notify};
use tokio::time::{Instant, timeout};

pub use self::delivery::register;
use self::files::{Batch, Directory, Hint, HintFile};

const FLUSH_PERIOD: Duration = Duration::from_secs(1);
const FILE_BYTES: u64 = 2 << 20;
/// Per node. More than this gathers only if the disk cannot keep up.
const BUFFER_BYTES: u64 = 32 << 20;

pub struct Hints {
    directory: Directory,
    enabled: bool,
    window: Duration,
    bytes_per_node: u64,
    state: Mutex<State>,
    /// The number of the last file. Held while files are written.
    last_number: AsyncMutex<u64>,
    added: Notify,
    file_is_full: Notify,
    stored: Notify,
}

#[derive(Default)]
struct State {
    queues: BTreeMap<NodeId, Queue>,
    /// Nodes that missed a write for which there is no hint.
    unhinted: BTreeSet<NodeId>,
    /// This node is leaving, so it keeps no more hints.
    is_leaving: bool,
}

/// Exists only while a node has hints.
struct Queue {
    buffer: Vec<Hint>,
    buffer_bytes: u64,
    files: VecDeque<HintFile>,
    /// Of the buffer, of hints being written, and of the files.
    bytes: u64,
    /// When the node last took a delivery, or else got its first hint.
    waiting_since: Instant,
}

impl Default for Queue {
    fn default() -> Self {
        Self {
            buffer: Vec::new(),
            buffer_bytes: 0,
            files: VecDeque::new(),
            bytes: 0,
            waiting_since: Instant::now(),
        }
    }
}

impl Hints {
    pub async fn open(io: &Io, settings: &Settings) -> std::io::Result<Arc<Self>> {
        let directory = Directory { io: io.clone(), path: settings.data_dir.join("hints") };
        let (files, mut state) = (directory.open().await?, State::default());
        for file in &files {
            let queue = state.queues.entry(file.node).or_default();
            queue.files.push_back(*file);
            queue.bytes += file.bytes;
        }
        Ok(Arc::new(Self {
            directory,
            enabled: settings.hinted_handoff_enabled,
            window: settings.max_hint_window,
            bytes_per_node: Some(settings.max_hints_size_per_host)
                .filter(|limit| *limit > 0)
                .unwrap_or(u64::MAX),
            state: Mutex::new(state),
            last_number: AsyncMutex::new(files.last().map_or(0, |file| file.number)),
            added: Notify::new(),
            file_is_full: Notify::new(),
            stored: Notify::new(),
        }))
    }

    /// Returns whether the hint is kept.
    pub fn add(&self, node: NodeId, mutation: &Bytes) -> bool {
        let mut state = self.state.lock();
        let is_full = |queue: &Queue| {
            queue.buffer_bytes >= BUFFER_BYTES
                || queue.bytes >= self.bytes_per_node
                || queue.waiting_since.elapsed() > self.window
        };
        if !self.enabled || state.is_leaving || state.queues.get(&node).is_some_and(is_full) {
            state.unhinted.insert(node);
            return false;
        }
        let queue = state.queues.entry(node).or_default();
        queue.buffer.push(Hint {
            made_at_seconds: self.directory.io.clock.now_seconds(),
            mutation: mutation.clone(),
        });
        queue.buffer_bytes += mutation.len() as u64;
        queue.bytes += mutation.len() as u64;
        if queue.buffer_bytes >= FILE_BYTES {
            self.file_is_full.notify_one();
        }
        self.added.notify_one();
        true
    }

    pub fn note_unhinted(&self, node: NodeId) {
        self.state.lock().unhinted.insert(node);
    }

    pub fn set_leaving(&self, is_leaving: bool) {
        self.state.lock().is_leaving = is_leaving;
    }

    /// The size of the hints that wait for each node.
    pub fn pending(&self) -> BTreeMap<NodeId, u64> {
        self.state.lock().queues.iter().map(|(node, queue)| (*node, queue.bytes)).collect()
    }

    /// The nodes that have missed a write without a hint since the last call.
    pub fn take_unhinted(&self) -> BTreeSet<NodeId> {
        std::mem::take(&mut self.state.lock().unhinted)
    }

    pub async fn flush_in_background(self: Arc<Self>) {
        loop {
            self.added.notified().await;
            let _ = timeout(FLUSH_PERIOD, self.file_is_full.notified()).await;
            self.flush().await;
        }
    }

    /// Makes every hint so far durable, and returns whether that worked. It finishes even if the caller leaves.
    pub async fn flush(self: &Arc<Self>) -> bool {
        tokio::spawn(self.clone().write_buffers()).await.unwrap_or(false)
    }

    /// Returns once every hint so far has been delivered or dropped.
    pub async fn outlast_present(self: &Arc<Self>) {
        while !self.flush().await {
            tokio::time::sleep(FLUSH_PERIOD).await;
        }
        let last = *self.last_number.lock().await;
        let is_earlier = |queue: &Queue| queue.files.front().is_some_and(|file| file.number <= last);
        while self.state.lock().queues.values().any(is_earlier) {
            tokio::time::sleep(FLUSH_PERIOD / 20).await;
        }
    }

    async fn write_buffers(self: Arc<Self>) -> bool {
        let mut last_number = self.last_number.lock().await;
        let (mut all_written, nodes) = (true, self.pending());
        for node in nodes.into_keys() {
            let take = |queue: &mut Queue| {
                (std::mem::take(&mut queue.buffer), std::mem::take(&mut queue.buffer_bytes))
            };
            let (hints, bytes) = self.state.lock().queues.get_mut(&node).map(take).unwrap_or_default();
            if hints.is_empty() {
                continue;
            }
            *last_number += 1;
            let written = self.directory.write(node, *last_number, Batch { hints: hints.clone() }).await;
            let mut state = self.state.lock();
            let queue = state.queues.entry(node).or_default();
            match written {
                Ok(file) => {
                    queue.files.push_back(file);
                    queue.bytes = queue.bytes - bytes + file.bytes;
                    self.stored.notify_one();
                }
                // They stay in memory, so that a caller who waited behind this flush fails too.
                Err(error) => {
                    tracing::warn!("cannot store hints: {error}");
                    queue.buffer.extend(hints);
                    queue.buffer_bytes += bytes;
                    self.added.notify_one();
                    all_written = false;
                }
            }
        }
        all_written
    }

    fn oldest_file(&self, node: NodeId) -> Option<HintFile> {
        self.state.lock().queues.get(&node)?.files.front().copied()
    }

    /// Takes the node's oldest file off its queue.
    fn forget(&self, file: HintFile, delivered: bool) {
        let mut state = self.state.lock();
        if !delivered {
            state.unhinted.insert(file.node);
        }
        let queue = state.queues.entry(file.node).or_default();
        queue.files.pop_front();
        (queue.bytes, queue.waiting_since) = (queue.bytes - file.bytes, Instant::now());
        if queue.bytes == 0 {
            state.queues.remove(&file.node);
        }
    }
}
