//! Finding cold data in the trees, and writing it as a segment.
//!
//! A row is cold once it has been on this node long enough. Compaction mixes old rows with new ones,
//! so the arrival of their SSTable does not always tell; then the row's own timestamps decide.

use bytes::Bytes;
use firn_model::catalog::Mortality;
use firn_model::{Purge, TokenRange};

use crate::compaction::Shadowing;
use crate::mortality::Deaths;
use crate::span::Span;
use crate::sstable::{SSTable, Writer};
use crate::version::Access;
use crate::{DataSink, Result, Table};

/// How many blocks of an SSTable are asked for their age.
const AGE_SAMPLES: usize = 64;

/// An estimate, from the indexes, of what the trees hold in some tokens.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Extent {
    #[prost(uint64, tag = "1")]
    pub bytes: u64,
    #[prost(uint64, tag = "2")]
    pub cold_bytes: u64,
    #[prost(sint64, tag = "3")]
    pub first_arrival_micros: i64,
}

impl Table {
    /// The extent of each of these ascending, disjoint ranges.
    pub fn measure(&self, ranges: &[TokenRange], cold_up_to_micros: i64) -> Vec<Extent> {
        let mut extents = vec![Extent { first_arrival_micros: i64::MAX, ..Extent::default() }; ranges.len()];
        for leveled in &self.version.load().stored.sstables {
            let tokens = leveled.sstable.tokens();
            let first = ranges.partition_point(|range| range.end <= tokens.start);
            let overlapping =
                ranges.iter().zip(&mut extents).skip(first).take_while(|(range, _)| range.start < tokens.end);
            overlapping.for_each(|(range, extent)| extent.add(&leveled.sstable, *range, cold_up_to_micros));
        }
        extents
    }

    /// Writes the data component of a segment for these tokens, and returns its metadata component,
    /// or `None` if it would be empty. It blocks.
    ///
    /// The segment holds all that the installed segments hold there, and every cold row of the trees.
    /// Each row is written as a read would see it now, so nothing already deleted is sealed.
    ///
    /// With `purge`, the installed segments' tombstones before the [`Horizon`](crate::Horizon) are left out. Ask
    /// for it only when every replica has just subtracted those segments. Tombstones from the trees
    /// always stay, since the other replicas still hold what they delete.
    pub async fn write_segment(
        &self,
        tokens: TokenRange,
        cold_up_to_micros: i64,
        purge: bool,
        sink: &mut dyn DataSink,
    ) -> Result<Option<(Bytes, Mortality)>> {
        self.admit_read(tokens).await?;
        let (version, spans, setup) =
            (self.version.load_full(), [Span::tokens(tokens)], self.setup.load_full());
        let horizon = self.horizon();
        let mut entries = Shadowing::new(self, version.merge(&spans, Access::BULK));
        let (mut writer, mut deaths) =
            (Writer::new(&setup.descriptor.options), Deaths::counted_from(i64::MIN));
        while let Some(mut entry) = entries.next().await? {
            let summary = entry.summary()?;
            // The replicas of this datacenter hold nothing that it deletes, and the horizon speaks for the rest.
            if purge && summary.mortal && entry.only_sealed {
                let dead_before_seconds = horizon.at(entry.key.partition.token);
                entry.entry()?.purge(Purge { dead_before_seconds, timestamp_below: i64::MAX });
            }
            if !entry.is_empty() && entry.stored_by_micros.min(summary.newest_timestamp) <= cold_up_to_micros
            {
                let bytes = entry.bytes().clone();
                deaths.add(&mut entry)?;
                writer.add(entry.key, &bytes, sink)?;
            }
        }
        self.check_alive()?;
        Ok(writer.finish(sink)?.map(|metadata| (metadata, deaths.mortality())))
    }
}

impl Extent {
    /// A block counts where it ends.
    fn add(&mut self, sstable: &SSTable, tokens: TokenRange, cold_up_to_micros: i64) {
        let SSTable { metadata, arrival, .. } = sstable;
        let blocks = metadata.blocks_through(tokens.start)..metadata.blocks_through(tokens.end);
        if blocks.is_empty() {
            return;
        }
        let bytes = metadata.bytes_of(&blocks);
        let bytes = bytes.end - bytes.start;
        self.bytes += bytes;
        self.first_arrival_micros = self.first_arrival_micros.min(arrival.first_micros);
        if arrival.last_micros <= cold_up_to_micros {
            self.cold_bytes += bytes;
        } else if arrival.first_micros <= cold_up_to_micros {
            let samples = blocks.clone().step_by(blocks.len().div_ceil(AGE_SAMPLES));
            let cold = samples.clone().filter(|&block| metadata.sample_timestamp(block) <= cold_up_to_micros);
            self.cold_bytes += bytes * cold.count() as u64 / samples.len() as u64;
        }
    }
}
