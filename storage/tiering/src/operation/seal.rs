//! Making, replacing and removing segments.

use std::collections::BTreeSet;

use firn_model::catalog::{Commit, ObjectId, Segment};
use firn_model::{NodeId, TokenRange};

use super::Operation;
use crate::Result;
use crate::plan::{Selection, Situation, pack};
use crate::rpc::{Cut, Prepare, Unseal};
use crate::topology::holders;

impl Operation<'_> {
    pub(super) async fn seal(&self, selection: Selection, cold_up_to_micros: i64) -> Result<Commit> {
        let Situation { datacenter, layout, stripes, segments: old, .. } = self.situation;
        let Selection { cuts, purged, expired, unsealed, .. } = selection;
        let catalog = self.metadata.catalog.table(self.table);
        let under = |tokens| {
            catalog.into_iter().flat_map(move |it| it.overlapping(datacenter, tokens)).map(|it| it.id)
        };
        let purges = |tokens| under(tokens).any(|id| purged.contains(&id));

        // Every replica must know of the segments, and stop purging there, before any is written. A
        // tombstone leaves the shared level only when no replica holds anything that it deletes.
        let purging =
            cuts.iter().filter(|(_, tokens)| purges(*tokens)).flat_map(|(_, tokens)| under(*tokens));
        let subtract_again = purging.chain(expired.iter().copied()).collect();
        self.on_each(layout.nodes(), &Prepare { operation: self.id, table: self.table, subtract_again })
            .await?;

        let unseal = |segment: &&Segment| {
            let request = Unseal { operation: self.id, table: self.table, segment: segment.id };
            self.replicas(segment.tokens).into_iter().map(move |node| (node, request))
        };
        self.tiering
            .on_nodes(old.iter().filter(|it| unsealed.contains(&it.id)).flat_map(unseal).collect())
            .await?;

        let cut = |&(node, tokens): &(NodeId, TokenRange)| {
            let (id, datacenter, keepers) =
                (self.new_id(), datacenter.to_string(), self.keepers(node, tokens));
            let segment =
                Segment { id, datacenter, tokens, keepers, cold_up_to_micros, ..Segment::default() };
            (node, Cut { table: self.table, segment, purge: purges(tokens) })
        };
        let (mut segments, mut offers) = (Vec::new(), Vec::new());
        for reply in self.tiering.on_nodes(cuts.iter().map(cut).collect()).await? {
            segments.extend(reply.segment);
            offers.extend(reply.members);
        }

        // Each removed segment is in the new ones, is durable in all its replicas' trees, or holds nothing of use.
        let removed: BTreeSet<ObjectId> =
            cuts.iter().flat_map(|(_, tokens)| under(*tokens)).chain(expired).chain(unsealed).collect();
        let packing =
            pack(layout, offers, stripes.iter().copied(), |member| removed.contains(&member.segment));
        let commit = self.apply(packing, stripes).await?;
        Ok(Commit { removed_segments: removed.into_iter().collect(), segments, ..commit })
    }

    fn replicas(&self, tokens: TokenRange) -> Vec<NodeId> {
        let keyspace = self.metadata.table(self.table).map(|(keyspace, _)| keyspace);
        keyspace.map_or(Vec::new(), |keyspace| {
            holders(self.metadata, keyspace, self.situation.datacenter, tokens)
        })
    }

    /// The range's replicas, and the next nodes round the ring if those are fewer than m + 1.
    fn keepers(&self, first: NodeId, tokens: TokenRange) -> Vec<NodeId> {
        let (layout, mut keepers) = (&self.situation.layout, self.replicas(tokens));
        for node in layout.walk(first, 0) {
            if keepers.len() <= layout.m && !keepers.contains(&node) {
                keepers.push(node);
            }
        }
        keepers
    }
}
