//! The tree's side of the shared last level.
//!
//! A segment reaches a replica in three steps. Its metadata component is **staged** as a file. Once
//! the catalog has committed it, it is **installed** in the manifest, and reads see it. Only then is
//! it **subtracted**: what it holds is removed from the replica's own trees.

mod cut;
mod subtract;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use firn_model::catalog::ObjectId;
use firn_model::{TableKey, Token, TokenRange};
use futures::future::BoxFuture;

pub use cut::Extent;
pub use subtract::{DigestPage, SealedPeer};

use crate::compaction::Output;
use crate::engine::Shared;
use crate::salvage;
use crate::span::Span;
use crate::sstable::{Arrival, Data, Metadata, SSTable, rebuild_metadata};
use crate::version::{Installed, merge_runs};
use crate::{Error, Result, Table};

const EXTENSION: &str = ".segment";

/// Says whether bytes are the whole blocks that start at this offset of the data component.
pub type Verify<'a> = &'a (dyn Fn(u64, &[u8]) -> bool + Sync);

/// Finds the blocks of segments, wherever they are.
pub trait SharedLevel: Send + Sync {
    /// These bytes of a segment's data component, from the first source whose answer passes `verify`.
    /// Fails with [`Error::Retired`] if the catalog no longer has the segment.
    fn read<'a>(
        &'a self,
        table: TableKey,
        segment: ObjectId,
        bytes: Range<u64>,
        verify: Verify<'a>,
    ) -> BoxFuture<'a, Result<Bytes>>;
}

/// What a replica keeps of a segment's catalog record.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct SegmentRef {
    #[prost(message, required, tag = "1")]
    pub id: ObjectId,
    #[prost(message, required, tag = "2")]
    pub tokens: TokenRange,
    #[prost(sint64, tag = "3")]
    pub cold_up_to_micros: i64,
}

pub(crate) fn metadata_path(directory: &Path, id: ObjectId) -> PathBuf {
    directory.join(format!("{id}{EXTENSION}"))
}

pub(crate) fn open_segment(
    shared: &Arc<Shared>,
    table: TableKey,
    directory: &Path,
    id: ObjectId,
) -> Result<Arc<SSTable>> {
    let path = metadata_path(directory, id);
    let metadata =
        Metadata::decode(&shared.io.disk.read(&path)?.into()).map_err(Error::damaged(path.display()))?;
    Ok(SSTable::new(shared, metadata, Data::Segment { table, id }, Arrival::SEALED))
}

/// The methods here that are not `async` block.
impl Table {
    /// Names every token that a segment has or may soon have. No tombstone there is purged.
    pub fn set_fence(&self, ranges: Vec<TokenRange>) {
        self.fence.store(Some(Arc::new(TokenRange::joined(ranges))));
    }

    pub(crate) fn is_fenced(&self, token: Token) -> bool {
        self.fence.load().as_ref().is_none_or(|ranges| {
            ranges
                .get(ranges.partition_point(|range| range.end < token))
                .is_some_and(|range| range.contains(token))
        })
    }

    /// Stores a segment's metadata component durably.
    pub fn stage_segment(&self, id: ObjectId, metadata: &Bytes) -> Result<()> {
        Metadata::decode(metadata).map_err(Error::damaged(format_args!("the metadata of segment {id}")))?;
        let _turn = self.enter_directory()?;
        Ok(self.shared.io.disk.replace(&metadata_path(&self.directory, id), metadata)?)
    }

    /// Stages the metadata component that belongs to this data component.
    pub fn stage_segment_from_data(&self, id: ObjectId, data: &Bytes) -> Result<()> {
        let metadata = rebuild_metadata(data, self.setup.load().descriptor.options.bloom_filter_fp_chance);
        self.stage_segment(id, &metadata.map_err(Error::damaged(format_args!("segment {id}")))?)
    }

    pub fn staged_metadata(&self, id: ObjectId) -> Result<Bytes> {
        Ok(self.shared.io.disk.read(&metadata_path(&self.directory, id))?.into())
    }

    /// The segments whose metadata is here, installed or not.
    pub fn staged_segments(&self) -> Result<Vec<ObjectId>> {
        let names = self.shared.io.disk.list(&self.directory)?;
        Ok(names
            .iter()
            .filter(|name| name.ends_with(EXTENSION))
            .filter_map(|name| ObjectId::parse(name))
            .collect())
    }

    /// Of the segments that this node keeps for others and has not installed, those whose metadata is damaged.
    pub fn damaged_spare_segments(&self) -> Result<Vec<ObjectId>> {
        let mut segments = self.staged_segments()?;
        segments.retain(|id| {
            self.installed(*id).is_err()
                && open_segment(&self.shared, self.key, &self.directory, *id)
                    .is_err_and(|error| error.is_loss())
        });
        Ok(segments)
    }

    /// Removes a segment's metadata, unless the segment is installed.
    pub fn unstage_segment(&self, id: ObjectId) -> Result<()> {
        let _turn = self.enter_directory()?;
        if self.installed(id).is_err() {
            self.shared.io.disk.remove(&metadata_path(&self.directory, id))?;
        }
        Ok(())
    }

    /// The installed segments in token order, each with whether it has been subtracted.
    pub fn installed_segments(&self) -> Vec<(SegmentRef, bool)> {
        self.version.load().stored.segments.iter().map(|it| (it.segment, it.subtracted)).collect()
    }

    /// Makes these staged segments the table's shared level, in one durable step. Together they
    /// must hold all that the segments which they replace held.
    pub fn install_segments(&self, segments: &[SegmentRef]) -> Result<()> {
        let stored = self.version.load().stored.clone();
        let known: BTreeMap<_, _> = stored.segments.iter().map(|it| (it.segment.id, &it.sstable)).collect();
        let open = |&segment: &SegmentRef| {
            let sstable = match known.get(&segment.id) {
                Some(&sstable) => sstable.clone(),
                None => self.open_staged(segment.id)?,
            };
            Ok(Installed { segment, subtracted: false, sstable })
        };
        let mut installed = segments.iter().map(open).collect::<Result<Vec<_>>>()?;
        installed.sort_by_key(|it| it.segment.tokens);
        self.edit(None, |stored| {
            let before: BTreeMap<_, _> =
                stored.segments.iter().map(|it| (it.segment.id, it.subtracted)).collect();
            installed.iter_mut().for_each(|it| it.subtracted = before.get(&it.segment.id) == Some(&true));
            stored.segments = installed;
            stored.missing_segments.clear();
        })
    }

    /// A file that is damaged is set aside, so that the next attempt stages it again.
    fn open_staged(&self, id: ObjectId) -> Result<Arc<SSTable>> {
        let opened = open_segment(&self.shared, self.key, &self.directory, id);
        if let Some(error) = opened.as_ref().err().filter(|error| error.is_loss()) {
            salvage::set_aside(&self.shared, &metadata_path(&self.directory, id), error)?;
        }
        opened
    }

    /// Makes the next subtraction do these segments again, for what has arrived since the last.
    pub fn repeat_subtraction(&self, segments: &[ObjectId]) -> Result<()> {
        if self.installed_segments().iter().all(|(segment, _)| !segments.contains(&segment.id)) {
            return Ok(());
        }
        self.edit(None, |stored| {
            stored.segments.iter_mut().for_each(|it| it.subtracted &= !segments.contains(&it.segment.id))
        })
    }

    /// Copies a segment's rows into this replica's own trees, durably. It blocks.
    pub async fn unseal(&self, segment: ObjectId) -> Result<()> {
        self.copy_into_trees(self.installed(segment)?.sstable, &[Span::tokens(TokenRange::ALL)]).await
    }

    /// As [`unseal`](Self::unseal), for the blocks that can still be read, if the segment is installed. It blocks.
    pub async fn salvage_segment(&self, segment: ObjectId) -> Result<()> {
        let Ok(Installed { sstable, .. }) = self.installed(segment) else { return Ok(()) };
        let is_lost = |error: &Error| error.is_loss() || matches!(error, Error::Unavailable(_));
        let spans =
            crate::scrub::intact_spans(&sstable, &crate::scrub::unreadable_blocks(&sstable, is_lost).await?);
        self.copy_into_trees(sstable, &spans).await
    }

    async fn copy_into_trees(&self, segment: Arc<SSTable>, spans: &[Span]) -> Result<()> {
        let runs = [vec![segment]];
        let outputs = Output::new(self, 0, Arrival::UNSEALED).copy(merge_runs(&runs, spans)).await?;
        self.edit(None, |stored| {
            outputs.iter().for_each(|output| self.proofs.note_files(output.sstable.tokens()));
            stored.sstables.extend(outputs)
        })
    }

    fn installed(&self, id: ObjectId) -> Result<Installed> {
        self.version
            .load()
            .stored
            .segments
            .iter()
            .find(|it| it.segment.id == id)
            .cloned()
            .ok_or(Error::Retired(id))
    }
}
