//! Incarnations of a cluster. Each `firn recover` begins one, with a Raft log of its own.
//!
//! Its epochs begin far above all earlier ones, so no id or generation is used twice. It takes over the state of
//! one survivor, and while it **gathers** it swaps that for any newer state that another survivor brings. The
//! first change of its own ends the gathering, since two histories cannot be merged.

use std::sync::Arc;

use bytes::Bytes;
use firn_model::NodeId;
use prost::Message;
use uuid::Uuid;

use super::{Metadata, Node, NodeState, Refusal};
use crate::format::NEWEST_FORMAT;

/// The epochs of incarnation `n` begin at `n << EPOCH_BITS`.
const EPOCH_BITS: u32 = 32;
/// A Raft id has room for an epoch of 40 bits.
const MOST_INCARNATIONS: u32 = 255;

/// Both fields are 0 in a cluster that was never recovered.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
pub struct Incarnation {
    #[prost(uint32, tag = "1")]
    pub number: u32,
    /// Random, so that two recoveries which know nothing of each other differ.
    #[prost(fixed64, tag = "2")]
    pub id: u64,
}

impl Incarnation {
    fn first_epoch(self) -> u64 {
        u64::from(self.number) << EPOCH_BITS
    }
}

/// What decides which of two nodes of one cluster joins the other.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Standing {
    #[prost(message, required, tag = "1")]
    pub incarnation: Incarnation,
    #[prost(bool, tag = "2")]
    is_gathering: bool,
}

impl Standing {
    /// Of two recoveries with one number, one that is still gathering has nothing to lose by joining the other.
    pub fn yields_to(self, other: Self) -> bool {
        let (own, others) = (self.incarnation, other.incarnation);
        let is_rival = own.number == others.number && own != others;
        own.number < others.number || is_rival && self.is_gathering && (!other.is_gathering || own < others)
    }
}

#[derive(Clone, Message)]
pub(super) struct Recovery {
    #[prost(message, required, tag = "1")]
    incarnation: Incarnation,
    /// The epoch of the state that it took over. What came after that is lost.
    #[prost(uint64, tag = "2")]
    adopted_epoch: u64,
    /// The operations that were open in that state. The lost history may have committed them.
    #[prost(uint64, repeated, tag = "3")]
    undecided: Vec<u64>,
    /// The survivors that have joined it.
    #[prost(message, repeated, tag = "4")]
    joined: Vec<NodeId>,
    #[prost(bool, tag = "5")]
    is_gathering: bool,
}

/// A survivor asks to join, with all its metadata.
#[derive(Clone, Message)]
pub struct Offer {
    #[prost(bytes = "vec", tag = "1")]
    pub host_id: Vec<u8>,
    #[prost(bytes = "bytes", tag = "2")]
    pub metadata: Bytes,
}

/// Names one state in the branching history of a cluster.
#[derive(Clone, Copy)]
struct Lineage<'a> {
    recoveries: &'a [Recovery],
    epoch: u64,
}

impl Lineage<'_> {
    /// Whether this state is `other`, or came from it.
    fn descends_from(self, other: Self) -> bool {
        let Some((shared, later)) = self.recoveries.split_at_checked(other.recoveries.len()) else {
            return false;
        };
        let branched_at = later.first().map_or(self.epoch, |recovery| recovery.adopted_epoch);
        shared.iter().zip(other.recoveries).all(|(own, others)| own.incarnation == others.incarnation)
            && other.epoch <= branched_at
    }
}

impl Metadata {
    pub fn incarnation(&self) -> Incarnation {
        self.recoveries.last().map(|recovery| recovery.incarnation).unwrap_or_default()
    }

    /// Whether this metadata holds all that came of the entry, or the operation, with this epoch. If not, the
    /// files that bear the epoch may be another history's only copy, and must stay.
    pub fn knows_outcome_of(&self, epoch: u64) -> bool {
        let is_lost = |recovery: &Recovery| {
            (recovery.adopted_epoch + 1..recovery.incarnation.first_epoch()).contains(&epoch)
                || recovery.undecided.contains(&epoch)
        };
        epoch <= self.epoch && !self.recoveries.iter().any(is_lost)
    }

    /// While a recovery gathers, the members that have not joined it.
    pub fn awaited_survivors(&self) -> Vec<NodeId> {
        let Some(recovery) = self.gathering() else { return Vec::new() };
        self.nodes.values().filter(|node| is_awaited(recovery, node)).map(|node| node.id).collect()
    }

    pub fn is_gathering(&self) -> bool {
        self.gathering().is_some()
    }

    fn gathering(&self) -> Option<&Recovery> {
        self.recoveries.last().filter(|recovery| recovery.is_gathering)
    }

    pub(crate) fn standing(&self) -> Standing {
        Standing { incarnation: self.incarnation(), is_gathering: self.is_gathering() }
    }

    /// The last state with a change of the schema, the ring or the catalog in it.
    fn lineage(&self) -> Lineage<'_> {
        match self.recoveries.split_last() {
            Some((last, earlier)) if last.is_gathering => {
                Lineage { recoveries: earlier, epoch: last.adopted_epoch }
            }
            _ => Lineage { recoveries: &self.recoveries, epoch: self.epoch },
        }
    }

    pub(crate) fn descends_from(&self, other: &Self) -> bool {
        self.lineage().descends_from(other.lineage())
    }

    /// The first state of a new incarnation, of which `survivor` is the only voter.
    pub(crate) fn recovered(&self, id: u64, survivor: NodeId) -> Result<Self, String> {
        let incarnation = Incarnation { number: self.incarnation().number + 1, id };
        if incarnation.number > MOST_INCARNATIONS {
            return Err(format!("a cluster can be recovered {MOST_INCARNATIONS} times; restore a snapshot"));
        }
        let recovery =
            Recovery { incarnation, joined: vec![survivor], is_gathering: true, ..Recovery::default() };
        Ok(self.clone().taken_over(recovery, incarnation.first_epoch()))
    }

    /// This state as `recovery` has it at `epoch`.
    fn taken_over(mut self, mut recovery: Recovery, epoch: u64) -> Self {
        recovery.adopted_epoch = self.lineage().epoch;
        recovery.undecided = match self.recoveries.pop_if(|last| last.is_gathering) {
            Some(abandoned) => abandoned.undecided,
            None => self.catalog.operations().map(|operation| operation.id).collect(),
        };
        self.recoveries.push(recovery);
        (self.epoch, self.schema_version, self.placement_version) = (epoch, epoch, epoch);
        self.format_version = self.format_version.max(RECOVERY_FORMAT);
        self.end_gathering_if_complete();
        self
    }

    /// Refuses a node that has been removed or replaced. That is for good, so it takes no quorum to say so.
    pub(crate) fn screen_offer(&self, offer: &Offer) -> Result<(), Refusal> {
        let is_member =
            Uuid::from_slice(&offer.host_id).is_ok_and(|host| self.node_by_host_id(host).is_some());
        if is_member || self.is_gathering() { Ok(()) } else { Err(Refusal::Invalid(NO_MEMBER.into())) }
    }

    pub(super) fn take_offer(&mut self, offer: Offer) -> Result<(), Refusal> {
        let refuse = |reason: &str| Refusal::Invalid(reason.into());
        let offered = Self::from_bytes(offer.metadata).ok().filter(|it| it.cluster_id == self.cluster_id);
        let offered = offered.ok_or_else(|| refuse("its metadata is unreadable, or of another cluster"))?;
        let mut next = match self.gathering() {
            _ if self.descends_from(&offered) => self.clone(),
            Some(recovery) if offered.descends_from(self) => self.swapped_for(offered, recovery).ok_or_else(|| {
                refuse(
                    "this node's newer metadata shows that a node of the recovery had been removed or replaced; \
                     stop that node for good, and run firn recover on this one",
                )
            })?,
            _ => return Err(refuse(TOO_LATE)),
        };
        let survivor = Uuid::from_slice(&offer.host_id).ok().and_then(|host| next.node_by_host_id(host));
        let survivor = survivor.filter(|node| node.state != NodeState::Removing);
        let survivor = survivor.ok_or_else(|| refuse(NO_MEMBER))?.id;
        let recovery = next.recoveries.last_mut().ok_or_else(|| refuse("the cluster was never recovered"))?;
        if !recovery.joined.contains(&survivor) {
            recovery.joined.push(survivor);
        }
        next.end_gathering_if_complete();
        *self = next;
        Ok(())
    }

    /// The newer state in place of this one, unless it lacks a survivor that has joined.
    fn swapped_for(&self, mut newer: Self, recovery: &Recovery) -> Option<Self> {
        let mut nodes = (*newer.nodes).clone();
        for joined in recovery.joined.iter().filter_map(|node| self.node(*node)) {
            let same = nodes.get_mut(&joined.id).filter(|node| node.host_id == joined.host_id);
            same.filter(|node| node.state != NodeState::Removing)?.addresses = joined.addresses;
        }
        (newer.nodes, newer.outcomes) = (Arc::new(nodes), self.outcomes.clone());
        Some(newer.taken_over(recovery.clone(), self.epoch))
    }

    fn end_gathering_if_complete(&mut self) {
        if self.awaited_survivors().is_empty() {
            self.end_gathering();
        }
    }

    pub(super) fn end_gathering(&mut self) {
        self.recoveries.last_mut().into_iter().for_each(|recovery| recovery.is_gathering = false);
    }
}

/// The first format that has incarnations.
const RECOVERY_FORMAT: u32 = 2;
const _: () = assert!(RECOVERY_FORMAT <= NEWEST_FORMAT);

const TOO_LATE: &str = "this node's metadata has changes that the recovered cluster lacks, and that cluster has \
     changed since. Keep this data directory, and put an empty one in its place with --replace";
const NO_MEMBER: &str =
    "this node was removed or replaced after the recovery; to join again, start with an empty data directory";

fn is_awaited(recovery: &Recovery, node: &Node) -> bool {
    node.state != NodeState::Removing && !recovery.joined.contains(&node.id)
}
