//! Changes to the metadata, and how each is applied.
//!
//! Every node applies every proposal, again after each restart, so applying must depend on nothing but the
//! proposal and the state, in every release.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use firn_model::{CatalogChange, KeyspaceDescriptor, NodeId, TableId, TableKey, Token, catalog};
use prost::{Message, Oneof};

use super::{Metadata, Node, NodeRecord};
use crate::store::invalid;

/// A proposal is retried for seconds, in which far fewer than this many others commit.
const REMEMBERED_OUTCOMES: usize = 4096;

#[derive(Clone, Debug)]
pub enum Command {
    /// Creates, replaces or drops a keyspace, if its version is still `expected`. Tables that are new get
    /// this entry's epoch as their generation, and the others keep theirs.
    ChangeKeyspace {
        name: String,
        expected: Option<u64>,
        new: Option<KeyspaceDescriptor>,
    },
    /// Gives a table a new generation.
    Truncate(TableId),
    Catalog(CatalogChange),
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
    #[prost(oneof = "Step", tags = "2, 3, 4, 5, 6, 7, 8")]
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
    /// Also ends any earlier join.
    #[prost(message, tag = "5")]
    BeginJoin(()),
    #[prost(message, tag = "6")]
    FinishJoin(FinishJoin),
    /// Names the join by the epoch at which it began.
    #[prost(uint64, tag = "7")]
    AbortJoin(u64),
    /// Takes the record's addresses.
    #[prost(message, tag = "8")]
    Relocate(NodeRecord),
}

#[derive(Message)]
pub struct ChangeKeyspace {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(uint64, optional, tag = "2")]
    expected: Option<u64>,
    #[prost(message, optional, tag = "3")]
    new: Option<KeyspaceDescriptor>,
}

#[derive(Message)]
pub struct FinishJoin {
    #[prost(uint64, tag = "1")]
    pub began: u64,
    #[prost(message, repeated, tag = "2")]
    pub added: Vec<NodeRecord>,
    /// For the nodes that were members already.
    #[prost(message, repeated, tag = "3")]
    pub moved: Vec<NodeTokens>,
}

#[derive(Message)]
pub struct NodeTokens {
    #[prost(uint64, tag = "1")]
    pub node: u64,
    #[prost(sfixed64, repeated, tag = "2")]
    pub tokens: Vec<i64>,
}

impl From<Command> for Step {
    fn from(command: Command) -> Self {
        match command {
            Command::ChangeKeyspace { name, expected, new } => {
                Self::ChangeKeyspace(ChangeKeyspace { name, expected, new })
            }
            Command::Truncate(table) => Self::Truncate(table),
            Command::Catalog(change) => Self::Catalog(change),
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
        let step = step.filter(|step| !matches!(step, Step::Catalog(CatalogChange { step: None })));
        let step = step.ok_or_else(|| invalid(format!("metadata change {epoch} needs a newer Firn")))?;
        self.epoch = epoch;
        if self.outcome(id).is_some() {
            return Ok(());
        }
        let refusal = self.take_step(step).err().map(|refusal| match refusal {
            Refusal::Outdated => StoredRefusal::Outdated(()),
            Refusal::Revoked => StoredRefusal::Revoked(()),
            Refusal::Invalid(reason) => StoredRefusal::Invalid(reason),
        });
        self.outcomes.push_back(Outcome { proposal: id, epoch, refusal });
        if self.outcomes.len() > REMEMBERED_OUTCOMES {
            self.outcomes.pop_front();
        }
        Ok(())
    }

    fn take_step(&mut self, step: Step) -> Result<(), Refusal> {
        match step {
            Step::ChangeKeyspace(change) => self.change_keyspace(change)?,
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
            Step::BeginJoin(()) => self.joining = Some(self.epoch),
            Step::FinishJoin(finish) => self.finish_join(finish)?,
            Step::AbortJoin(began) => {
                self.joining.take_if(|joining| *joining == began).ok_or(Refusal::Outdated)?;
            }
            Step::Relocate(record) => {
                let moved = node(record)?;
                let mut others = self.nodes.values().filter(|other| other.id != moved.id);
                if let Some(other) =
                    others.find(|other| other.addresses.internode == moved.addresses.internode)
                {
                    return Err(Refusal::Invalid(format!("node {} has that address", other.host_id)));
                }
                let known = Arc::make_mut(&mut self.nodes).get_mut(&moved.id).ok_or(Refusal::Outdated)?;
                known.addresses = moved.addresses;
            }
        }
        Ok(())
    }

    fn change_keyspace(&mut self, change: ChangeKeyspace) -> Result<(), Refusal> {
        let ChangeKeyspace { name, expected, mut new } = change;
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
        self.replace_keyspace(name, new);
        Ok(())
    }

    fn replace_keyspace(&mut self, name: String, new: Option<KeyspaceDescriptor>) {
        let mut keyspaces = BTreeMap::clone(&self.keyspaces);
        if let (Some(old), Some(new)) = (keyspaces.remove(&name), &new)
            && old.descriptor.replication != new.replication
        {
            self.placement_version = self.epoch;
        }
        keyspaces.extend(new.map(|new| (name, self.place(Arc::new(new), self.epoch))));
        self.set_keyspaces(keyspaces);
        self.schema_version = self.epoch;
        let mut catalog = std::mem::take(&mut self.catalog);
        catalog.retain_tables(|key: TableKey| self.table(key).is_some());
        self.catalog = catalog;
    }

    fn finish_join(&mut self, finish: FinishJoin) -> Result<(), Refusal> {
        if self.joining != Some(finish.began) {
            return Err(Refusal::Outdated);
        }
        let mut nodes = BTreeMap::clone(&self.nodes);
        for NodeTokens { node, tokens } in finish.moved {
            nodes.get_mut(&NodeId(node)).ok_or(Refusal::Outdated)?.tokens =
                tokens.into_iter().map(Token).collect();
        }
        for record in finish.added {
            let added = node(record)?;
            nodes.insert(added.id, added);
        }
        self.set_nodes(nodes);
        (self.joining, self.placement_version) = (None, self.epoch);
        Ok(())
    }
}

fn node(record: NodeRecord) -> Result<Node, Refusal> {
    record.try_into().map_err(|_| Refusal::Invalid("a node's record is malformed".into()))
}
