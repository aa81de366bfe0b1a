//! The commit log: every mutation of the node, in the order of arrival.
//!
//! A writer appends to a buffer, lets the other ready requests do the same, and then hands the
//! buffer to the operating system, so that they all share one system call. An fsync likewise
//! serves everyone who waits for it. After a failed write or fsync nothing is known about the
//! file, so the log takes no more. Only a write that found no room is kept, and made again.

mod durable;
mod record;
mod replay;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::Poll;

use bytes::Bytes;
use firn_io::{File, Io, is_out_of_space};
use firn_model::codec::checksum;
use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, watch};

use durable::Deferred;
pub(crate) use record::Position;
use record::{FORMAT, Record, file_of, offset_of, path_of, position};

use crate::{CommitLogSync, Error, Options, Result};

/// With these two limits, an offset always fits in 32 bits.
const MAX_FILE_BYTES: u64 = 1 << 30;
const MAX_MUTATION_BYTES: usize = 1 << 30;
/// A larger buffer is freed after its write, and not kept for the next.
const KEPT_BUFFER_BYTES: usize = 1 << 20;

pub(crate) struct CommitLog {
    io: Io,
    directory: PathBuf,
    mode: CommitLogSync,
    file_bytes: u64,
    /// The number of the first file that this process writes.
    run: u32,
    pending: Mutex<Pending>,
    files: Mutex<Files>,
    written: AtomicU64,
    synced: watch::Sender<Position>,
    /// Held across an fsync, so that none is reported before an earlier one has ended.
    syncing: Arc<tokio::sync::Mutex<()>>,
    deferred: Mutex<Vec<Deferred>>,
    failure: OnceLock<String>,
    is_full: AtomicBool,
}

/// What has been appended and not yet written: stretches of bytes, each for one file.
struct Pending {
    stretches: Vec<(Position, Vec<u8>)>,
    spare: Vec<u8>,
    end: Position,
}

struct Files {
    /// Ascending.
    on_disk: VecDeque<u32>,
    /// The files with writes that may not be durable. The last is the current one.
    open: Vec<(u32, Arc<dyn File>)>,
    directory_synced: bool,
}

impl CommitLog {
    /// Replays the log through `apply`, and opens it at a position beyond `flushed`.
    pub fn open(
        io: &Io,
        directory: PathBuf,
        options: &Options,
        flushed: Position,
        apply: impl FnMut(Position, &Bytes) -> Result<()>,
    ) -> Result<Self> {
        io.disk.create_directory(&directory)?;
        let on_disk = replay::files(&*io.disk, &directory)?;
        replay::replay(&*io.disk, &directory, &on_disk, apply)?;
        let run = on_disk.last().copied().unwrap_or(0).max(file_of(flushed)) + 1;
        let start = position(run, 0);
        if !on_disk.is_empty() {
            io.disk.sync_directory(&directory)?;
        }
        Ok(Self {
            io: io.clone(),
            directory,
            mode: options.commitlog_sync,
            file_bytes: options.commitlog_file_bytes.min(MAX_FILE_BYTES),
            run,
            pending: Mutex::new(Pending { stretches: Vec::new(), spare: Vec::new(), end: start }),
            files: Mutex::new(Files { on_disk: on_disk.into(), open: Vec::new(), directory_synced: true }),
            written: AtomicU64::new(start),
            synced: watch::Sender::new(start),
            syncing: Arc::default(),
            deferred: Mutex::default(),
            failure: OnceLock::new(),
            is_full: AtomicBool::new(false),
        })
    }

    /// No later record starts before this position, and no earlier one at or after it.
    pub fn end(&self) -> Position {
        self.pending.lock().end
    }

    /// Buffers a mutation, and returns the position to [`commit`](Self::commit).
    pub fn append(&self, mutation: &Bytes) -> Result<Position> {
        self.check_running()?;
        if mutation.len() > MAX_MUTATION_BYTES {
            return Err(Error::Invalid(format!("a mutation of {} bytes is over 1 GiB", mutation.len())));
        }
        let record = Record { run: self.run, synced: *self.synced.borrow(), mutation: mutation.clone() };
        let sum = checksum(mutation);

        let Pending { stretches, spare, end } = &mut *self.pending.lock();
        if offset_of(*end) >= self.file_bytes {
            *end = position(file_of(*end) + 1, 0);
        }
        if stretches.is_empty() || offset_of(*end) == 0 {
            stretches.push((*end, std::mem::take(spare)));
        }
        let (start, bytes) = stretches.last_mut().expect("a stretch was just pushed");
        if offset_of(*end) == 0 {
            bytes.extend(FORMAT.wrap(&[]));
        }
        record.put(bytes, *start + bytes.len() as u64, sum);
        *end = *start + bytes.len() as u64;
        Ok(*end)
    }

    /// Returns when the log up to `position` is as safe as the mode promises.
    pub async fn commit(self: &Arc<Self>, position: Position) -> Result<()> {
        yield_once().await;
        self.write_up_to(position)?;
        match self.mode {
            CommitLogSync::Periodic(_) => return Ok(()),
            CommitLogSync::Batch => {}
            CommitLogSync::Group(window) => {
                let mut synced = self.synced.subscribe();
                let _ =
                    Box::pin(tokio::time::timeout(window, synced.wait_for(|&up_to| up_to >= position))).await;
            }
        }
        Box::pin(self.sync_up_to(position)).await
    }

    /// For a writer that does not commit: writes the buffer out if it has grown large.
    pub fn bound_buffer(&self, position: Position) -> Result<()> {
        let unwritten = position.saturating_sub(self.written.load(Ordering::Acquire));
        if unwritten > KEPT_BUFFER_BYTES as u64 / 2 { self.write_up_to(position) } else { Ok(()) }
    }

    pub async fn sync_up_to(self: &Arc<Self>, position: Position) -> Result<()> {
        let is_synced = || *self.synced.borrow() >= position;
        if is_synced() {
            return Ok(());
        }
        let turn = self.syncing.clone().lock_owned().await;
        if is_synced() { Ok(()) } else { self.sync(turn).await }
    }

    async fn sync(self: &Arc<Self>, turn: OwnedMutexGuard<()>) -> Result<()> {
        let log = self.clone();
        let sync = move || {
            let _turn = turn;
            log.with_deferred(|| {
                log.write_up_to(log.end())?;
                log.check_running()?;
                log.sync_written().map_err(|error| log.stop(&error))
            })
        };
        self.io.threads.blocking(sync).await
    }

    /// Deletes the files that lie wholly before `needed`. It blocks.
    pub fn discard_before(&self, needed: Position) -> Result<()> {
        let next = || self.files.lock().on_disk.pop_front_if(|file| *file < file_of(needed));
        while let Some(file) = next() {
            self.io.disk.remove(&path_of(&self.directory, file))?;
            // The file need not be synced now, but its removal must be: should it come back torn
            // after a power cut, later records would prove that it had been whole.
            let mut files = self.files.lock();
            files.directory_synced = false;
            let handles: Vec<_> = files.open.extract_if(.., |(open, _)| *open == file).collect();
            drop((files, handles));
        }
        Ok(())
    }

    /// Makes the next record start a new file, so that the current one can be discarded.
    pub fn close_file(&self) {
        let mut pending = self.pending.lock();
        if offset_of(pending.end) > 0 {
            pending.end = position(file_of(pending.end) + 1, 0);
        }
    }

    /// What must be flushed for the log to fit in `total_bytes`: all before this position.
    pub fn overflow(&self, total_bytes: u64) -> Position {
        let allowed = (total_bytes / self.file_bytes).max(2) as usize;
        let on_disk = &self.files.lock().on_disk;
        on_disk.len().checked_sub(allowed).map_or(0, |excess| position(on_disk[excess], 0))
    }

    pub fn is_full(&self) -> bool {
        self.is_full.load(Ordering::Relaxed)
    }

    /// Finds out whether the disk has `wanted_bytes` of room, and has taken all that it refused. It blocks.
    pub fn check_room(&self, wanted_bytes: u64) {
        let has_room = self.io.disk.free_bytes(&self.directory).map_or(true, |free| free >= wanted_bytes);
        self.set_full(
            !has_room || self.is_full() && matches!(self.write_up_to(self.end()), Err(Error::DiskFull)),
        );
    }

    fn set_full(&self, is_full: bool) {
        match (self.is_full.swap(is_full, Ordering::Relaxed), is_full) {
            (false, true) => tracing::error!("{}", Error::DiskFull),
            (true, false) => tracing::info!("the disk has room again, and writes go on"),
            _ => {}
        }
    }

    fn write_up_to(&self, position: Position) -> Result<()> {
        let is_written = || self.written.load(Ordering::Acquire) >= position;
        if is_written() {
            return Ok(());
        }
        let mut files = self.files.lock();
        self.check_running()?;
        if is_written() {
            return Ok(());
        }
        let (stretches, end) = {
            let mut pending = self.pending.lock();
            (std::mem::take(&mut pending.stretches), pending.end)
        };
        let mut stretches = stretches.into_iter();
        while let Some((start, mut bytes)) = stretches.next() {
            match self.write(&mut files, start, &bytes) {
                Ok(()) => {}
                Err(error) if is_out_of_space(&error) => {
                    self.pending.lock().stretches.splice(..0, [(start, bytes)].into_iter().chain(stretches));
                    self.set_full(true);
                    return Err(Error::DiskFull);
                }
                Err(error) => return Err(self.stop(&error)),
            }
            if bytes.capacity() <= KEPT_BUFFER_BYTES {
                bytes.clear();
                self.pending.lock().spare = bytes;
            }
        }
        self.written.store(end, Ordering::Release);
        Ok(())
    }

    fn write(&self, files: &mut Files, start: Position, bytes: &[u8]) -> io::Result<()> {
        let number = file_of(start);
        if offset_of(start) == 0 && files.on_disk.back() != Some(&number) {
            files.open.push((number, self.io.disk.create(&path_of(&self.directory, number))?));
            files.on_disk.push_back(number);
            files.directory_synced = false;
        }
        match files.open.last() {
            Some((current, file)) if *current == number => file.write_at(offset_of(start), bytes),
            // The file was discarded, so these records have been flushed already.
            _ => Ok(()),
        }
    }

    fn sync_written(&self) -> io::Result<()> {
        let (written, open, directory_synced) = {
            let mut files = self.files.lock();
            let (open, closed) = (files.open.clone(), files.open.len().saturating_sub(1));
            files.open.drain(..closed);
            (self.written.load(Ordering::Acquire), open, std::mem::replace(&mut files.directory_synced, true))
        };
        open.iter().try_for_each(|(_, file)| file.sync())?;
        if !directory_synced {
            self.io.disk.sync_directory(&self.directory)?;
        }
        self.synced.send_replace(written);
        Ok(())
    }

    fn check_running(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |cause| Err(Error::WritesStopped(cause.clone())))
    }

    fn stop(&self, cause: &io::Error) -> Error {
        let error = Error::WritesStopped(self.failure.get_or_init(|| cause.to_string()).clone());
        tracing::error!("{error}");
        error
    }
}

/// Unlike the runtime's own yield, this does not wait for a poll of the sockets.
async fn yield_once() {
    let mut yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
