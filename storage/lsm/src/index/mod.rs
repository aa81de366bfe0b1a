//! Secondary indexes, attached to each source of a table.
//!
//! A memtable maps terms to keys. An SSTable or segment has, per index, a file that maps terms to
//! its own blocks. Whichever source holds a row's winning cell thus knows the cell's term, so
//! compaction and subtraction need not know of indexes, and a stale term only yields a candidate
//! too many.
//!
//! Index files are derived data. They are built in the background, by each replica for itself, and
//! are in no manifest. Where one is missing or damaged, a probe looks at every block instead.

mod file;
mod memory;
mod probe;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use firn_io::Priority;
use firn_model::Indexer;

pub(crate) use file::IndexFile;
pub(crate) use memory::MemtableTerms;

use crate::engine::Shared;
use crate::sstable::SSTable;
use crate::version::Stored;
use crate::{Result, Table};

/// Longer terms are filed under their first bytes.
const MAX_TERM_BYTES: usize = 64;
/// One step builds this many files, so that compaction gets its turns.
const FILES_PER_STEP: usize = 16;

fn shortened(term: &[u8]) -> &[u8] {
    &term[..term.len().min(MAX_TERM_BYTES)]
}

impl SSTable {
    fn index_file(&self, index: u32) -> Option<Arc<IndexFile>> {
        self.indexes.lock().iter().find(|file| file.index == index).cloned()
    }

    pub fn index_bytes(&self) -> u64 {
        self.indexes.lock().iter().map(|file| file.bytes).sum()
    }

    /// Detaches the index files that `is_unwanted` picks. They are deleted after their last reader.
    fn abandon_indexes(&self, is_unwanted: impl Fn(u32) -> bool) {
        let unwanted: Vec<_> = self.indexes.lock().extract_if(.., |file| is_unwanted(file.index)).collect();
        unwanted.iter().for_each(|file| file.abandon());
    }
}

/// Attaches the index files among a directory's `names`, and returns the other names.
pub(crate) fn load(
    shared: &Arc<Shared>,
    directory: &Path,
    stored: &Stored,
    names: Vec<String>,
) -> Result<Vec<String>> {
    let sstables: BTreeMap<String, &Arc<SSTable>> =
        stored.all().map(|sstable| (sstable.stem(), sstable)).collect();
    let mut others = Vec::new();
    for name in names {
        let Some((stem, index)) = file::parse_name(&name) else {
            others.push(name);
            continue;
        };
        let path = directory.join(&name);
        let opened = sstables
            .get(stem)
            .and_then(|sstable| Some((sstable, IndexFile::open(shared, &path, index, sstable).ok()?)));
        match opened {
            Some((sstable, file)) => sstable.indexes.lock().push(Arc::new(file)),
            None => shared.io.disk.remove(&path)?,
        }
    }
    Ok(others)
}

/// Marks the index files of what a manifest no longer lists. Readers of the old version keep them.
pub(crate) fn abandon_replaced(old: &Stored, new: &Stored) {
    let kept: BTreeSet<_> = new.all().map(Arc::as_ptr).collect();
    for sstable in old.all().filter(|sstable| !kept.contains(&Arc::as_ptr(sstable))) {
        sstable.indexes.lock().iter().for_each(|file| file.abandon());
    }
}

impl Table {
    /// Drops the files of dropped indexes, builds some that are missing, and says whether it built any.
    pub(crate) async fn index_step(self: &Arc<Self>) -> Result<bool> {
        if self.missing_index_files().is_empty() {
            return Ok(false);
        }
        let table = self.clone();
        let job = async move {
            let _turn = table.compacting.lock().await;
            for (sstable, indexer) in table.missing_index_files() {
                let file = Arc::new(IndexFile::build(&table, &sstable, &*indexer).await?);
                sstable.indexes.lock().push(file);
                // A segment can be replaced at any time.
                if !table.version.load().stored.all().any(|listed| Arc::ptr_eq(listed, &sstable)) {
                    sstable.abandon_indexes(|_| true);
                }
            }
            Ok(true)
        };
        self.shared.io.threads.job(Priority::Low, job).await
    }

    fn missing_index_files(&self) -> Vec<(Arc<SSTable>, Arc<dyn Indexer>)> {
        let (version, setup) = (self.version.load(), self.setup.load());
        let mut missing = Vec::new();
        for sstable in version.stored.all() {
            sstable.abandon_indexes(|index| setup.indexes.iter().all(|indexer| indexer.id() != index));
            let lacking = setup.indexes.iter().filter(|indexer| sstable.index_file(indexer.id()).is_none());
            missing.extend(
                lacking
                    .map(|indexer| (sstable.clone(), indexer.clone()))
                    .take(FILES_PER_STEP - missing.len()),
            );
        }
        missing
    }
}
