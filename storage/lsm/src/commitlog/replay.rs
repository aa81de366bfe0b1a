//! Reading the commit log back after a restart.

use std::path::Path;

use bytes::Bytes;
use firn_io::Disk;
use firn_model::DecodeError;
use firn_model::codec::Format;

use super::record::{FORMAT, Position, Record, file_of, offset_of, path_of, position};
use crate::{Error, Result};

/// The numbers of the log's files, ascending.
pub(super) fn files(disk: &dyn Disk, directory: &Path) -> Result<Vec<u32>> {
    Ok(disk.list(directory)?.iter().filter_map(|name| name.strip_suffix(".log")?.parse().ok()).collect())
}

/// Gives every whole record to `apply`, and skips what a crash tore. Fails if a later record shows
/// that a skipped stretch had been fsynced, since acknowledged writes would then be lost unnoticed.
pub(super) fn replay(
    disk: &dyn Disk,
    directory: &Path,
    files: &[u32],
    mut apply: impl FnMut(Position, &Bytes) -> Result<()>,
) -> Result<()> {
    let mut holes: Vec<Position> = Vec::new();
    for &file in files {
        let path = path_of(directory, file);
        // The last process may not have got to it, and what is replayed will be served.
        disk.open(&path)?.sync()?;
        let bytes = Bytes::from(disk.read(&path)?);
        let header = FORMAT.unwrap(&bytes.slice(..bytes.len().min(Format::OVERHEAD)));
        if let Err(cause @ DecodeError::UnknownVersion { .. }) = header {
            return Err(Error::damaged(path.display())(cause));
        }

        let (mut offset, mut in_hole) = (Format::OVERHEAD, false);
        while offset < bytes.len() {
            let at = position(file, offset);
            let Some(record) = Record::take(&bytes, at) else {
                holes.extend((!in_hole).then_some(at));
                (offset, in_hole) = (offset + 1, true);
                continue;
            };
            if let Some(&hole) =
                holes.iter().find(|&&hole| record.run <= file_of(hole) && hole < record.synced)
            {
                let path = path_of(directory, file_of(hole));
                let what = format!(
                    "{} at byte {} (to start without the writes in that file, move it away)",
                    path.display(),
                    offset_of(hole)
                );
                return Err(Error::Damaged { what, cause: DecodeError::Checksum });
            }
            apply(at, &record.mutation)?;
            (offset, in_hole) = (offset + record.size(), false);
        }
    }
    Ok(())
}
