//! Commit log, memtables, SSTables, manifest and compaction.
