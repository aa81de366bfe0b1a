//! How many more nodes or racks a table can lose, whichever they are, before it loses data.
//!
//! A datacenter loses a range with its last replica, or with one chunk too many of a stripe. The table loses it
//! once every datacenter has. Replicas count as holding every row, which is so after a repair.

use std::collections::{BTreeMap, BTreeSet};

use firn_cluster::{Keyspace, Metadata, Node};
use firn_model::catalog::{Chunk, ObjectId, Stripe};
use firn_model::{NodeId, TableDescriptor};

/// What fails as one.
#[derive(Clone, Copy)]
pub(crate) enum Unit {
    Node,
    Rack,
}

pub(crate) struct Survivors<'a> {
    pub metadata: &'a Metadata,
    pub damaged: &'a BTreeSet<ObjectId>,
    pub is_up: &'a dyn Fn(NodeId) -> bool,
}

impl Survivors<'_> {
    /// It is 0 too if data is out of reach already.
    pub fn spare(&self, keyspace: &Keyspace, table: &TableDescriptor, unit: Unit) -> u64 {
        let (metadata, catalog) = (self.metadata, self.metadata.catalog.table(table.key));
        let mut fatal_to_stripes = BTreeMap::<(usize, &str), usize>::new();
        for stripe in catalog.iter().flat_map(|catalog| catalog.stripes()) {
            let fatal = self.fatal_to(stripe, unit);
            let segments = stripe.members.iter().filter_map(|member| catalog?.segment(member.segment));
            for (range, _) in segments.flat_map(|segment| metadata.ring.split(segment.tokens)) {
                let least = fatal_to_stripes.entry((range, &stripe.datacenter)).or_insert(fatal);
                *least = fatal.min(*least);
            }
        }

        let fatal_to_range = |range: usize| {
            let replicas = keyspace.replicas(range).iter().filter_map(|node| self.live(*node));
            let replicas = Vec::from_iter(replicas.filter(|node| !node.has_lost_data()));
            if let Some(atomic) = table.options.atomic {
                let needed = atomic.elements_needed(keyspace.descriptor.replication.factor());
                return fatal_losses(&replicas, needed as usize, unit);
            }
            let in_datacenter = |datacenter: &str| {
                let here =
                    Vec::from_iter(replicas.iter().copied().filter(|node| node.datacenter == datacenter));
                fatal_losses(&here, 1, unit)
                    .min(*fatal_to_stripes.get(&(range, datacenter)).unwrap_or(&usize::MAX))
            };
            let datacenters = BTreeSet::from_iter(replicas.iter().map(|node| node.datacenter.as_str()));
            datacenters.into_iter().map(in_datacenter).sum()
        };
        (0..metadata.ring.ranges().len()).map(fatal_to_range).min().unwrap_or(0).saturating_sub(1) as u64
    }

    fn live(&self, node: NodeId) -> Option<&Node> {
        self.metadata.node(node).filter(|_| (self.is_up)(node))
    }

    fn fatal_to(&self, stripe: &Stripe, unit: Unit) -> usize {
        let members = stripe.members.iter().map(|member| vec![&member.chunk]);
        let (mut offloaded, mut homes) = (0, Vec::new());
        for parts in
            members.chain(stripe.parities.iter().map(|parity| Vec::<&Chunk>::from_iter(parity.parts())))
        {
            if parts.iter().any(|part| self.damaged.contains(&part.id)) {
                continue;
            } else if parts.iter().all(|part| part.offloaded) {
                offloaded += 1;
            } else {
                homes.extend(self.live(parts[0].home));
            }
        }
        match stripe.members.len().saturating_sub(offloaded) {
            0 => usize::MAX,
            needed => fatal_losses(&homes, needed, unit),
        }
    }
}

/// The fewest units whose loss leaves fewer than `needed` of these nodes.
fn fatal_losses(nodes: &[&Node], needed: usize, unit: Unit) -> usize {
    let mut sizes = match unit {
        Unit::Node => vec![1; nodes.len()],
        Unit::Rack => {
            let mut racks = BTreeMap::<_, usize>::new();
            nodes.iter().for_each(|node| *racks.entry((&node.datacenter, &node.rack)).or_default() += 1);
            racks.into_values().collect()
        }
    };
    sizes.sort();
    let (mut left, mut losses) = (nodes.len(), 0);
    while left >= needed
        && let Some(largest) = sizes.pop()
    {
        (left, losses) = (left - largest, losses + 1);
    }
    losses
}
