//! All that the CQL layer needs from the rest of a node.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use firn_model::{KeyspaceDescriptor, Mutation, Page, Read, TableKey, Token, TokenRange};
use firn_protocol::{Consistency, Error};
use uuid::Uuid;

use crate::{Result, ViewRow};

/// The cluster, as statements see it. Errors go to the client as they are.
///
/// Levels that make no sense for an operation (`ANY` for a read, `SERIAL` for a write) are refused
/// before they get here.
pub trait Backend: Send + Sync + 'static {
    /// A number that rises whenever a keyspace's descriptor or the roles change. Every request asks for it.
    fn schema_epoch(&self) -> u64;

    /// Every keyspace, and the epoch that they were read at.
    fn keyspaces(&self) -> (u64, Vec<Arc<KeyspaceDescriptor>>);

    /// Creates, replaces or drops a keyspace if it is still `expected`, and says whether it was.
    /// Either way [`keyspaces`](Self::keyspaces) has caught up on return. A new table comes with
    /// generation 0, for the backend to replace.
    fn change_keyspace(
        &self,
        name: &str,
        expected: Option<Arc<KeyspaceDescriptor>>,
        new: Option<KeyspaceDescriptor>,
        roles: Option<RolesChange>,
    ) -> impl Future<Output = Result<bool>> + Send;

    /// The encoded [`Roles`](crate::Roles).
    fn roles(&self) -> Bytes {
        Bytes::new()
    }

    /// Says whether the epoch was still the expected one.
    fn change_roles(&self, _change: RolesChange) -> impl Future<Output = Result<bool>> + Send {
        async { Err(Error::invalid("this backend keeps no roles")) }
    }

    /// Called before tables are `dropped` or `truncated`, so that their rows can be saved.
    fn preserve(&self, _tables: &[TableKey], _fate: &str) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// The rows of a table of `system_views`.
    fn view(&self, _table: &str) -> impl Future<Output = Vec<ViewRow>> + Send {
        async { Vec::new() }
    }

    /// Empties a table by giving it a new generation.
    fn truncate(&self, keyspace: &str, table: TableKey) -> impl Future<Output = Result<()>> + Send;

    fn write(&self, mutation: Mutation, consistency: Consistency) -> impl Future<Output = Result<()>> + Send;

    /// Writes two or more mutations, each to a partition of its own. If `logged`, then once any has
    /// been applied all will be, whatever fails.
    fn write_batch(
        &self,
        mutations: Vec<Mutation>,
        logged: bool,
        consistency: Consistency,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Reads one page, merged over the replicas. It may be short; the caller reads on.
    fn read(&self, read: &Read, consistency: Consistency) -> impl Future<Output = Result<Page>> + Send;

    /// Writes one row of an atomic table. The default suits a backend that is a single copy.
    fn write_atomically(&self, mutation: Mutation) -> impl Future<Output = Result<()>> + Send {
        self.write(mutation, Consistency::All)
    }

    /// As [`read`](Self::read), for an atomic table.
    fn read_atomically(&self, read: &Read) -> impl Future<Output = Result<Page>> + Send {
        self.read(read, Consistency::All)
    }

    /// Reads part of one partition and perhaps changes it, as one linearizable step.
    ///
    /// `decide` gets the answer to `read`, which is not short of `max_rows`, and the timestamp that the
    /// change must carry. It is called again whenever the step is retried; its last answer counts.
    fn compare_and_set(
        &self,
        _read: &Read,
        _serial: Consistency,
        _commit: Consistency,
        _decide: impl FnMut(Page, i64) -> Result<Option<Mutation>> + Send,
    ) -> impl Future<Output = Result<()>> + Send {
        async { Err(Error::invalid("conditional writes (IF) are not supported yet")) }
    }

    /// Applies a mutation of a counter table, in which each [`firn_model::Value::Counter`] has no
    /// path and is an amount to add. It may hold tombstones too.
    fn add_to_counters(
        &self,
        _mutation: Mutation,
        _consistency: Consistency,
    ) -> impl Future<Output = Result<()>> + Send {
        async { Err(Error::invalid("counter updates are not supported yet")) }
    }

    fn topology(&self) -> Topology;

    /// About how many partitions of a table this node has stored in a range, and their bytes.
    fn estimate_size(&self, table: TableKey, tokens: TokenRange) -> (u64, u64);
}

pub struct RolesChange {
    pub expected_epoch: u64,
    pub new: Bytes,
}

/// The nodes of the cluster.
#[derive(Clone, Debug)]
pub struct Topology {
    pub cluster_name: String,
    pub local: NodeInfo,
    pub peers: Vec<NodeInfo>,
}

/// What drivers learn about a node.
#[derive(Clone, Debug)]
pub struct NodeInfo {
    pub host_id: Uuid,
    pub internode_address: SocketAddr,
    pub cql_address: SocketAddr,
    pub datacenter: String,
    pub rack: String,
    pub tokens: Vec<Token>,
    /// Equal on nodes that have the same schema. After a change, drivers wait until it is.
    pub schema_version: Uuid,
}

impl Topology {
    /// The local node, then its peers.
    pub fn nodes(&self) -> impl Iterator<Item = &NodeInfo> {
        std::iter::once(&self.local).chain(&self.peers)
    }
}
