//! The catalog of sealed data: every segment and stripe, as part of the replicated metadata.
//!
//! All changes go through an [`Operation`]. It begins, makes its files durable, and commits or is
//! revoked. Files carry their operation's id, so any node can tell garbage for certain: a file is
//! garbage once its operation has ended and no record refers to it, and then stays so.

mod claims;
mod records;
mod table;

use imbl::OrdMap;
use prost::Message;

pub use claims::{Claim, Claims};
pub use records::{Chunk, Commit, Member, Mortality, ObjectId, Operation, Parity, Segment, Stripe};
pub use table::TableCatalog;

use crate::{DecodeError, TableKey};

#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct CatalogChange {
    /// `None` is a change that only a later release knows.
    #[prost(oneof = "Step", tags = "1, 2, 3, 4")]
    pub step: Option<Step>,
}

#[derive(Clone, PartialEq, Eq, prost::Oneof)]
pub enum Step {
    /// Begins an operation, and revokes the table's earlier one.
    #[prost(message, tag = "1")]
    Begin(Operation),
    #[prost(message, tag = "2")]
    Commit(Commit),
    #[prost(uint64, tag = "3")]
    Revoke(u64),
    #[prost(message, tag = "4")]
    Claim(Claim),
}

impl Step {
    /// The format that every node must know before this step may be proposed.
    pub fn format_version(&self) -> u32 {
        match self {
            Self::Claim(_) => Chunk::FENCED_FORMAT,
            Self::Begin(operation) if operation.is_rescue => Operation::RESCUE_FORMAT,
            Self::Commit(commit) if commit.stripes.iter().flat_map(Stripe::chunks).any(|it| it.is_fenced) => {
                Chunk::FENCED_FORMAT
            }
            Self::Begin(_) | Self::Commit(_) | Self::Revoke(_) => 1,
        }
    }
}

impl From<Step> for CatalogChange {
    fn from(step: Step) -> Self {
        Self { step: Some(step) }
    }
}

/// The rest of the metadata, as of the entry being applied.
pub struct Context<'a> {
    pub epoch: u64,
    pub placement_version: u64,
    pub table_exists: &'a dyn Fn(TableKey) -> bool,
}

/// Why a change left the catalog as it was.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the table, its catalog or the ring changed since the operation was planned")]
    Outdated,
    #[error("the operation was revoked")]
    Revoked,
    #[error("the change would break the catalog: {0}")]
    Invalid(&'static str),
}

/// Cloning is cheap, and a change copies only what it touches.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Catalog {
    tables: OrdMap<TableKey, TableCatalog>,
    operations: OrdMap<TableKey, Operation>,
    claims: Claims,
}

impl Catalog {
    pub fn table(&self, table: TableKey) -> Option<&TableCatalog> {
        self.tables.get(&table)
    }

    pub fn tables(&self) -> impl Iterator<Item = (TableKey, &TableCatalog)> {
        self.tables.iter().map(|(key, table)| (*key, table))
    }

    pub fn stripes(&self) -> impl Iterator<Item = &Stripe> {
        self.tables.values().flat_map(TableCatalog::stripes)
    }

    /// The operations that have begun and not ended.
    pub fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.operations.values()
    }

    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    pub fn is_open(&self, operation: u64) -> bool {
        self.operations().any(|open| open.id == operation)
    }

    pub fn apply(&mut self, change: &CatalogChange, context: &Context) -> Result<(), Refusal> {
        match change.step.as_ref().ok_or(Refusal::Invalid("this release does not know the change"))? {
            Step::Begin(operation) => {
                self.check_current(operation, context)?;
                self.operations.insert(operation.table, Operation { id: context.epoch, ..operation.clone() });
            }
            Step::Commit(commit) => {
                let operation =
                    self.operations().find(|open| open.id == commit.operation).ok_or(Refusal::Revoked)?;
                self.check_current(operation, context)?;
                let key = operation.table;
                let mut table = self.tables.get(&key).cloned().unwrap_or_default();
                table.commit(commit, context.epoch).map_err(Refusal::Invalid)?;
                self.tables.insert(key, table);
                self.operations.remove(&key);
            }
            Step::Revoke(id) => self.operations = retained(&self.operations, |_, open| open.id != *id),
            Step::Claim(claim) => self.claims.add(claim),
        }
        Ok(())
    }

    /// Forgets the tables that were dropped or truncated, and revokes their operations.
    pub fn retain_tables(&mut self, exists: impl Fn(TableKey) -> bool) {
        self.tables = retained(&self.tables, |key, _| exists(key));
        self.operations = retained(&self.operations, |key, _| exists(key));
    }

    /// The whole catalog, for a snapshot of the metadata.
    pub fn encode(&self) -> Vec<u8> {
        let tables = self.tables().map(|(key, table)| StoredTable {
            key,
            version: table.version(),
            segments: table.segments().cloned().collect(),
            stripes: table.stripes().cloned().collect(),
        });
        let (operations, claims) = (self.operations().cloned().collect(), self.claims.clone());
        let claims = Some(claims).filter(|claims| claims.newest().is_some());
        Stored { tables: tables.collect(), operations, claims }.encode_to_vec()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let stored = Stored::decode(bytes)?;
        let operations =
            stored.operations.into_iter().map(|operation| (operation.table, operation)).collect();
        let mut catalog =
            Self { tables: OrdMap::new(), operations, claims: stored.claims.unwrap_or_default() };
        for StoredTable { key, version, segments, stripes } in stored.tables {
            let mut table = TableCatalog::default();
            table
                .commit(&Commit { segments, stripes, ..Commit::default() }, version)
                .map_err(DecodeError::Malformed)?;
            catalog.tables.insert(key, table);
        }
        Ok(catalog)
    }

    fn check_current(&self, operation: &Operation, context: &Context) -> Result<(), Refusal> {
        let current = (context.table_exists)(operation.table)
            && operation.placement_version == context.placement_version
            && operation.catalog_version == self.table(operation.table).map_or(0, TableCatalog::version);
        if current { Ok(()) } else { Err(Refusal::Outdated) }
    }
}

fn retained<V: Clone>(map: &OrdMap<TableKey, V>, keep: impl Fn(TableKey, &V) -> bool) -> OrdMap<TableKey, V> {
    map.iter().filter(|(key, value)| keep(**key, value)).map(|(key, value)| (*key, value.clone())).collect()
}

#[derive(prost::Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    tables: Vec<StoredTable>,
    #[prost(message, repeated, tag = "2")]
    operations: Vec<Operation>,
    /// Absent in format 1.
    #[prost(message, optional, tag = "3")]
    claims: Option<Claims>,
}

#[derive(prost::Message)]
struct StoredTable {
    #[prost(message, required, tag = "1")]
    key: TableKey,
    #[prost(uint64, tag = "2")]
    version: u64,
    #[prost(message, repeated, tag = "3")]
    segments: Vec<Segment>,
    #[prost(message, repeated, tag = "4")]
    stripes: Vec<Stripe>,
}
