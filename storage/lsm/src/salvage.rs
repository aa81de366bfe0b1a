//! What a start does about a damaged manifest, SSTable index or segment index.
//!
//! The file is renamed and never deleted, and the table goes on with what can be read. The tokens that may lack
//! something are listed in the manifest. No read of them is answered until they have been fetched again.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use firn_model::TokenRange;

use crate::engine::Shared;
use crate::sstable::{self, Arrival, Data, SSTable, TreeFile};
use crate::version::{Leveled, Stored};
use crate::{Error, Result};

/// Renames a file to `NAME.damaged`, or to `NAME.damaged.damaged` if that is taken, and so on.
pub(crate) fn set_aside(shared: &Shared, path: &Path, cause: &Error) -> Result<()> {
    let disk = &shared.io.disk;
    let mut aside = path.with_added_extension("damaged");
    while disk.open(&aside).is_ok() {
        aside.add_extension("damaged");
    }
    match disk.rename(path, &aside) {
        Ok(()) => tracing::error!("{cause}; the file is kept as {}, and will be refilled", aside.display()),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            tracing::error!("{} is missing, and will be refilled", path.display())
        }
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

/// What was opened, or `None` if the file at `path` is lost and has been set aside.
pub(crate) fn unless_lost<T>(shared: &Shared, path: &Path, opened: Result<T>) -> Result<Option<T>> {
    match opened {
        Err(error) if error.is_loss() => set_aside(shared, path, &error).map(|()| None),
        other => other.map(Some),
    }
}

/// Takes every SSTable that can be read, for a directory whose manifest is lost. Nothing tells whether those are all.
pub(crate) fn without_manifest(shared: &Arc<Shared>, directory: &Path, names: &[String]) -> Result<Stored> {
    let everything = vec![TokenRange::ALL];
    let mut stored =
        Stored { missing_rows: everything.clone(), missing_segments: everything, ..Stored::default() };
    let arrival = Arrival { first_micros: 0, last_micros: shared.io.clock.now_micros() };
    for name in names {
        let Some(Ok(number)) = name.strip_suffix(sstable::EXTENSION).map(str::parse) else { continue };
        let opened = TreeFile::open(shared, directory, number);
        if let Some((file, metadata)) = unless_lost(shared, &directory.join(name), opened)? {
            let sstable = SSTable::new(shared, metadata, Data::File(file), arrival);
            stored.sstables.push(Leveled { level: 0, sstable });
        }
    }
    Ok(stored)
}
