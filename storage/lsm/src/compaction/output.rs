//! Writes a sorted stream as SSTables of one level, cut at range boundaries and at the table's size.

use std::sync::Arc;

use firn_model::Token;

use crate::merge::{Merge, Merged};
use crate::mortality::Deaths;
use crate::sstable::{Arrival, Data, Metadata, NewFile, SSTable, Writer};
use crate::version::{LAST_LEVEL, Leveled};
use crate::{Result, Table, TableSetup};

/// An SSTable is rewritten only to purge it if at least this share of it is mortal.
const RIPE_SHARE_PERMILLE: u32 = 200;

pub(crate) struct Output<'a> {
    table: &'a Table,
    setup: Arc<TableSetup>,
    level: u32,
    arrival: Arrival,
    purged_before_seconds: i64,
    open: Option<Open>,
    finished: Vec<Leveled>,
}

struct Open {
    writer: Writer,
    file: NewFile,
    range_end: Token,
    deaths: Deaths,
}

impl<'a> Output<'a> {
    pub fn new(table: &'a Table, level: u32, arrival: Arrival) -> Self {
        let setup = table.setup.load_full();
        Self {
            table,
            setup,
            level,
            arrival,
            purged_before_seconds: i64::MIN,
            open: None,
            finished: Vec::new(),
        }
    }

    /// What died before this time and is still there could not be purged, and is no reason for another rewrite.
    pub fn purged_before(self, seconds: i64) -> Self {
        Self { purged_before_seconds: seconds, ..self }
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
                let deaths = Deaths::counted_from(self.purged_before_seconds);
                self.open.insert(Open { writer, file: self.table.create_file()?, range_end, deaths })
            }
        };
        let bytes = entry.bytes().clone();
        if self.level == LAST_LEVEL {
            open.deaths.add(&mut entry)?;
        }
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
        let Some(Open { writer, mut file, deaths, .. }) = self.open.take() else { return Ok(()) };
        if let Some(metadata) = writer.finish(&mut file)? {
            let data = Data::File(file.finish(&metadata)?);
            let sstable = SSTable::new(&self.table.shared, Metadata::decode(&metadata)?, data, self.arrival);
            let mortality = deaths.mortality();
            if mortality.share_permille >= RIPE_SHARE_PERMILLE {
                sstable.ripe_at_seconds.get_or_init(|| mortality.half_dead_by_seconds);
            }
            self.finished.push(Leveled { level: self.level, sstable });
        }
        Ok(())
    }
}
