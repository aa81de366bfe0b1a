//! A folder on shared storage.
//!
//! An object is written under a temporary name, synced, and only then given its own. No call is ever tried again
//! here: after a failed fsync the kernel may drop the pages, and report success for the next one.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_io::{Disk, File, Io};
use tokio::time::timeout;

use super::{Answer, Backend, Upload};
use crate::cold::StoreError;

/// A call to a network file system can hang for ever. Each call moves a bounded number of bytes.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);
/// An upload is synced whenever it has grown by this much, so that no fsync has more to write.
const SYNC_BYTES: u64 = 8 << 20;

#[derive(Clone)]
pub struct Folder {
    io: Io,
    root: PathBuf,
}

impl Folder {
    pub fn open(io: &Io, root: &str) -> io::Result<Self> {
        io.disk.create_directory(root.as_ref())?;
        Ok(Self { io: io.clone(), root: root.into() })
    }

    /// Runs a blocking call, which is given the object's whole path.
    async fn call<T: Send + 'static>(
        &self,
        path: &str,
        call: impl FnOnce(&dyn Disk, &Path) -> io::Result<T> + Send + 'static,
    ) -> Result<io::Result<T>, StoreError> {
        let (disk, file) = (self.io.disk.clone(), self.root.join(path));
        let outcome = timeout(CALL_TIMEOUT, self.io.threads.blocking(move || call(&*disk, &file))).await;
        outcome.map_err(|_| StoreError::Away(format!("its folder did not answer within {CALL_TIMEOUT:?}")))
    }

    /// For a call that reads one object, and whose failure may therefore be about that object.
    async fn inspect<T: Send + 'static>(
        &self,
        path: &str,
        call: impl FnOnce(&dyn File) -> io::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let outcome = self.call(path, |disk, file| call(&*disk.open_to_read(file)?)).await?;
        outcome.map_err(|error| match error.kind() {
            ErrorKind::NotFound => StoreError::Missing(path.into()),
            ErrorKind::UnexpectedEof => StoreError::Damaged(path.into()),
            _ if firn_io::is_media_error(&error) => StoreError::Damaged(path.into()),
            _ => trouble(error),
        })
    }

    async fn begin(&self, path: &str) -> Result<NewFile, StoreError> {
        let temporary = format!("{path}.{:016x}.tmp", self.io.random.next_u64());
        let create = |disk: &dyn Disk, file: &Path| {
            disk.create_directory(directory_of(file))?;
            disk.create(file)
        };
        let file = self.call(&temporary, create).await?.map_err(trouble)?;
        Ok(NewFile { folder: self.clone(), path: path.into(), temporary, file, length: 0 })
    }
}

impl Backend for Folder {
    fn read<'a>(&'a self, path: &'a str, bytes: Option<Range<u64>>) -> Answer<'a, Bytes> {
        Box::pin(self.inspect(path, |file| {
            let bytes = bytes.map_or_else(|| file.size().map(|size| 0..size), Ok)?;
            let mut contents = vec![0; (bytes.end - bytes.start) as usize];
            file.read_at(bytes.start, &mut contents)?;
            Ok(contents.into())
        }))
    }

    fn length<'a>(&'a self, path: &'a str) -> Answer<'a, u64> {
        Box::pin(self.inspect(path, |file| file.size()))
    }

    fn list<'a>(&'a self, directory: &'a str) -> Answer<'a, Vec<String>> {
        Box::pin(async move { self.call(directory, |disk, path| disk.list(path)).await?.map_err(trouble) })
    }

    fn upload<'a>(&'a self, path: &'a str, _length: u64) -> Answer<'a, Box<dyn Upload>> {
        Box::pin(async move { Ok(Box::new(self.begin(path).await?) as _) })
    }

    fn create<'a>(&'a self, path: &'a str, contents: Bytes) -> Answer<'a, bool> {
        Box::pin(async move {
            let mut new = self.begin(path).await?;
            let created = async {
                new.append(contents).await?;
                new.publish(link_if_absent).await
            };
            let created = created.await;
            // A temporary file that stays behind is pruned with the records.
            let _ = new.abort().await;
            created
        })
    }

    fn delete<'a>(&'a self, path: &'a str) -> Answer<'a, ()> {
        Box::pin(async move {
            match self.call(path, |disk, file| disk.remove(file)).await? {
                Err(error) if error.kind() != ErrorKind::NotFound => Err(trouble(error)),
                _ => Ok(()),
            }
        })
    }
}

struct NewFile {
    folder: Folder,
    path: String,
    temporary: String,
    file: Arc<dyn File>,
    length: u64,
}

impl NewFile {
    /// Syncs the file, has `name` give it its own name beside or instead of the temporary one, and syncs that.
    async fn publish<T: Send + 'static>(
        &self,
        name: fn(&dyn Disk, &Path, &Path) -> io::Result<T>,
    ) -> Result<T, StoreError> {
        let (file, target) = (self.file.clone(), self.folder.root.join(&self.path));
        let publish = move |disk: &dyn Disk, temporary: &Path| {
            file.sync()?;
            let named = name(disk, temporary, &target)?;
            disk.sync_directory(directory_of(&target))?;
            Ok(named)
        };
        self.folder.call(&self.temporary, publish).await?.map_err(trouble)
    }
}

impl Upload for NewFile {
    fn append(&mut self, bytes: Bytes) -> Answer<'_, ()> {
        let (file, start) = (self.file.clone(), self.length);
        self.length += bytes.len() as u64;
        let is_sync_due = start / SYNC_BYTES < self.length / SYNC_BYTES;
        let write = move |_: &dyn Disk, _: &Path| {
            file.write_at(start, &bytes)?;
            if is_sync_due { file.sync() } else { Ok(()) }
        };
        Box::pin(async move { self.folder.call(&self.temporary, write).await?.map_err(trouble) })
    }

    fn finish(&mut self) -> Answer<'_, ()> {
        Box::pin(self.publish(|disk, temporary, target| disk.rename(temporary, target)))
    }

    /// Only this upload knows the temporary name, so nothing refers to the file that it deletes.
    fn abort(&mut self) -> Answer<'_, ()> {
        self.folder.delete(&self.temporary)
    }
}

/// A hard link is made only if its name is free, on network file systems too. On one without hard links a rival
/// can slip in between the look and the rename, and one of the two finds the other's record at its next check.
fn link_if_absent(disk: &dyn Disk, temporary: &Path, target: &Path) -> io::Result<bool> {
    if std::fs::hard_link(temporary, target).is_ok() {
        return Ok(true);
    }
    match disk.open_to_read(target) {
        Err(error) if error.kind() == ErrorKind::NotFound => disk.rename(temporary, target).map(|()| true),
        found => found.map(|_| false),
    }
}

fn directory_of(file: &Path) -> &Path {
    file.parent().expect("every object lies below the root")
}

/// Sorts a failure that says nothing about any object.
fn trouble(error: io::Error) -> StoreError {
    let is_refusal = matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem);
    if is_refusal { StoreError::Refused(error.to_string()) } else { StoreError::Away(error.to_string()) }
}

#[cfg(test)]
mod tests {
    use firn_io::{Io, SimulatedDisk};

    use crate::ColdStore;

    #[tokio::test]
    async fn an_object_is_written_anew_after_a_failed_fsync() {
        let disk = SimulatedDisk::new();
        let store = ColdStore::open(&Io::simulated(1, &disk), "file:///cold", &Default::default()).unwrap();
        disk.fail_next_sync();
        store.put("folder/object", b"the only copy".into()).await.unwrap();
        let durable = disk.inspect_durable("/cold/folder/object".as_ref(), <[u8]>::to_vec);
        assert_eq!(durable.as_deref(), Some(&b"the only copy"[..]));
        assert_eq!(disk.files("/cold".as_ref()).len(), 1);
    }
}
