//! Removing segments without reading them.

use std::collections::BTreeSet;

use firn_model::catalog::{Commit, Member};

use super::Operation;
use crate::Result;
use crate::plan::{Abandonment, Packing, group};
use crate::rpc::Rescue;

impl Operation<'_> {
    pub(super) async fn abandon(&self, segments: Vec<Abandonment>) -> Result<Commit> {
        let mut rescues = Vec::new();
        for Abandonment { segment, receivers, supplies } in &segments {
            let (operation, table, segment) = (self.id, self.table, *segment);
            rescues.extend(
                receivers
                    .iter()
                    .map(|node| (*node, Rescue { operation, table, segment, supplies: supplies.clone() })),
            );
        }
        self.tiering.on_nodes(rescues).await?;

        // Each of these segments has no reader left in this datacenter, or all its readers now have durably what
        // another datacenter has of its tokens, or an operator has given it up.
        let removed = BTreeSet::from_iter(segments.iter().map(|it| it.segment));
        let is_removed = |member: &Member| removed.contains(&member.segment);
        let (mut packing, mut others) = (Packing::default(), Vec::new());
        for stripe in self.situation.stripes.iter().filter(|stripe| stripe.members.iter().any(is_removed)) {
            packing.dissolved.push(stripe.id);
            others.extend(stripe.members.iter().filter(|member| !is_removed(member)).cloned());
        }
        packing.stripes = group(&self.situation.layout, others);
        // The old parities hold the lost members too, so the new ones are made without them.
        let commit = self.apply(packing, &[]).await?;
        Ok(Commit { removed_segments: removed.into_iter().collect(), ..commit })
    }
}
