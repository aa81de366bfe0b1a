//! Writes a sorted stream as SSTables of one level, cut at range boundaries and at the table's size.

use std::sync::Arc;

use firn_model::Token;

use crate::merge::{Merge, Merged};
use crate::sstable::{Arrival, Data, Metadata, NewFile, SSTable, Writer};
use crate::version::Leveled;
use crate::{Result, Table, TableSetup};

pub(crate) struct Output<'a> {
    table: &'a Table,
    setup: Arc<TableSetup>,
    level: u32,
    arrival: Arrival,
    open: Option<Open>,
    finished: Vec<Leveled>,
}

struct Open {
    writer: Writer,
    file: NewFile,
    range_end: Token,
}

impl<'a> Output<'a> {
    pub fn new(table: &'a Table, level: u32, arrival: Arrival) -> Self {
        Self { table, setup: table.setup.load_full(), level, arrival, open: None, finished: Vec::new() }
    }

    pub fn add(&mut self, mut entry: Merged) -> Result<()> {
        if entry.is_empty() {
            return Ok(());
        }
        let token = entry.key.partition.token;
        let is_over = |open: &Open| {
            let full = self.level > 0 && open.writer.length() >= self.setup.descriptor.options.sstable_bytes;
            token > open.range_end
                || full && open.writer.last_key().is_some_and(|last| last.partition.token != token)
        };
        if self.open.as_ref().is_some_and(is_over) {
            self.close()?;
        }
        let open = match &mut self.open {
            Some(open) => open,
            None => {
                let boundaries = &self.setup.boundaries;
                let range_end =
                    *boundaries.get(boundaries.partition_point(|end| *end < token)).unwrap_or(&Token::MAX);
                let writer = Writer::new(&self.setup.descriptor.options);
                self.open.insert(Open { writer, file: self.table.create_file()?, range_end })
            }
        };
        let bytes = entry.bytes().clone();
        open.writer.add(entry.key, &bytes, &mut open.file)
    }

    /// Writes all of a stream as it is.
    pub async fn copy(mut self, mut entries: Merge<'_>) -> Result<Vec<Leveled>> {
        while let Some(entry) = entries.next().await? {
            self.add(entry)?;
        }
        self.finish()
    }

    /// The files are removed again unless a manifest takes them.
    pub fn finish(mut self) -> Result<Vec<Leveled>> {
        self.close()?;
        Ok(self.finished)
    }

    fn close(&mut self) -> Result<()> {
        let Some(Open { writer, mut file, .. }) = self.open.take() else { return Ok(()) };
        if let Some(metadata) = writer.finish(&mut file)? {
            let data = Data::File(file.finish(&metadata)?);
            let sstable = SSTable::new(&self.table.shared, Metadata::decode(&metadata)?, data, self.arrival);
            self.finished.push(Leveled { level: self.level, sstable });
        }
        Ok(())
    }
}
