//! Changes to the metadata, and how each is applied.
//!
//! Every node applies every proposal, again after each restart, so applying must depend on nothing but the
//! proposal and the state, in every release.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use firn_model::{CatalogChange, KeyspaceDescriptor, TableId, TableKey, catalog};
use prost::{Message, Oneof};

use super::Offer;
use super::{BeginMove, Depart, Filled, Metadata, Node, NodeRecord, Rebuilt};
use super::{Keyspace, NodeState};
use crate::format::NEWEST_FORMAT;
use crate::store::invalid;

/// A proposal is retried for seconds, in which far fewer than this many others commit.
const REMEMBERED_OUTCOMES: usize = 4096;

#[derive(Clone, Debug)]
pub enum Command {
    /// Creates, replaces or drops a keyspace, if its version is still `expected`. Tables that are new get
    /// this entry's epoch as their generation, and the others keep theirs. Another replication begins a move.
    ChangeKeyspace {
        name: String,
        expected: Option<u64>,
        new: Option<KeyspaceDescriptor>,
        /// Takes effect with it, or not at all.
        roles: Option<ChangeRoles>,
    },
    ChangeRoles(ChangeRoles),
    /// Gives a table a new generation.
    Truncate(TableId),
    Catalog(CatalogChange),
    Depart(Depart),
    Filled(Filled),
    Rebuilt(Rebuilt),
    /// Ends every join, decommission and removal.
    AbortMove,
}

/// Why a committed proposal changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the metadata changed since the change was planned")]
    Outdated,
    #[error("the operation was revoked")]
    Revoked,
    #[error("{0}")]
    Invalid(String),
}

impl From<catalog::Refusal> for Refusal {
    fn from(refusal: catalog::Refusal) -> Self {
        match refusal {
            catalog::Refusal::Outdated => Self::Outdated,
            catalog::Refusal::Revoked => Self::Revoked,
            other => Self::Invalid(other.to_string()),
        }
    }
}

/// A Raft entry.
#[derive(Message)]
pub struct Proposal {
    /// Random, and the same in every attempt.
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    #[prost(oneof = "Step", tags = "2, 3, 4, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18")]
    pub step: Option<Step>,
}

#[derive(Oneof)]
pub enum Step {
    #[prost(message, tag = "2")]
    ChangeKeyspace(ChangeKeyspace),
    #[prost(message, tag = "3")]
    Truncate(TableId),
    #[prost(message, tag = "4")]
    Catalog(CatalogChange),
    /// Takes the record's addresses.
    #[prost(message, tag = "8")]
    Relocate(NodeRecord),
    #[prost(message, tag = "9")]
    BeginMove(BeginMove),
    #[prost(message, tag = "10")]
    Filled(Filled),
    /// With the placement version that the replicas are known to have adopted.
    #[prost(uint64, tag = "11")]
    FinishMove(u64),
    #[prost(message, tag = "12")]
    AbortMove(()),
    #[prost(message, tag = "13")]
    Depart(Depart),
    #[prost(message, tag = "14")]
    Replace(NodeRecord),
    #[prost(message, tag = "15")]
    Rebuilt(Rebuilt),
    #[prost(message, tag = "16")]
    ChangeRoles(ChangeRoles),
    #[prost(message, tag = "17")]
    RaiseFormat(RaiseFormat),
    #[prost(message, tag = "18")]
    Offer(Offer),
}

impl Step {
    /// The format that the cluster must write before this step may be proposed.
    pub(crate) fn format_version(&self) -> u32 {
        match self {
            Self::Catalog(change) => change.step.as_ref().map_or(1, catalog::Step::format_version),
            Self::Offer(_) => 2,
            _ => 1,
        }
    }

    /// Whether a recovery may still swap its state for a survivor's after this step. Nothing is lost when these
    /// steps are undone, since their nodes take them again.
    pub(crate) fn leaves_gathering_open(&self) -> bool {
        matches!(self, Self::Offer(_) | Self::Relocate(_) | Self::Filled(_) | Self::Rebuilt(_))
    }

    fn is_known(&self) -> bool {
        match self {
            Self::Catalog(change) => change.step.is_some(),
            Self::RaiseFormat(raise) => raise.format_version <= NEWEST_FORMAT,
            _ => true,
        }
    }
}

#[derive(Message)]
pub struct RaiseFormat {
    #[prost(uint32, tag = "1")]
    pub format_version: u32,
    /// Under which every node was found to know the format.
    #[prost(uint64, tag = "2")]
    pub placement_version: u64,
}

#[derive(Clone, Message)]
pub struct ChangeRoles {
    /// The [`Metadata::schema_version`] that it was planned under, since permissions name keyspaces and tables.
    #[prost(uint64, tag = "1")]
    pub expected: u64,
    #[prost(bytes = "bytes", tag = "2")]
    pub new: Bytes,
}

#[derive(Message)]
pub struct ChangeKeyspace {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(uint64, optional, tag = "2")]
    expected: Option<u64>,
    #[prost(message, optional, tag = "3")]
    new: Option<KeyspaceDescriptor>,
    #[prost(message, optional, tag = "4")]
    roles: Option<ChangeRoles>,
}

impl ChangeKeyspace {
    /// Fails if the new replication would leave stored rows with no replica.
    pub(crate) fn keeps_a_replica(&self, metadata: &Metadata) -> Result<(), String> {
        let (Some(old), Some(new)) = (metadata.keyspaces.get(&self.name), &self.new) else { return Ok(()) };
        let factor = |node: &Node| {
            new.replication.simple_factor.or(new.replication.datacenters.get(&node.datacenter).copied())
        };
        let mut staying = metadata.nodes.values().filter(|node| node.state == NodeState::Normal);
        let holds_rows =
            |keyspace: &Keyspace| !keyspace.descriptor.tables.is_empty() && keyspace.has_replicas();
        if old.descriptor.replication == new.replication
            || !holds_rows(old)
            || staying.any(|node| factor(node) > Some(0))
        {
            return Ok(());
        }
        Err(format!(
            "this replication leaves the keyspace {0} without any replica, which would erase its rows; give a \
             datacenter that has nodes a factor of 1 or more, or use DROP KEYSPACE {0}",
            self.name
        ))
    }
}

impl From<Command> for Step {
    fn from(command: Command) -> Self {
        match command {
            Command::ChangeKeyspace { name, expected, new, roles } => {
                Self::ChangeKeyspace(ChangeKeyspace { name, expected, new, roles })
            }
            Command::ChangeRoles(change) => Self::ChangeRoles(change),
            Command::Truncate(table) => Self::Truncate(table),
            Command::Catalog(change) => Self::Catalog(change),
            Command::Depart(depart) => Self::Depart(depart),
            Command::Filled(filled) => Self::Filled(filled),
            Command::Rebuilt(rebuilt) => Self::Rebuilt(rebuilt),
            Command::AbortMove => Self::AbortMove(()),
        }
    }
}

#[derive(Clone, Message)]
pub struct Outcome {
    #[prost(fixed64, tag = "1")]
    proposal: u64,
    #[prost(uint64, tag = "2")]
    epoch: u64,
    #[prost(oneof = "StoredRefusal", tags = "3, 4, 5")]
    refusal: Option<StoredRefusal>,
}

#[derive(Clone, Oneof)]
enum StoredRefusal {
    #[prost(message, tag = "3")]
    Outdated(()),
    #[prost(message, tag = "4")]
    Revoked(()),
    #[prost(string, tag = "5")]
    Invalid(String),
}

impl Metadata {
    /// The epoch at which a recent proposal took effect, or why it did not.
    pub(crate) fn outcome(&self, proposal: u64) -> Option<Result<u64, Refusal>> {
        let outcome = self.outcomes.iter().rev().find(|outcome| outcome.proposal == proposal)?;
        Some(match &outcome.refusal {
            None => Ok(outcome.epoch),
            Some(StoredRefusal::Outdated(())) => Err(Refusal::Outdated),
            Some(StoredRefusal::Revoked(())) => Err(Refusal::Revoked),
            Some(StoredRefusal::Invalid(reason)) => Err(Refusal::Invalid(reason.clone())),
        })
    }

    /// Fails only on a proposal that this release cannot read. To skip it would be to diverge.
    pub(crate) fn apply(&mut self, epoch: u64, proposal: &[u8]) -> io::Result<()> {
        let Proposal { id, step } = Proposal::decode(proposal)?;
        let step = step.filter(Step::is_known);
        let step = step.ok_or_else(|| invalid(format!("metadata change {epoch} needs a newer Firn")))?;
        self.epoch = epoch;
        if self.outcome(id).is_some() {
            return Ok(());
        }
        let leaves_gathering_open = step.leaves_gathering_open();
        let refusal = self.take_step(step).err().map(|refusal| match refusal {
            Refusal::Outdated => StoredRefusal::Outdated(()),
            Refusal::Revoked => StoredRefusal::Revoked(()),
            Refusal::Invalid(reason) => StoredRefusal::Invalid(reason),
        });
        if refusal.is_none() && !leaves_gathering_open {
            self.end_gathering();
        }
        self.outcomes.push_back(Outcome { proposal: id, epoch, refusal });
        if self.outcomes.len() > REMEMBERED_OUTCOMES {
            self.outcomes.pop_front();
        }
        Ok(())
    }

    pub(crate) fn take_step(&mut self, step: Step) -> Result<(), Refusal> {
        match step {
            Step::ChangeKeyspace(change) => self.change_keyspace(change)?,
            Step::ChangeRoles(change) => self.change_roles(change)?,
            Step::Truncate(id) => {
                let (keyspace, _) = self.table_by_id(id).ok_or(Refusal::Outdated)?;
                let mut descriptor = KeyspaceDescriptor::clone(&keyspace.descriptor);
                let tables = descriptor.tables.iter_mut().filter(|table| table.key.id == id);
                tables.for_each(|table| table.key.generation = self.epoch);
                self.replace_keyspace(descriptor.name.clone(), Some(descriptor));
            }
            Step::Catalog(change) => {
                let mut catalog = self.catalog.clone();
                let table_exists = &|key| self.table(key).is_some();
                let (epoch, placement_version) = (self.epoch, self.placement_version);
                catalog.apply(&change, &catalog::Context { epoch, placement_version, table_exists })?;
                self.catalog = catalog;
            }
            Step::BeginMove(begin) => self.begin_move(begin)?,
            Step::Filled(filled) => self.mark_filled(filled)?,
            Step::FinishMove(placement_version) => self.finish_move(placement_version)?,
            Step::AbortMove(()) => self.abort_move()?,
            Step::Depart(depart) => self.depart(depart)?,
            Step::Replace(record) => self.replace_node(record)?,
            Step::Rebuilt(rebuilt) => self.mark_rebuilt(rebuilt)?,
            Step::Offer(offer) => self.take_offer(offer)?,
            Step::RaiseFormat(raise) => {
                self.expect_placement(raise.placement_version)?;
                self.format_version = self.format_version.max(raise.format_version);
            }
            Step::Relocate(record) => {
                let moved = node(record)?;
                self.check_address(&moved)?;
                self.node_by_host_id(moved.host_id).ok_or(Refusal::Outdated)?;
                let known = Arc::make_mut(&mut self.nodes).get_mut(&moved.id).ok_or(Refusal::Outdated)?;
                known.addresses = moved.addresses;
            }
        }
        Ok(())
    }

    pub(super) fn check_address(&self, node: &Node) -> Result<(), Refusal> {
        let mut others = self.nodes.values().filter(|other| other.id != node.id);
        match others.find(|other| other.addresses.internode == node.addresses.internode) {
            Some(other) => Err(Refusal::Invalid(format!("node {} has that address", other.host_id))),
            None => Ok(()),
        }
    }

    fn change_roles(&mut self, change: ChangeRoles) -> Result<(), Refusal> {
        if change.expected != self.schema_version {
            return Err(Refusal::Outdated);
        }
        (self.roles, self.schema_version) = (change.new, self.epoch);
        Ok(())
    }

    fn change_keyspace(&mut self, change: ChangeKeyspace) -> Result<(), Refusal> {
        let ChangeKeyspace { name, expected, mut new, roles } = change;
        if self.keyspaces.get(&name).map(|keyspace| keyspace.version) != expected {
            return Err(Refusal::Outdated);
        }
        for table in new.iter_mut().flat_map(|keyspace| &mut keyspace.tables) {
            table.key.generation = match self.table_by_id(table.key.id) {
                None => self.epoch,
                Some((keyspace, known)) if keyspace.descriptor.name == name => known.key.generation,
                Some((keyspace, known)) => {
                    let (id, keyspace) = (table.key.id.uuid(), &keyspace.descriptor.name);
                    return Err(Refusal::Invalid(format!("table {keyspace}.{} has the id {id}", known.name)));
                }
            };
        }
        let mut changed = self.clone();
        roles.map_or(Ok(()), |roles| changed.change_roles(roles))?;
        changed.replace_keyspace(name.clone(), new);
        if let Some(keyspace) = changed.keyspaces.get(&name).filter(|keyspace| keyspace.has_atomic_tables()) {
            let factor = keyspace.descriptor.replication.factor() as usize;
            if keyspace.replication != keyspace.descriptor.replication {
                return Err(Refusal::Invalid(format!(
                    "an atomic table needs a fixed replication, and that of {name} changes"
                )));
            } else if keyspace.placements().iter().any(|it| it.replicas().len() != factor) {
                return Err(Refusal::Invalid(format!(
                    "an atomic table needs a node for each of its {factor} replicas"
                )));
            }
        }
        *self = changed;
        Ok(())
    }

    fn replace_keyspace(&mut self, name: String, new: Option<KeyspaceDescriptor>) {
        let mut keyspaces = BTreeMap::clone(&self.keyspaces);
        let (old, new) = (keyspaces.remove(&name), new.map(Arc::new));
        let slots = old.as_ref().map(|old| old.slots.clone()).unwrap_or_default();
        keyspaces.extend(new.clone().map(|new| (name.clone(), self.place(new, self.epoch, slots))));
        self.set_keyspaces(keyspaces);
        match (old, new) {
            (Some(old), Some(new)) if old.descriptor.replication != new.replication => {
                // Without tables there is nothing to move.
                let present = if new.tables.is_empty() { &new.replication } else { &old.replication };
                self.move_keyspace(&name, present.clone(), &new.replication);
            }
            (Some(old), None) if old.replication != old.descriptor.replication => {
                self.move_keyspace(&name, old.replication.clone(), &old.replication);
            }
            _ => {}
        }
        self.schema_version = self.epoch;
        let mut catalog = std::mem::take(&mut self.catalog);
        catalog.retain_tables(|key: TableKey| self.table(key).is_some());
        self.catalog = catalog;
    }
}

pub(super) fn node(record: NodeRecord) -> Result<Node, Refusal> {
    record.try_into().map_err(|_| Refusal::Invalid("a node's record is malformed".into()))
}
