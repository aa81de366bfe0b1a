//! Files and directories.
//!
//! Calls block. A write reaches the operating system before it returns, so it survives the death
//! of the process. It survives a power cut only after [`File::sync`], and a file's name only after
//! [`Disk::sync_directory`].

mod buffers;
mod open_files;
mod real;
mod simulated;

use std::io;
use std::path::Path;
use std::sync::Arc;

pub use open_files::OpenFiles;
pub use real::RealDisk;
pub use simulated::SimulatedDisk;

/// Holds a lock until it is dropped or the process ends.
pub type DiskLock = Box<dyn Send + Sync>;

pub trait Disk: Send + Sync {
    /// Opens a file for reading and writing, and empties it if it exists.
    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    /// Opens an existing file for reading and writing.
    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    /// Opens an existing file, which may lie on a read-only file system.
    fn open_to_read(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        self.open(path)
    }

    /// Renames within one directory, replacing any file at `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Creates a directory and its missing parents, durably.
    fn create_directory(&self, path: &Path) -> io::Result<()>;
    /// Removes a directory and all it holds.
    fn remove_directory(&self, path: &Path) -> io::Result<()>;
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
    /// The names in a directory, sorted. A missing directory is empty.
    fn list(&self, path: &Path) -> io::Result<Vec<String>>;
    /// Locks the file at `path`, creating it if need be. Fails with `WouldBlock` if it is held.
    fn lock(&self, path: &Path) -> io::Result<DiskLock>;
    /// The room that is left for files in a directory.
    fn free_bytes(&self, path: &Path) -> io::Result<u64>;

    /// A whole file.
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let file = self.open(path)?;
        let mut contents = vec![0; file.size()? as usize];
        file.read_at(0, &mut contents)?;
        Ok(contents)
    }

    /// Replaces a file durably. After a crash it has its old contents or the new ones, and a file
    /// with the extension `tmp` may be left beside it.
    fn replace(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        let temporary = path.with_added_extension("tmp");
        let file = self.create(&temporary)?;
        file.write_at(0, contents)?;
        file.sync()?;
        self.rename(&temporary, path)?;
        self.sync_directory(parent_of(path))
    }
}

pub trait File: Send + Sync {
    /// Fills `buffer`, or fails with `UnexpectedEof`.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Fills `buffer` if that takes no wait for the device, and says whether it did.
    fn read_cached_at(&self, offset: u64, buffer: &mut [u8]) -> bool;
    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    fn set_size(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Whether a write failed only for lack of room, and so may be repeated.
pub fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether the device could not read what it had stored.
pub fn is_media_error(error: &io::Error) -> bool {
    error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error())
}
