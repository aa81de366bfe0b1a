//! Where one snapshot lies: a folder on this node, or a prefix in a bucket.

use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use firn_config::Settings;
use firn_io::{Disk, Io};
use firn_tiering::ColdStore;

use super::format::Manifest;

pub struct Store {
    /// For operators.
    pub location: String,
    place: Place,
}

enum Place {
    Folder(Io, PathBuf),
    Bucket(ColdStore),
}

impl Store {
    pub fn folder(io: &Io, path: PathBuf) -> Self {
        let location = std::path::absolute(&path).unwrap_or(path.clone()).display().to_string();
        Self { location, place: Place::Folder(io.clone(), path) }
    }

    /// `location` is a URL, or an absolute path.
    pub fn open(io: &Io, location: &str, settings: &Settings) -> Result<Self, String> {
        let url = if location.starts_with('/') { format!("file://{location}") } else { location.into() };
        if let Some(path) = firn_config::store_url(&url)?.strip_prefix("file://") {
            return Ok(Self::folder(io, path.into()));
        }
        let is_like_cold_store =
            settings.cold_store.as_ref().is_some_and(|cold| cold.split(':').next() == url.split(':').next());
        let own = &settings.snapshot_store_options;
        let options = if own.is_empty() && is_like_cold_store { &settings.cold_store_options } else { own };
        Ok(Self { place: Place::Bucket(ColdStore::open(io, &url, options)?), location: url })
    }

    pub async fn manifest(&self) -> Result<Option<Manifest>, String> {
        let file = self.get(Manifest::FILE).await?;
        file.as_ref().map(Manifest::from_file).transpose().map_err(|error| self.about(Manifest::FILE, error))
    }

    pub(super) fn about(&self, name: &str, fault: impl std::fmt::Display) -> String {
        format!("{}/{name}: {fault}", self.location)
    }

    pub(super) async fn get(&self, name: &str) -> Result<Option<Bytes>, String> {
        let (io, path) = match &self.place {
            Place::Folder(io, folder) => (io, folder.join(name)),
            Place::Bucket(bucket) => return bucket.get(name).await.map_err(|error| self.about(name, error)),
        };
        let read = move |disk: &dyn Disk| match disk.read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            contents => Ok(Some(contents?.into())),
        };
        on_disk(io, read).await
    }

    /// On return the file is durable, and has been read back.
    pub(super) async fn put(&self, name: &str, contents: Vec<u8>) -> Result<(), String> {
        let (io, folder, path) = match &self.place {
            Place::Folder(io, folder) => (io, folder.clone(), folder.join(name)),
            Place::Bucket(bucket) => {
                return bucket.put(name, contents).await.map_err(|error| self.about(name, error));
            }
        };
        let write = move |disk: &dyn Disk| {
            disk.create_directory(&folder)?;
            disk.replace(&path, &contents)?;
            if disk.read(&path)? != contents {
                return Err(io::Error::other(format!(
                    "{} does not read back as it was written",
                    path.display()
                )));
            }
            Ok(())
        };
        on_disk(io, write).await
    }

    /// Only for a folder in the data directory, which holds nothing else.
    pub async fn delete(&self) -> Result<(), String> {
        let Place::Folder(io, folder) = &self.place else {
            return Err("only a folder can be deleted".into());
        };
        let folder = folder.clone();
        on_disk(io, move |disk| delete(disk, &folder)).await
    }
}

/// The manifest goes first, so that what a crash leaves does not pass for a snapshot.
fn delete(disk: &dyn Disk, folder: &Path) -> io::Result<()> {
    let if_there = |outcome: io::Result<()>| {
        outcome.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
    };
    if_there(disk.remove(&folder.join(Manifest::FILE)))?;
    if_there(disk.remove_directory(folder))
}

async fn on_disk<T: Send + 'static>(
    io: &Io,
    call: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
) -> Result<T, String> {
    let disk = io.disk.clone();
    io.threads.blocking(move || call(&*disk)).await.map_err(|error| error.to_string())
}
