//! Consistency levels, and the count of answers that each asks for.

use firn_cluster::{Keyspace, Metadata, Placement};
use firn_model::{NodeId, Replication, TableOptions};
use smallvec::{SmallVec, smallvec};

use crate::{Error, Result, Shortfall};

/// The numbers are stored in the batch log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Level {
    One = 0,
    Two = 1,
    Three = 2,
    Quorum = 3,
    All = 4,
    LocalOne = 5,
    LocalQuorum = 6,
    EachQuorum = 7,
    /// For writes only: one replica, or failing that a stored hint.
    Any = 8,
    /// All replicas but the `failures` of an atomic table.
    Atomic = 9,
}

/// Counts replicas towards a level. As in Cassandra, quorums follow the keyspace's replication factor, even
/// where the cluster has fewer nodes than that. While a range moves, the level must be met among its present
/// replicas and also among its next ones.
#[derive(Clone)]
pub struct Quota<'a> {
    metadata: &'a Metadata,
    groups: SmallVec<[Group<'a>; 1]>,
}

#[derive(Clone)]
struct Group<'a> {
    /// `None` counts any node.
    members: Option<&'a [NodeId]>,
    /// `None` counts every datacenter.
    datacenter: Option<&'a str>,
    required: u32,
    counted: u32,
}

impl Group<'_> {
    fn includes(&self, metadata: &Metadata, node: NodeId) -> bool {
        self.members.is_none_or(|members| members.contains(&node))
            && self
                .datacenter
                .is_none_or(|name| metadata.node(node).is_some_and(|node| node.datacenter == name))
    }
}

impl<'a> Quota<'a> {
    pub(crate) fn new(
        level: Level,
        metadata: &'a Metadata,
        (keyspace, placement, options): (&'a Keyspace, &'a Placement, &TableOptions),
        local: &'a str,
    ) -> Self {
        let failures = options.atomic.map_or(0, |atomic| atomic.failures);
        let groups = |members, replication| Self::groups(level, members, replication, local, failures);
        let Some(next) = placement.next() else {
            return Self { metadata, groups: groups(None, &keyspace.replication) };
        };
        let mut both = groups(Some(placement.replicas()), &keyspace.replication);
        // A keyspace that is to have no replicas asks nothing of them.
        both.extend(
            groups(Some(next), &keyspace.descriptor.replication).into_iter().filter(|_| !next.is_empty()),
        );
        Self { metadata, groups: both }
    }

    fn groups(
        level: Level,
        members: Option<&'a [NodeId]>,
        replication: &'a Replication,
        local: &'a str,
        failures: u32,
    ) -> SmallVec<[Group<'a>; 1]> {
        let group =
            |datacenter, required: u32| Group { members, datacenter, required: required.max(1), counted: 0 };
        let majority = |factor: u32| factor / 2 + 1;
        match level {
            Level::One | Level::Any => smallvec![group(None, 1)],
            Level::Two => smallvec![group(None, 2)],
            Level::Three => smallvec![group(None, 3)],
            Level::All => smallvec![group(None, replication.factor())],
            Level::Atomic => smallvec![group(None, replication.factor().saturating_sub(failures))],
            Level::LocalOne => smallvec![group(Some(local), 1)],
            Level::LocalQuorum => {
                let factor = replication.simple_factor.or(replication.datacenters.get(local).copied());
                smallvec![group(Some(local), majority(factor.unwrap_or(0)))]
            }
            Level::EachQuorum if replication.simple_factor.is_none() && replication.factor() > 0 => {
                let used = replication.datacenters.iter().filter(|(_, factor)| **factor > 0);
                used.map(|(name, factor)| group(Some(name.as_str()), majority(*factor))).collect()
            }
            Level::Quorum | Level::EachQuorum => smallvec![group(None, majority(replication.factor()))],
        }
    }

    pub fn count_of(metadata: &'a Metadata, nodes: usize) -> Self {
        let group = Group { members: None, datacenter: None, required: nodes as u32, counted: 0 };
        Self { metadata, groups: smallvec![group] }
    }

    /// Counts `node` if the level still needs it, and says whether it did.
    pub fn count(&mut self, node: NodeId) -> bool {
        let short = self.groups.iter_mut().filter(|group| group.counted < group.required);
        let mut is_needed = false;
        for group in short.filter(|group| group.includes(self.metadata, node)) {
            (group.counted, is_needed) = (group.counted + 1, true);
        }
        is_needed
    }

    pub(crate) fn is_met(&self) -> bool {
        self.groups.iter().all(|group| group.counted == group.required)
    }

    /// Fails unless answers from all of `alive` would meet the level.
    pub fn check_available(&self, alive: impl IntoIterator<Item = NodeId>) -> Result<()> {
        let mut trial = self.clone();
        trial.groups.iter_mut().for_each(|group| group.counted = 0);
        for node in alive {
            trial.count(node);
        }
        match trial.groups.iter().find(|group| group.counted < group.required) {
            Some(short) => Err(Error::Unavailable { required: short.required, alive: short.counted }),
            None => Ok(()),
        }
    }

    /// As if all replicas but one had answered.
    pub fn one_short(&self) -> Shortfall {
        let Shortfall { required, .. } = self.shortfall();
        Shortfall { received: required - 1, required }
    }

    pub fn shortfall(&self) -> Shortfall {
        Shortfall {
            received: self.groups.iter().map(|group| group.counted).sum(),
            required: self.groups.iter().fold(0, |sum, group| group.required.saturating_add(sum)),
        }
    }
}
