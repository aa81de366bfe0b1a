//! The whole metadata as bytes: a checkpoint, a Raft snapshot, and what a joining node is sent.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use firn_model::{Catalog, KeyspaceDescriptor};
use prost::Message;
use uuid::Uuid;

use super::Recovery;
use super::placement::Slots;
use super::{Metadata, Move, Node, NodeRecord, Outcome};
use crate::format::NEWEST_FORMAT;
use crate::store::invalid;

#[derive(Message)]
struct Stored {
    #[prost(uint64, tag = "1")]
    epoch: u64,
    #[prost(bytes = "vec", tag = "2")]
    cluster_id: Vec<u8>,
    #[prost(uint64, tag = "3")]
    schema_version: u64,
    #[prost(uint64, tag = "4")]
    placement_version: u64,
    #[prost(message, repeated, tag = "5")]
    nodes: Vec<NodeRecord>,
    #[prost(message, repeated, tag = "6")]
    keyspaces: Vec<StoredKeyspace>,
    #[prost(bytes = "bytes", tag = "7")]
    catalog: Bytes,
    #[prost(message, repeated, tag = "9")]
    outcomes: Vec<Outcome>,
    #[prost(message, optional, tag = "10")]
    moving: Option<Move>,
    #[prost(uint64, tag = "11")]
    last_node_id: u64,
    #[prost(bytes = "bytes", tag = "12")]
    roles: Bytes,
    /// Absent in format 1.
    #[prost(uint32, optional, tag = "13")]
    format_version: Option<u32>,
    #[prost(message, repeated, tag = "14")]
    recoveries: Vec<Recovery>,
}

#[derive(Message)]
struct StoredKeyspace {
    #[prost(message, required, tag = "1")]
    descriptor: KeyspaceDescriptor,
    #[prost(uint64, tag = "2")]
    version: u64,
    #[prost(message, repeated, tag = "3")]
    slots: Vec<Slots>,
}

impl Metadata {
    pub fn to_bytes(&self) -> Bytes {
        let keyspaces = self.keyspaces.values().map(|keyspace| StoredKeyspace {
            descriptor: KeyspaceDescriptor::clone(&keyspace.descriptor),
            version: keyspace.version,
            slots: keyspace.slots.clone(),
        });
        let stored = Stored {
            epoch: self.epoch,
            cluster_id: self.cluster_id.as_bytes().into(),
            schema_version: self.schema_version,
            placement_version: self.placement_version,
            nodes: self.nodes.values().map(Into::into).collect(),
            keyspaces: keyspaces.collect(),
            catalog: self.catalog.encode().into(),
            moving: self.moving.as_deref().cloned(),
            last_node_id: self.last_node_id,
            roles: self.roles.clone(),
            format_version: Some(self.format_version).filter(|version| *version > 1),
            recoveries: self.recoveries.clone(),
            outcomes: self.outcomes.iter().cloned().collect(),
        };
        stored.encode_to_vec().into()
    }

    pub fn from_bytes(bytes: Bytes) -> io::Result<Self> {
        // From a slice, so that no small field keeps the whole buffer alive.
        let stored = Stored::decode(&bytes[..])?;
        let format_version = stored.format_version.unwrap_or(1);
        if format_version > NEWEST_FORMAT {
            return Err(invalid(format!("metadata of format {format_version} needs a newer Firn")));
        }
        let mut metadata = Self {
            epoch: stored.epoch,
            format_version,
            recoveries: stored.recoveries,
            cluster_id: Uuid::from_slice(&stored.cluster_id).map_err(invalid)?,
            schema_version: stored.schema_version,
            placement_version: stored.placement_version,
            catalog: Catalog::decode(&stored.catalog).map_err(invalid)?,
            moving: stored.moving.map(Arc::new),
            last_node_id: stored.last_node_id,
            roles: stored.roles,
            outcomes: stored.outcomes.into(),
            ..Self::default()
        };
        let nodes = stored.nodes.into_iter().map(|record| Node::try_from(record).map(|node| (node.id, node)));
        metadata.set_nodes(nodes.collect::<io::Result<BTreeMap<_, _>>>()?);
        let keyspaces = stored.keyspaces.into_iter().map(|StoredKeyspace { descriptor, version, slots }| {
            (descriptor.name.clone(), metadata.place(Arc::new(descriptor), version, slots))
        });
        metadata.set_keyspaces(keyspaces.collect());
        Ok(metadata)
    }
}
