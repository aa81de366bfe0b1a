//! The file of an SSTable in a node's own trees.
//!
//! ```text
//! data component | metadata component | the metadata's offset: u64
//! ```

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use firn_io::File;
use firn_model::DecodeError;

use super::{DataSink, Metadata};
use crate::engine::Shared;
use crate::{Error, Result};

pub(crate) const EXTENSION: &str = ".sstable";
pub(super) const FOOTER_BYTES: u64 = 8;

pub(crate) fn file_name(number: u64) -> String {
    format!("{number:08}{EXTENSION}")
}

/// Owns a file. Once that is no longer wanted, it goes when the last reader lets go of it.
pub(crate) struct TreeFile {
    shared: Arc<Shared>,
    pub number: u64,
    pub path: PathBuf,
    wanted: AtomicBool,
}

impl TreeFile {
    pub fn open(shared: &Arc<Shared>, directory: &Path, number: u64) -> Result<(Self, Metadata)> {
        let path = directory.join(file_name(number));
        let metadata = read_metadata(&*shared.io.disk.open(&path)?, &path)?;
        Ok((Self { shared: shared.clone(), number, path, wanted: AtomicBool::new(true) }, metadata))
    }

    pub fn read_metadata(&self) -> Result<Metadata> {
        read_metadata(&*self.shared.io.disk.open(&self.path)?, &self.path)
    }

    pub fn set_wanted(&self, wanted: bool) {
        self.wanted.store(wanted, Ordering::Relaxed);
    }
}

fn read_metadata(file: &dyn File, path: &Path) -> Result<Metadata> {
    let damaged = || Error::damaged(path.display());
    let before =
        |end: u64, bytes: u64| end.checked_sub(bytes).ok_or(DecodeError::Truncated).map_err(damaged());
    let (footer_at, mut footer) = (before(file.size()?, FOOTER_BYTES)?, [0; FOOTER_BYTES as usize]);
    file.read_at(footer_at, &mut footer)?;
    let offset = u64::from_le_bytes(footer);
    let mut bytes = vec![0; before(footer_at, offset)? as usize];
    file.read_at(offset, &mut bytes)?;
    Metadata::decode(&bytes.into()).map_err(damaged())
}

impl Drop for TreeFile {
    fn drop(&mut self) {
        // A file that stays behind is not in the manifest, so the next start removes it.
        if !*self.wanted.get_mut()
            && let Err(error) = self.shared.files.remove(&self.path)
        {
            tracing::debug!("could not remove an SSTable: {error}");
        }
    }
}

/// A file being written. It is not wanted until a manifest is about to list it.
pub(crate) struct NewFile {
    owner: TreeFile,
    file: Arc<dyn File>,
    length: u64,
}

impl NewFile {
    pub fn create(shared: &Arc<Shared>, directory: &Path, number: u64) -> Result<Self> {
        let path = directory.join(file_name(number));
        let file = shared.io.disk.create(&path)?;
        Ok(Self {
            owner: TreeFile { shared: shared.clone(), number, path, wanted: AtomicBool::new(false) },
            file,
            length: 0,
        })
    }

    /// Makes the file's contents durable. Its name becomes so with the manifest.
    pub fn finish(mut self, metadata: &Bytes) -> Result<TreeFile> {
        self.append(&[&metadata[..], &self.length.to_le_bytes()].concat())?;
        self.file.sync()?;
        Ok(self.owner)
    }

    /// The same for a file that was copied whole.
    pub fn finish_copy(self) -> Result<(TreeFile, Metadata)> {
        self.file.sync()?;
        let metadata = read_metadata(&*self.file, &self.owner.path)?;
        Ok((self.owner, metadata))
    }
}

impl DataSink for NewFile {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_at(self.length, bytes)?;
        self.length += bytes.len() as u64;
        Ok(())
    }
}
