//! Hands a range's SSTables from one node to another as whole files.

use std::sync::Arc;

use bytes::Bytes;
use firn_io::Priority;
use firn_model::{Token, TokenRange};

use crate::sstable::{Arrival, Data, NewFile, SSTable};
use crate::version::{LAST_LEVEL, Leveled};
use crate::{DataSink, Error, Result, Table};

/// SSTables that hold all that a tree had in the tokens up to `through`. They last as long as this does.
pub struct Export {
    table: Arc<Table>,
    sstables: Vec<Leveled>,
    pub through: Token,
}

/// What the receiver needs to know of a file.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct ExportedFile {
    #[prost(uint64, tag = "1")]
    pub length: u64,
    #[prost(uint32, tag = "2")]
    level: u32,
    #[prost(message, required, tag = "3")]
    arrival: Arrival,
}

/// A file being received. It is deleted again unless [`Table::import`] takes it.
pub struct Import {
    file: NewFile,
    described: ExportedFile,
}

impl Export {
    pub fn files(&self) -> Vec<ExportedFile> {
        let describe = |Leveled { level, sstable }: &Leveled| ExportedFile {
            length: sstable.bytes(),
            level: *level,
            arrival: sstable.arrival,
        };
        self.sstables.iter().map(describe).collect()
    }

    pub async fn read(&self, file: usize, offset: u64, length: usize) -> Result<Bytes> {
        let file = self.sstables.get(file).and_then(|leveled| leveled.sstable.file());
        let file = file.ok_or_else(|| Error::Invalid("the export has no such file".into()))?;
        Ok(self.table.shared.files.read(&file.path, offset, length).await?)
    }
}

impl Import {
    /// It blocks.
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.file.append(bytes)?)
    }
}

impl Table {
    /// Exports the start of `tokens`, up to where the last level has about `bytes`. An SSTable that reaches
    /// beyond is copied in part. Flush first, or the memtables' rows are left out.
    pub async fn export(self: &Arc<Self>, mut tokens: TokenRange, bytes: u64) -> Result<Export> {
        self.admit_read(tokens).await?;
        let (table, stored) = (self.clone(), self.version.load().stored.clone());
        let last_level = stored.overlapping(tokens).filter(|leveled| leveled.level == LAST_LEVEL);
        let mut ends: Vec<_> = last_level.map(|it| (it.sstable.tokens().end, it.sstable.bytes())).collect();
        ends.sort();
        let mut total = 0;
        let is_enough = |(_, size): &(Token, u64)| {
            total += size;
            total >= bytes
        };
        tokens.end = ends.into_iter().find(is_enough).map_or(tokens.end, |(end, _)| end.min(tokens.end));
        let job = async move {
            let mut sstables = Vec::new();
            for leveled in stored.overlapping(tokens) {
                match tokens.covers(&leveled.sstable.tokens()) {
                    true => sstables.push(leveled.clone()),
                    false => sstables.extend(table.clip(leveled, tokens).await?),
                }
            }
            Ok(Export { table, sstables, through: tokens.end })
        };
        self.shared.io.threads.job(Priority::Low, job).await
    }

    /// It blocks.
    pub fn begin_import(&self, described: ExportedFile) -> Result<Import> {
        Ok(Import { file: self.create_file()?, described })
    }

    /// Adds the received files to the trees, durably. It blocks.
    pub fn import(&self, imports: Vec<Import>) -> Result<()> {
        let open = |Import { file, described }| {
            let (file, metadata) = file.finish_copy()?;
            let sstable = SSTable::new(&self.shared, metadata, Data::File(file), described.arrival);
            Ok(Leveled { level: described.level.min(LAST_LEVEL), sstable })
        };
        let received = imports.into_iter().map(open).collect::<Result<Vec<_>>>()?;
        if received.is_empty() {
            return Ok(());
        }
        self.edit(None, |stored| {
            for mut leveled in received {
                self.proofs.note_files(leveled.sstable.tokens());
                if stored.overlapping(leveled.sstable.tokens()).any(|other| other.level == leveled.level) {
                    leveled.level = 0;
                }
                stored.sstables.push(leveled);
            }
        })
    }
}
