//! The machine's file system.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use super::{Disk, DiskLock, File, parent_of};

pub struct RealDisk;

/// The operating system's errors do not say which file they are about.
fn naming<T>(path: &Path, result: io::Result<T>) -> io::Result<T> {
    result.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
}

fn open(path: &Path, create: bool, truncate: bool) -> io::Result<fs::File> {
    naming(path, OpenOptions::new().read(true).write(true).create(create).truncate(truncate).open(path))
}

impl Disk for RealDisk {
    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(open(path, true, true)?))
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(open(path, false, false)?))
    }

    fn open_to_read(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(naming(path, fs::File::open(path))?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        naming(from, fs::rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        naming(path, fs::remove_file(path))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        if path.is_dir() {
            return Ok(());
        }
        self.create_directory(parent_of(path))?;
        match fs::create_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists && path.is_dir() => {}
            result => naming(path, result)?,
        }
        self.sync_directory(parent_of(path))
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        naming(path, fs::remove_dir_all(path))
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        naming(path, fs::File::open(path).and_then(|directory| directory.sync_all()))
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let entries = match fs::read_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => naming(path, entries)?,
        };
        let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let mut names = naming(path, names.collect::<io::Result<Vec<_>>>())?;
        names.sort();
        Ok(names)
    }

    fn lock(&self, path: &Path) -> io::Result<DiskLock> {
        let file = open(path, true, false)?;
        naming(path, file.try_lock().map_err(io::Error::from))?;
        Ok(Box::new(file))
    }

    fn free_bytes(&self, path: &Path) -> io::Result<u64> {
        let space = naming(path, rustix::fs::statvfs(path).map_err(io::Error::from))?;
        Ok(space.f_bavail.saturating_mul(space.f_frsize))
    }
}

impl File for fs::File {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    #[cfg(target_os = "linux")]
    fn read_cached_at(&self, offset: u64, buffer: &mut [u8]) -> bool {
        use rustix::io::{ReadWriteFlags, preadv2};
        let wanted = buffer.len();
        preadv2(self, &mut [io::IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT) == Ok(wanted)
    }

    #[cfg(not(target_os = "linux"))]
    fn read_cached_at(&self, _: u64, _: &mut [u8]) -> bool {
        false
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.write_all_at(data, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
