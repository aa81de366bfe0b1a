//! A table's directory, and the manifest that says which of its files count.
//!
//! The manifest is a protocol buffer in an envelope, and is replaced whole. It is the directory's
//! first file and its last, so a directory with SSTables and no manifest is damage, never a crash.
//!
//! A manifest that lists missing tokens has version 2, so that a release which would take the table for whole
//! refuses it. Any other has version 1, whose readers may pass over the fields that they do not know.

use std::path::Path;
use std::sync::Arc;

use firn_model::codec::Format;
use firn_model::{DecodeError, TableKey, TokenRange};
use prost::Message;

use crate::engine::Shared;
use crate::salvage::{self, unless_lost};
use crate::shared::{metadata_path, open_segment};
use crate::sstable::{self, Arrival, Data, SSTable, TreeFile};
use crate::version::{Installed, Leveled, Stored};
use crate::{Error, Repaired, Result, SegmentRef, index};

const FORMAT: Format = Format { name: "manifest", magic: *b"FMAN", version: 2 };
const WHOLE_FORMAT: Format = Format { version: 1, ..FORMAT };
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
    #[prost(message, repeated, tag = "5")]
    missing_rows: Vec<TokenRange>,
    #[prost(message, repeated, tag = "6")]
    missing_segments: Vec<TokenRange>,
    #[prost(message, repeated, tag = "7")]
    repaired: Vec<Repaired>,
}

#[derive(prost::Message)]
struct ListedSSTable {
    #[prost(uint64, tag = "1")]
    number: u64,
    #[prost(uint32, tag = "2")]
    level: u32,
    #[prost(message, required, tag = "3")]
    arrival: Arrival,
    #[prost(sint64, optional, tag = "4")]
    ripe_at_seconds: Option<i64>,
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
        Some(ListedSSTable {
            number: sstable.file()?.number,
            level: *level,
            arrival: sstable.arrival,
            ripe_at_seconds: sstable.ripe_at_seconds.get().copied(),
        })
    });
    let segments =
        stored.segments.iter().map(|it| ListedSegment { segment: it.segment, subtracted: it.subtracted });
    let manifest = Manifest {
        flushed: stored.flushed,
        sstables: sstables.collect(),
        segments: segments.collect(),
        dropped: false,
        missing_rows: stored.missing_rows.clone(),
        missing_segments: stored.missing_segments.clone(),
        repaired: stored.repaired.clone(),
    };
    // The names of new files must be durable before the manifest that lists them.
    shared.io.disk.sync_directory(directory)?;
    write(shared, directory, &manifest)
}

/// Opens what the manifest lists, sets aside what is damaged, and removes what a crash left. `None` if no table
/// lives here.
pub(crate) fn load(shared: &Arc<Shared>, table: TableKey, directory: &Path) -> Result<Option<Stored>> {
    let disk = &shared.io.disk;
    let names = disk.list(directory)?;
    // Such a directory never had a manifest, or is nearly removed.
    if names.iter().all(|name| name.ends_with(".tmp")) {
        disk.remove_directory(directory)?;
        return Ok(None);
    }
    let manifest = unless_lost(shared, &directory.join(NAME), read(shared, directory))?;
    // The process that renamed this manifest into place may have died before it was durable.
    disk.sync_directory(directory)?;
    let stored = match manifest {
        Some(manifest) if manifest.dropped => return remove(shared, directory).map(|()| None),
        Some(manifest) => open_listed(shared, table, directory, manifest)?,
        None => salvage::without_manifest(shared, directory, &names)?,
    };
    if !stored.missing_rows.is_empty() || !stored.missing_segments.is_empty() {
        store(shared, directory, &stored)?;
    }

    let files = stored.sstables.iter().filter_map(|leveled| leveled.sstable.file());
    let mut listed: Vec<_> = files.map(|file| sstable::file_name(file.number)).collect();
    listed.sort();
    // An SSTable that an intact manifest does not list was either never finished, or has been replaced.
    for name in index::load(shared, directory, &stored, disk.list(directory)?)? {
        if name.ends_with(".tmp")
            || name.ends_with(sstable::EXTENSION) && listed.binary_search(&name).is_err()
        {
            disk.remove(&directory.join(name))?;
        }
    }
    Ok(Some(stored))
}

fn open_listed(
    shared: &Arc<Shared>,
    table: TableKey,
    directory: &Path,
    manifest: Manifest,
) -> Result<Stored> {
    let Manifest { flushed, missing_rows, missing_segments, repaired, .. } = manifest;
    let mut stored = Stored { flushed, missing_rows, missing_segments, repaired, ..Stored::default() };
    for ListedSSTable { number, level, arrival, ripe_at_seconds } in manifest.sstables {
        let path = directory.join(sstable::file_name(number));
        let Some((file, metadata)) = unless_lost(shared, &path, TreeFile::open(shared, directory, number))?
        else {
            // Only its own index knew its tokens.
            stored.missing_rows = vec![TokenRange::ALL];
            continue;
        };
        let sstable = SSTable::new(shared, metadata, Data::File(file), arrival);
        if let Some(seconds) = ripe_at_seconds {
            sstable.ripe_at_seconds.get_or_init(|| seconds);
        }
        stored.sstables.push(Leveled { level, sstable });
    }
    for ListedSegment { segment, subtracted } in manifest.segments {
        let opened = open_segment(shared, table, directory, segment.id);
        match unless_lost(shared, &metadata_path(directory, segment.id), opened)? {
            Some(sstable) => stored.segments.push(Installed { segment, subtracted, sstable }),
            None => stored.missing_segments.push(segment.tokens),
        }
    }
    Ok(stored)
}

/// Deletes a table's directory. Call it only if durable metadata shows that the table was dropped or truncated.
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
    let is_whole = manifest.missing_rows.is_empty() && manifest.missing_segments.is_empty();
    let format = if is_whole { WHOLE_FORMAT } else { FORMAT };
    Ok(shared.io.disk.replace(&directory.join(NAME), &format.wrap(&manifest.encode_to_vec()))?)
}
