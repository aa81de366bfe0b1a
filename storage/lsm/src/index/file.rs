//! The file that maps one index's terms to the blocks of one SSTable.
//!
//! ```text
//! file       page... | directory, in an envelope | the directory's length: u32
//! page       (bytes shared with the previous term | the rest: bytes | block)...
//! directory  the SSTable's fingerprint: u32 | count, (first term: bytes | last term: bytes | length | checksum: u32)...
//! ```
//!
//! Pages are sorted in batches that fit in memory, so the pages of different batches may overlap.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use firn_io::File;
use firn_model::codec::{Format, Put, Reader, checksum, decode_entry};
use firn_model::{DecodeError, Indexer, Slice, TokenRange};

use super::shortened;
use crate::engine::Shared;
use crate::span::Span;
use crate::sstable::{Caching, RunCursor, SSTable};
use crate::{Error, Result, Table};

const FORMAT: Format = Format { name: "index file", magic: *b"FTRM", version: 1 };
const EXTENSION: &str = ".index";
const PAGE_BYTES: usize = 8 << 10;
const BATCH_POSTINGS: usize = 200_000;

/// The SSTable's stem and the index's id.
pub(super) fn parse_name(name: &str) -> Option<(&str, u32)> {
    let (stem, index) = name.strip_suffix(EXTENSION)?.rsplit_once('.')?;
    Some((stem, index.parse().ok()?))
}

pub(crate) struct IndexFile {
    shared: Arc<Shared>,
    path: PathBuf,
    pub(super) index: u32,
    pub(super) bytes: u64,
    pages: Vec<PageInfo>,
    abandoned: AtomicBool,
}

struct PageInfo {
    first_term: Bytes,
    last_term: Bytes,
    bytes: Range<u64>,
    checksum: u32,
}

impl IndexFile {
    /// It blocks.
    pub(super) fn open(shared: &Arc<Shared>, path: &Path, index: u32, sstable: &SSTable) -> Result<Self> {
        let file = shared.io.disk.open(path)?;
        let (bytes, mut footer) = (file.size()?, [0; 4]);
        let end = bytes.checked_sub(4).ok_or(DecodeError::Truncated)?;
        file.read_at(end, &mut footer)?;
        let start = end.checked_sub(u32::from_le_bytes(footer).into()).ok_or(DecodeError::Truncated)?;
        let mut directory = vec![0; (end - start) as usize];
        file.read_at(start, &mut directory)?;

        let directory = FORMAT.unwrap(&directory.into())?;
        let mut reader = Reader::new(&directory);
        // A crash can leave the file of an SSTable whose number is then used again.
        if u32::from_le_bytes(reader.array()?) != sstable.metadata.fingerprint() {
            return Err(DecodeError::Checksum.into());
        }
        let (mut pages, mut offset) = (Vec::new(), 0);
        for _ in 0..reader.count()? {
            let (first_term, last_term) = (reader.sized()?, reader.sized()?);
            let bytes = offset..offset + u64::from(reader.varint_32()?);
            offset = bytes.end;
            pages.push(PageInfo {
                first_term,
                last_term,
                bytes,
                checksum: u32::from_le_bytes(reader.array()?),
            });
        }
        Ok(Self {
            shared: shared.clone(),
            path: path.into(),
            index,
            bytes,
            pages,
            abandoned: AtomicBool::new(false),
        })
    }

    /// Reads the whole SSTable. It blocks. The file is not synced, since it can be built again.
    pub(super) async fn build(table: &Table, sstable: &Arc<SSTable>, indexer: &dyn Indexer) -> Result<Self> {
        let path = table.directory.join(format!("{}.{}{EXTENSION}", sstable.stem(), indexer.id()));
        let file = table.enter_directory().and_then(|_turn| Ok(table.shared.io.disk.create(&path)?))?;
        let mut writer = PageWriter { file, length: 0, pages: 0, directory: Vec::new() };

        let (spans, mut postings) = ([Span::tokens(TokenRange::ALL)], BTreeSet::new());
        let mut cursor = RunCursor::new(std::slice::from_ref(sstable), &spans, false, Caching::Bypass);
        while let Some(raw) = cursor.next().await? {
            let entry = decode_entry(&raw.key.place, &raw.bytes)?;
            indexer.terms(&raw.key, &entry, &mut |term| {
                postings.insert((shortened(term).into(), cursor.block_index()));
            });
            if postings.len() >= BATCH_POSTINGS {
                writer.write_batch(std::mem::take(&mut postings))?;
            }
        }
        writer.write_batch(postings)?;
        writer.finish(sstable.metadata.fingerprint())?;
        Self::open(&table.shared, &path, indexer.id(), sstable)
    }

    pub(super) fn abandon(&self) {
        self.abandoned.store(true, Ordering::Relaxed);
    }

    /// The blocks with an entry under any of these shortened terms.
    pub(super) async fn blocks(&self, terms: &Slice) -> Result<BTreeSet<usize>> {
        let mut blocks = BTreeSet::new();
        for page in self
            .pages
            .iter()
            .filter(|page| terms.start <= page.last_term && !terms.ends_before(&page.first_term))
        {
            let bytes = self
                .shared
                .files
                .read(&self.path, page.bytes.start, (page.bytes.end - page.bytes.start) as usize)
                .await?;
            if checksum(&bytes) != page.checksum {
                return Err(Error::damaged(self.path.display())(DecodeError::Checksum));
            }
            let (mut reader, mut term) = (Reader::new(&bytes), Vec::new());
            while !reader.is_empty() {
                term.truncate(reader.varint_32()? as usize);
                term.extend(reader.sized_slice()?);
                blocks.extend(Some(reader.varint_32()? as usize).filter(|_| terms.contains(&term)));
            }
        }
        Ok(blocks)
    }
}

impl Drop for IndexFile {
    fn drop(&mut self) {
        if *self.abandoned.get_mut()
            && let Err(error) = self.shared.files.remove(&self.path)
        {
            tracing::debug!("could not remove an index file: {error}");
        }
    }
}

struct PageWriter {
    file: Arc<dyn File>,
    length: u64,
    pages: u64,
    directory: Vec<u8>,
}

impl PageWriter {
    fn write_batch(&mut self, postings: BTreeSet<(Box<[u8]>, usize)>) -> Result<()> {
        let mut postings = postings.iter().peekable();
        while let Some((first_term, _)) = postings.peek().copied() {
            let (mut page, mut last_term) = (Vec::new(), &[][..]);
            while let Some((term, block)) = postings.next_if(|_| page.len() < PAGE_BYTES) {
                let shared = last_term.iter().zip(term).take_while(|(ours, theirs)| ours == theirs).count();
                page.put_varint(shared as u64);
                page.put_sized(&term[shared..]);
                page.put_varint(*block as u64);
                last_term = term;
            }
            self.directory.put_sized(first_term);
            self.directory.put_sized(last_term);
            self.directory.put_varint(page.len() as u64);
            self.directory.extend(checksum(&page).to_le_bytes());
            self.file.write_at(self.length, &page)?;
            (self.length, self.pages) = (self.length + page.len() as u64, self.pages + 1);
        }
        Ok(())
    }

    fn finish(self, fingerprint: u32) -> Result<()> {
        let mut body = fingerprint.to_le_bytes().to_vec();
        body.put_varint(self.pages);
        body.extend(self.directory);
        let mut tail = FORMAT.wrap(&body);
        tail.extend((tail.len() as u32).to_le_bytes());
        Ok(self.file.write_at(self.length, &tail)?)
    }
}
