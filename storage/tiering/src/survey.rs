//! Asking the nodes what their trees hold, and answering.

use std::collections::BTreeMap;
use std::sync::Arc;

use firn_cluster::Metadata;
use firn_lsm::{Heat, Table};
use firn_model::catalog::ObjectId;
use firn_model::{NodeId, TokenRange};
use futures::future::join_all;

use crate::plan::{NodeReport, part_of};
use crate::rpc::{Piece, Question, Report, Rpc, Survey, TableReport};
use crate::{Result, Tiering};

/// In this part of a segment, whatever died before this time is past its grace and known to every replica.
#[derive(Clone, Copy, prost::Message)]
pub(crate) struct Purgeable {
    #[prost(message, required, tag = "1")]
    pub segment: ObjectId,
    #[prost(message, required, tag = "2")]
    pub tokens: TokenRange,
    #[prost(sint64, tag = "3")]
    pub dead_before_seconds: i64,
}

/// The reports of the nodes that answered.
pub(crate) struct Reports(pub BTreeMap<NodeId, Report>);

impl Reports {
    /// The answers to the question at this position.
    pub fn of(&self, question: usize) -> BTreeMap<NodeId, NodeReport> {
        let answer = |(node, report): (&NodeId, &Report)| {
            Some((
                *node,
                NodeReport {
                    table: report.tables.get(question)?.clone(),
                    has_cold_store: report.has_cold_store,
                },
            ))
        };
        self.0.iter().filter_map(answer).collect()
    }
}

impl Tiering {
    pub(crate) async fn survey(
        &self,
        metadata: &Metadata,
        tables: Vec<Question>,
        take_suspects: bool,
    ) -> Reports {
        let running_since_epoch = self.custody.running_since_epoch();
        let request = &Survey { epoch: metadata.epoch, tables, take_suspects, running_since_epoch };
        let ask = |node: NodeId| async move {
            let report = request.call(&self.cluster, node).await;
            self.custody.hear_of_uptime(report.as_ref().ok().and_then(|report| report.running_since_epoch));
            report
                .inspect_err(|error| tracing::debug!("a survey failed: {error}"))
                .ok()
                .map(|report| (node, report))
        };
        Reports(join_all(metadata.nodes.keys().copied().map(ask)).await.into_iter().flatten().collect())
    }

    pub(crate) async fn on_survey(self: Arc<Self>, request: Survey) -> Result<Report> {
        let metadata = self.cluster.catch_up(request.epoch).await?;
        self.custody.hear_of_uptime(request.running_since_epoch);
        let mut tables = Vec::new();
        for Question { table, cold_up_to_micros } in request.tables {
            // A table that was dropped meanwhile holds nothing.
            let Ok(store) = self.engine.table(table) else {
                tables.push(TableReport::default());
                continue;
            };
            let (mut pieces, mut heat) = (Vec::new(), Heat::default());
            if let Some(cold_up_to_micros) = cold_up_to_micros {
                if store.unflushed_since_micros().is_some_and(|since| since <= cold_up_to_micros) {
                    self.engine.flush(table).await?;
                }
                (pieces, heat) = (self.cold_pieces(&metadata, &store, cold_up_to_micros), store.heat());
            }
            tables.push(TableReport {
                tree_bytes: store.usage().tree_bytes,
                followed_version: self
                    .followed_version(&store)
                    .filter(|_| !store.needs_cleanup() && store.missing_rows().is_empty()),
                purgeable: cold_up_to_micros.map_or_else(Vec::new, |_| self.purgeable(&metadata, &store)),
                pieces,
                last_failure: self.leader.pacing.last_failure(table),
                damaged: self.damaged_chunks(&metadata, table).into_iter().collect(),
                heat,
            });
        }
        let suspects = request.take_suspects.then(|| std::mem::take(&mut *self.fetcher.suspects.lock()));
        Ok(Report {
            tables,
            has_cold_store: self.fetcher.cold_store.is_some(),
            counters: self.fetcher.counters(),
            running_since_epoch: self.custody.running_since_epoch(),
            custody: self.custody.report(),
            suspects: suspects.into_iter().flatten().collect(),
        })
    }

    /// This node has cut these segments, so its own horizon speaks for all that is in them.
    fn purgeable(&self, metadata: &Metadata, store: &Table) -> Vec<Purgeable> {
        let (Some((keyspace, _)), Some(catalog)) =
            (metadata.table(store.key()), metadata.catalog.table(store.key()))
        else {
            return Vec::new();
        };
        let (datacenter, horizon, mut parts) = (self.cluster.datacenter(), store.horizon(), Vec::new());
        for segment in
            catalog.overlapping(datacenter, TokenRange::ALL).filter(|it| it.mortality.share_permille > 0)
        {
            for (range, tokens) in metadata.ring.split(segment.tokens) {
                let dead_before_seconds = horizon.dead_before_seconds(tokens);
                if metadata.replicas_in(keyspace, range, datacenter).next() == Some(self.cluster.id())
                    && segment.mortality.half_dead_by_seconds < dead_before_seconds
                {
                    parts.push(Purgeable { segment: segment.id, tokens, dead_before_seconds });
                }
            }
        }
        parts
    }

    fn cold_pieces(&self, metadata: &Metadata, store: &Table, cold_up_to_micros: i64) -> Vec<Piece> {
        let Some((keyspace, _)) = metadata.table(store.key()) else { return Vec::new() };
        let (datacenter, catalog) = (self.cluster.datacenter(), metadata.catalog.table(store.key()));
        let mut pieces: Vec<(TokenRange, u64)> = Vec::new();
        for (index, range) in metadata.ring.ranges().iter().enumerate() {
            if metadata.replicas_in(keyspace, index, datacenter).next() != Some(self.cluster.id()) {
                continue;
            }
            let mut start = range.start;
            for segment in catalog.into_iter().flat_map(|catalog| catalog.overlapping(datacenter, *range)) {
                let (tokens, sealed_bytes) = part_of(segment, *range);
                pieces.extend([(TokenRange::new(start, tokens.start), 0), (tokens, sealed_bytes)]);
                start = tokens.end;
            }
            pieces.push((TokenRange::new(start, range.end), 0));
        }
        pieces.retain(|(tokens, _)| !tokens.is_empty());

        let extents =
            store.measure(&pieces.iter().map(|(tokens, _)| *tokens).collect::<Vec<_>>(), cold_up_to_micros);
        let pieces = pieces.into_iter().zip(extents).map(|((tokens, sealed_bytes), extent)| Piece {
            tokens,
            extent,
            sealed_bytes,
        });
        pieces.filter(|piece| piece.extent.cold_bytes > 0).collect()
    }
}
