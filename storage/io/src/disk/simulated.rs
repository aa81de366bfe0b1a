//! A disk in memory that forgets what was not synced.
//!
//! The fault model of a power cut:
//! - Each write since a file's last sync is kept, lost or cut short, independently of the others.
//! - Each directory keeps some prefix of the creations, renames and removals since its last sync.
//! - Directories themselves, and whatever was synced, are never damaged.
//!
//! Apart from that, a test can make bytes [rot](SimulatedDisk::rot).

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use super::{Disk, DiskLock, File, parent_of};
use crate::Random;

/// The device. It outlives the processes that [`mount`](Self::mount) it.
#[derive(Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

type Names = BTreeMap<PathBuf, Arc<Mutex<Contents>>>;

#[derive(Default)]
struct State {
    /// Counts crashes. A mount from before the last one belongs to a dead process.
    boot: u64,
    changes_until_failure: Option<u64>,
    steps_until_failure: Option<u64>,
    has_failed: bool,
    is_full: bool,
    fails_next_sync: bool,
    name_changes: u64,
    directories: BTreeSet<PathBuf>,
    names: Names,
    synced_names: Names,
    /// Per directory, the changes to its names since it was synced.
    unsynced_names: BTreeMap<PathBuf, Vec<NameChange>>,
    locks: BTreeMap<PathBuf, Weak<()>>,
}

struct NameChange {
    removed: Option<PathBuf>,
    added: Option<(PathBuf, Arc<Mutex<Contents>>)>,
}

#[derive(Clone, Default)]
struct Contents {
    current: Vec<u8>,
    synced: Vec<u8>,
    unsynced: Vec<Change>,
    /// The offsets at which reads get a wrong byte, until it is written again.
    rotten: BTreeSet<usize>,
}

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

impl NameChange {
    fn apply(&self, names: &mut Names) {
        if let Some(path) = &self.removed {
            names.remove(path);
        }
        names.extend(self.added.clone());
    }
}

impl Change {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Write(offset, data) => {
                let end = offset + data.len();
                bytes.resize(bytes.len().max(end), 0);
                bytes[*offset..end].copy_from_slice(data);
            }
            Self::Resize(size) => bytes.resize(*size, 0),
        }
    }
}

impl Contents {
    fn change(&mut self, change: Change) {
        change.apply(&mut self.current);
        self.rotten.retain(|at| match &change {
            Change::Write(offset, data) => !(*offset..offset + data.len()).contains(at),
            Change::Resize(size) => at < size,
        });
        self.unsynced.push(change);
    }

    fn lose_power(&mut self, random: &dyn Random) {
        for mut change in self.unsynced.drain(..) {
            match (random.below(4), &mut change) {
                (0, _) => continue,
                (1, Change::Write(_, data)) => data.truncate(random.below(data.len() as u64) as usize),
                _ => {}
            }
            change.apply(&mut self.synced);
        }
        self.current = self.synced.clone();
    }
}

impl SimulatedDisk {
    pub fn new() -> Self {
        Self::default()
    }

    /// The disk as a newly started process sees it. It stops working at the next crash.
    pub fn mount(&self) -> Arc<dyn Disk> {
        Arc::new(Mount { state: self.0.clone(), boot: self.0.lock().boot })
    }

    /// `kill -9`: the process is gone, and the operating system keeps all that it wrote.
    pub fn kill_process(&self) {
        let mut state = self.0.lock();
        state.boot += 1;
        (state.changes_until_failure, state.steps_until_failure, state.has_failed) = (None, None, false);
        state.name_changes += 1;
        state.locks.clear();
    }

    /// The process is gone, and so is a random part of what it did not sync.
    pub fn cut_power(&self, random: &dyn Random) {
        self.kill_process();
        let state = &mut *self.0.lock();
        for changes in std::mem::take(&mut state.unsynced_names).into_values() {
            let kept = random.below(changes.len() as u64 + 1) as usize;
            changes[..kept].iter().for_each(|change| change.apply(&mut state.synced_names));
        }
        state.names = state.synced_names.clone();
        state.names.values().for_each(|contents| contents.lock().lose_power(random));
    }

    /// Lets `changes` more writes, syncs, renames and removals through, and fails all later ones
    /// until the next crash. This stops a process at any chosen step.
    pub fn fail_after(&self, changes: u64) {
        let mut state = self.0.lock();
        (state.changes_until_failure, state.has_failed) = (Some(changes), false);
    }

    /// As [`fail_after`](Self::fail_after), but writes do not count: a power cut tears those anyway.
    pub fn fail_after_steps(&self, steps: Option<u64>) {
        self.0.lock().steps_until_failure = steps;
    }

    /// While it is full, a write that would make a file longer stores half its bytes, and fails.
    pub fn set_full(&self, is_full: bool) {
        self.0.lock().is_full = is_full;
    }

    /// The next fsync of a file fails, and drops what it was to write, as Linux does. Later ones succeed.
    pub fn fail_next_sync(&self) {
        self.0.lock().fails_next_sync = true;
    }

    /// Makes one byte of a file read wrong. [`inspect_durable`](Self::inspect_durable) still shows what was written.
    pub fn rot(&self, path: &Path, offset: u64) {
        self.0.lock().names[path].lock().rotten.insert(offset as usize);
    }

    /// The files that have a rotten byte.
    pub fn rotten_files(&self) -> Vec<PathBuf> {
        let state = self.0.lock();
        let rotten = state.names.iter().filter(|(_, contents)| !contents.lock().rotten.is_empty());
        rotten.map(|(path, _)| path.clone()).collect()
    }

    /// Another device with the same files, as a snapshot of the volume gives. All of it counts as synced.
    pub fn copy(&self) -> Self {
        let state = self.0.lock();
        let copy = |contents: &Contents| Contents {
            synced: contents.current.clone(),
            unsynced: Vec::new(),
            ..contents.clone()
        };
        let files = state.names.iter().map(|(path, it)| (path.clone(), Arc::new(copy(&it.lock()).into())));
        let (names, directories) = (Names::from_iter(files), state.directories.clone());
        Self(Arc::new(State { directories, synced_names: names.clone(), names, ..State::default() }.into()))
    }

    /// Whether a change has been refused since the last crash.
    pub fn has_failed(&self) -> bool {
        self.0.lock().has_failed
    }

    /// Rises whenever a file appears or goes.
    pub fn name_changes(&self) -> u64 {
        self.0.lock().name_changes
    }

    /// What a file is certain to hold after a power cut, if it is certain to be there.
    pub fn inspect_durable<T>(&self, path: &Path, inspect: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let state = self.0.lock();
        let contents = state.names.get(path).filter(|_| state.synced_names.contains_key(path))?.lock();
        contents.unsynced.is_empty().then(|| inspect(&contents.synced))
    }

    /// Every file under `directory`, with its size.
    pub fn files(&self, directory: &Path) -> Vec<(PathBuf, u64)> {
        let state = self.0.lock();
        let inside = state.names.iter().filter(|(path, _)| path.starts_with(directory));
        inside.map(|(path, contents)| (path.clone(), contents.lock().current.len() as u64)).collect()
    }
}

#[derive(Clone)]
struct Mount {
    state: Arc<Mutex<State>>,
    boot: u64,
}

fn not_found(path: &Path) -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, format!("{}: no such file or directory", path.display()))
}

impl Mount {
    fn to_read(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        if state.boot != self.boot {
            return Err(io::Error::other("the simulated process has crashed"));
        }
        Ok(state)
    }

    fn to_write(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.to_read()?;
        state.has_failed |= !count_down(&mut state.changes_until_failure);
        if state.has_failed { Err(io::Error::other("simulated disk failure")) } else { Ok(state) }
    }

    fn to_change(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.to_read()?;
        state.has_failed |= !count_down(&mut state.steps_until_failure);
        drop(state);
        self.to_write()
    }
}

/// False once nothing is left.
fn count_down(left: &mut Option<u64>) -> bool {
    left.as_mut().is_none_or(|left| left.checked_sub(1).map(|less| *left = less).is_some())
}

impl State {
    fn change_name(&mut self, path: &Path, change: NameChange) {
        change.apply(&mut self.names);
        self.name_changes += 1;
        self.unsynced_names.entry(parent_of(path).into()).or_default().push(change);
    }

    fn contents(&self, path: &Path) -> io::Result<Arc<Mutex<Contents>>> {
        self.names.get(path).cloned().ok_or_else(|| not_found(path))
    }
}

impl Disk for Mount {
    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let mut state = self.to_change()?;
        if !state.directories.contains(parent_of(path)) {
            return Err(not_found(parent_of(path)));
        }
        if !state.names.contains_key(path) {
            state.change_name(path, NameChange { removed: None, added: Some((path.into(), Arc::default())) });
        }
        let contents = state.contents(path)?;
        contents.lock().change(Change::Resize(0));
        Ok(Arc::new(OpenFile { mount: self.clone(), contents }))
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(OpenFile { mount: self.clone(), contents: self.to_read()?.contents(path)? }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.to_change()?;
        let added = Some((to.into(), state.contents(from)?));
        state.change_name(to, NameChange { removed: Some(from.into()), added });
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.to_change()?;
        state.contents(path)?;
        state.change_name(path, NameChange { removed: Some(path.into()), added: None });
        Ok(())
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.to_write()?.directories.extend(path.ancestors().map(PathBuf::from));
        Ok(())
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        let mut state = self.to_change()?;
        state.name_changes += 1;
        state.directories.retain(|inside| !inside.starts_with(path));
        state.names.retain(|inside, _| !inside.starts_with(path));
        state.synced_names.retain(|inside, _| !inside.starts_with(path));
        state.unsynced_names.retain(|inside, _| !inside.starts_with(path));
        Ok(())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        let mut state = self.to_change()?;
        for change in state.unsynced_names.remove(path).unwrap_or_default() {
            change.apply(&mut state.synced_names);
        }
        Ok(())
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let state = self.to_read()?;
        let inside =
            state.names.keys().chain(&state.directories).filter(|entry| entry.parent() == Some(path));
        let names: BTreeSet<_> = inside.filter_map(|entry| entry.file_name()?.to_str()).collect();
        Ok(names.into_iter().map(String::from).collect())
    }

    fn lock(&self, path: &Path) -> io::Result<DiskLock> {
        let mut state = self.to_read()?;
        if state.locks.get(path).is_some_and(|holder| holder.strong_count() > 0) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let lock = Arc::new(());
        state.locks.insert(path.into(), Arc::downgrade(&lock));
        Ok(Box::new(lock))
    }

    fn free_bytes(&self, _: &Path) -> io::Result<u64> {
        Ok(if self.to_read()?.is_full { 0 } else { u64::MAX })
    }
}

struct OpenFile {
    mount: Mount,
    contents: Arc<Mutex<Contents>>,
}

impl File for OpenFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let _state = self.mount.to_read()?;
        let contents = self.contents.lock();
        let bytes = contents.current.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        for at in contents.rotten.range(offset as usize..offset as usize + buffer.len()) {
            buffer[at - offset as usize] ^= 0x55;
        }
        Ok(())
    }

    fn read_cached_at(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.read_at(offset, buffer).is_ok()
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let (state, mut contents) = (self.mount.to_write()?, self.contents.lock());
        let fits = !state.is_full || offset as usize + data.len() <= contents.current.len();
        contents
            .change(Change::Write(offset as usize, data[..data.len() / if fits { 1 } else { 2 }].to_vec()));
        if fits { Ok(()) } else { Err(io::ErrorKind::StorageFull.into()) }
    }

    fn size(&self) -> io::Result<u64> {
        let _state = self.mount.to_read()?;
        Ok(self.contents.lock().current.len() as u64)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        let _state = self.mount.to_change()?;
        self.contents.lock().change(Change::Resize(size as usize));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.mount.to_change()?;
        let contents = &mut *self.contents.lock();
        if std::mem::take(&mut state.fails_next_sync) {
            // Reads still find the bytes in the page cache.
            contents.unsynced.clear();
            return Err(io::Error::other("simulated failure of an fsync"));
        }
        contents.unsynced.drain(..).for_each(|change| change.apply(&mut contents.synced));
        Ok(())
    }
}
