//! A table's directory, and the manifest that says which of its files count.
//!
//! The manifest is a protocol buffer in an envelope, and is replaced whole. It is the directory's
//! first file and its last, so a directory with SSTables and no manifest is damage, never a crash.

use std::path::Path;
use std::sync::Arc;

use firn_model::codec::Format;
use firn_model::{DecodeError, TableKey};
use prost::Message;

use crate::engine::Shared;
use crate::shared::open_segment;
use crate::sstable::{self, Arrival, Data, SSTable, TreeFile};
use crate::version::{Installed, Leveled, Stored};
use crate::{Error, Result, SegmentRef, index};

const FORMAT: Format = Format { name: "manifest", magic: *b"FMAN", version: 1 };
const NAME: &str = "manifest";

#[derive(prost::Message)]
struct Manifest {
    #[prost(uint64, tag = "1")]
    flushed: u64,
    #[prost(message, repeated, tag = "2")]
    sstables: Vec<ListedSSTable>,
    #[prost(message, repeated, tag = "3")]
    segments: Vec<ListedSegment>,
    /// The directory is being removed.
    #[prost(bool, tag = "4")]
    dropped: bool,
}

#[derive(prost::Message)]
struct ListedSSTable {
    #[prost(uint64, tag = "1")]
    number: u64,
    #[prost(uint32, tag = "2")]
    level: u32,
    #[prost(message, required, tag = "3")]
    arrival: Arrival,
}

#[derive(prost::Message)]
struct ListedSegment {
    #[prost(message, required, tag = "1")]
    segment: SegmentRef,
    #[prost(bool, tag = "2")]
    subtracted: bool,
}

pub(crate) fn create(shared: &Shared, directory: &Path) -> Result<()> {
    shared.io.disk.create_directory(directory)?;
    write(shared, directory, &Manifest::default())
}

pub(crate) fn store(shared: &Shared, directory: &Path, stored: &Stored) -> Result<()> {
    let sstables = stored.sstables.iter().filter_map(|Leveled { level, sstable }| {
        Some(ListedSSTable { number: sstable.file()?.number, level: *level, arrival: sstable.arrival })
    });
    let segments =
        stored.segments.iter().map(|it| ListedSegment { segment: it.segment, subtracted: it.subtracted });
    let manifest = Manifest {
        flushed: stored.flushed,
        sstables: sstables.collect(),
        segments: segments.collect(),
        dropped: false,
    };
    // The names of new files must be durable before the manifest that lists them.
    shared.io.disk.sync_directory(directory)?;
    write(shared, directory, &manifest)
}

/// Opens what the manifest lists, and removes what a crash left. `None` if no table lives here.
pub(crate) fn load(shared: &Arc<Shared>, table: TableKey, directory: &Path) -> Result<Option<Stored>> {
    let disk = &shared.io.disk;
    let names = disk.list(directory)?;
    if names.iter().all(|name| name.ends_with(".tmp")) {
        disk.remove_directory(directory)?;
        return Ok(None);
    }
    let manifest = read(shared, directory)?;
    // The process that renamed this manifest into place may have died before it was durable.
    disk.sync_directory(directory)?;
    if manifest.dropped {
        remove(shared, directory)?;
        return Ok(None);
    }

    let mut stored = Stored { flushed: manifest.flushed, ..Stored::default() };
    for listed in &manifest.sstables {
        let (file, metadata) = TreeFile::open(shared, directory, listed.number)?;
        let sstable = SSTable::new(shared, metadata, Data::File(file), listed.arrival);
        stored.sstables.push(Leveled { level: listed.level, sstable });
    }
    for ListedSegment { segment, subtracted } in manifest.segments {
        stored.segments.push(Installed {
            segment,
            subtracted,
            sstable: open_segment(shared, table, directory, segment.id)?,
        });
    }

    let mut listed: Vec<_> =
        manifest.sstables.iter().map(|listed| sstable::file_name(listed.number)).collect();
    listed.sort();
    for name in index::load(shared, directory, &stored, names)? {
        if name.ends_with(".tmp")
            || name.ends_with(sstable::EXTENSION) && listed.binary_search(&name).is_err()
        {
            disk.remove(&directory.join(name))?;
        }
    }
    Ok(Some(stored))
}

pub(crate) fn remove(shared: &Shared, directory: &Path) -> Result<()> {
    write(shared, directory, &Manifest { dropped: true, ..Manifest::default() })?;
    for name in shared.io.disk.list(directory)?.into_iter().filter(|name| name != NAME) {
        match shared.files.remove(&directory.join(name)) {
            // The last reader of a replaced SSTable may just have removed it.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            result => result?,
        }
    }
    shared.io.disk.sync_directory(directory)?;
    Ok(shared.io.disk.remove_directory(directory)?)
}

pub(crate) fn check(shared: &Shared, directory: &Path) -> Result<()> {
    read(shared, directory).map(drop)
}

fn read(shared: &Shared, directory: &Path) -> Result<Manifest> {
    let path = directory.join(NAME);
    let body = FORMAT.unwrap(&shared.io.disk.read(&path)?.into());
    let manifest = body.and_then(|body| Manifest::decode(body).map_err(DecodeError::from));
    manifest.map_err(Error::damaged(path.display()))
}

fn write(shared: &Shared, directory: &Path, manifest: &Manifest) -> Result<()> {
    Ok(shared.io.disk.replace(&directory.join(NAME), &FORMAT.wrap(&manifest.encode_to_vec()))?)
}
