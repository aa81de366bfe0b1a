//! The cluster as CQL statements see it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_atomic::AtomicTables;
use firn_cluster::{ChangeRoles, Cluster, Command, Metadata, NodeState, ProposeError, Refusal};
use firn_coordinator::{Coordinator, Stage, StagedError};
use firn_lsm::Engine;
use firn_model::{KeyspaceDescriptor, Mutation, Page, Read, TableKey, TokenRange};
use firn_protocol::{Consistency, Error, ErrorKind, WriteType};
use firn_query::{Backend, NodeInfo, RolesChange, Topology, ViewRow};
use firn_tiering::Tiering;
use tokio::time::Instant;
use uuid::Uuid;

use crate::backup::Backups;
use crate::errors::{self, Operation, level};
use crate::monitor::Monitor;
use crate::views;

pub struct ClusterBackend {
    pub cluster: Arc<Cluster>,
    pub coordinator: Arc<Coordinator>,
    pub atomic: Arc<AtomicTables>,
    pub engine: Arc<Engine>,
    pub tiering: Arc<Tiering>,
    pub backups: Arc<Backups>,
    pub monitor: Arc<Monitor>,
}

impl ClusterBackend {
    /// Says whether the change was still up to date.
    async fn propose(&self, command: Command) -> Result<bool, Error> {
        match self.cluster.propose(command).await {
            Ok(epoch) => {
                self.cluster.spread(epoch).await;
                Ok(true)
            }
            Err(ProposeError::Refused(Refusal::Outdated)) => Ok(false),
            Err(error) => Err(errors::of_proposal(error)),
        }
    }

    fn error(&self, error: firn_coordinator::Error, operation: Operation, consistency: Consistency) -> Error {
        errors::of_request(error, operation, consistency, &self.cluster.metadata())
    }

    fn describe(&self, metadata: &Metadata, node: &firn_cluster::Node) -> NodeInfo {
        // A node that is down catches up before it serves again, so drivers need not wait for it.
        let reached = if self.cluster.is_up(node.id) { self.cluster.epoch_of(node.id) } else { u64::MAX };
        let is_local = node.id == self.cluster.id();
        let version = if is_local { metadata.schema_version } else { metadata.schema_version.min(reached) };
        NodeInfo {
            host_id: node.host_id,
            internode_address: node.addresses.internode,
            cql_address: node.addresses.cql,
            datacenter: node.datacenter.clone(),
            rack: node.rack.clone(),
            tokens: node.tokens.clone(),
            schema_version: Uuid::new_v3(&metadata.cluster_id, &version.to_be_bytes()),
        }
    }
}

fn for_raft(RolesChange { expected_epoch, new }: RolesChange) -> ChangeRoles {
    ChangeRoles { expected: expected_epoch, new }
}

impl Backend for ClusterBackend {
    fn schema_epoch(&self) -> u64 {
        self.cluster.schema_version()
    }

    fn keyspaces(&self) -> (u64, Vec<Arc<KeyspaceDescriptor>>) {
        let metadata = self.cluster.metadata();
        (
            metadata.schema_version,
            metadata.keyspaces.values().map(|keyspace| keyspace.descriptor.clone()).collect(),
        )
    }

    async fn change_keyspace(
        &self,
        name: &str,
        expected: Option<Arc<KeyspaceDescriptor>>,
        new: Option<KeyspaceDescriptor>,
        roles: Option<RolesChange>,
    ) -> Result<bool, Error> {
        let metadata = self.cluster.metadata();
        let current = metadata.keyspaces.get(name);
        if current.map(|keyspace| &keyspace.descriptor) != expected.as_ref() {
            return Ok(false);
        }
        let expected = current.map(|keyspace| keyspace.version);
        self.propose(Command::ChangeKeyspace { name: name.into(), expected, new, roles: roles.map(for_raft) })
            .await
    }

    fn roles(&self) -> Bytes {
        self.cluster.metadata().roles.clone()
    }

    async fn change_roles(&self, change: RolesChange) -> Result<bool, Error> {
        self.propose(Command::ChangeRoles(for_raft(change))).await
    }

    async fn preserve(&self, tables: &[TableKey], fate: &str) -> Result<(), Error> {
        // A keyspace without replicas has no rows to save, and nobody to read them from.
        let metadata = self.cluster.metadata();
        let is_stored =
            |table: &TableKey| metadata.table(*table).is_none_or(|(keyspace, _)| keyspace.has_replicas());
        if !self.coordinator.settings.auto_snapshot || !tables.iter().any(is_stored) {
            return Ok(());
        }
        // A change that must fail for lack of voters needs no snapshot.
        self.cluster.wait_for_quorum().await.map_err(errors::of_proposal)?;
        self.backups.preserve(tables, fate).await.map_err(|reason| {
            let advice = "to do without it, ALTER TABLE ... WITH allow_auto_snapshot = false";
            Error::new(
                ErrorKind::Truncate,
                format!("nothing was {fate}, since the snapshot before it failed: {reason}; {advice}"),
            )
        })
    }

    async fn view(&self, table: &str) -> Vec<ViewRow> {
        match table {
            "settings" => views::settings(&self.coordinator.settings),
            "clients" => self.monitor.clients.all().iter().map(|client| views::client(client)).collect(),
            _ => self.tiering.status().await.tables.into_iter().map(views::tiering).collect(),
        }
    }

    async fn truncate(&self, keyspace: &str, table: TableKey) -> Result<(), Error> {
        let deadline = Instant::now() + self.coordinator.settings.truncate_request_timeout;
        let epoch = self.cluster.propose(Command::Truncate(table.id)).await.map_err(|error| match error {
            ProposeError::Refused(_) => Error::invalid(format!("the table has been dropped from {keyspace}")),
            ProposeError::Timeout => Error::new(ErrorKind::Truncate, error.to_string()),
            ProposeError::NoQuorum { .. } => errors::of_proposal(error),
        })?;
        // A node that still had the old generation would serve its rows, and take writes that are then lost.
        while let Some(late) =
            self.cluster.spread(epoch).await.into_iter().find(|node| self.cluster.is_up(*node))
        {
            if Instant::now() >= deadline {
                let address = self.cluster.metadata().address_of(late);
                let message =
                    format!("the table is truncated, but the node at {address} has not confirmed it");
                return Err(Error::new(ErrorKind::Truncate, message));
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    async fn write(&self, mutation: Mutation, consistency: Consistency) -> Result<(), Error> {
        let written = self.coordinator.write(mutation, level(consistency)).await;
        written.map_err(|error| self.error(error, Operation::Write(WriteType::Simple), consistency))
    }

    async fn write_atomically(&self, mutation: Mutation) -> Result<(), Error> {
        let written = Box::pin(self.atomic.write(mutation)).await;
        written.map_err(|error| {
            errors::of_atomic(error, Operation::Write(WriteType::Simple), &self.cluster.metadata())
        })
    }

    async fn read_atomically(&self, read: &Read) -> Result<Page, Error> {
        let page = Box::pin(self.atomic.read(read)).await;
        page.map_err(|error| errors::of_atomic(error, Operation::Read, &self.cluster.metadata()))
    }

    async fn write_batch(
        &self,
        mutations: Vec<Mutation>,
        logged: bool,
        consistency: Consistency,
    ) -> Result<(), Error> {
        if logged {
            let written = Box::pin(self.coordinator.write_logged(mutations, level(consistency))).await;
            return written.map_err(|StagedError { stage, error }| {
                let write_type =
                    if stage == Stage::Preparing { WriteType::BatchLog } else { WriteType::Batch };
                self.error(error, Operation::Write(write_type), consistency)
            });
        }
        let written = self.coordinator.write_unlogged(mutations, level(consistency)).await;
        written.map_err(|error| self.error(error, Operation::Write(WriteType::UnloggedBatch), consistency))
    }

    async fn read(&self, read: &Read, consistency: Consistency) -> Result<Page, Error> {
        let page = match consistency {
            Consistency::Serial | Consistency::LocalSerial => {
                Box::pin(self.coordinator.read_serial(read, level(consistency))).await
            }
            _ => self.coordinator.read(read, level(consistency)).await,
        };
        page.map_err(|error| self.error(error, Operation::Read, consistency))
    }

    async fn compare_and_set(
        &self,
        read: &Read,
        serial: Consistency,
        commit: Consistency,
        mut decide: impl FnMut(Page, i64) -> Result<Option<Mutation>, Error> + Send,
    ) -> Result<(), Error> {
        let mut decided = Ok(());
        let decide = |page, timestamp| {
            let decision = decide(page, timestamp);
            decided = decision.as_ref().map(drop).map_err(Error::clone);
            decision.ok().flatten()
        };
        let outcome =
            Box::pin(self.coordinator.compare_and_set(read, level(serial), level(commit), decide)).await;
        outcome.map_err(|StagedError { stage, error }| match stage {
            Stage::Preparing => self.error(error, Operation::Write(WriteType::Cas), serial),
            Stage::Applying => self.error(error, Operation::Write(WriteType::Simple), commit),
        })?;
        decided
    }

    async fn add_to_counters(&self, mutation: Mutation, consistency: Consistency) -> Result<(), Error> {
        let added = Box::pin(self.coordinator.add_to_counters(mutation, level(consistency))).await;
        added.map_err(|error| self.error(error, Operation::Write(WriteType::Counter), consistency))
    }

    fn estimate_size(&self, table: TableKey, tokens: TokenRange) -> (u64, u64) {
        self.engine.table(table).map_or((0, 0), |table| table.estimate(tokens))
    }

    fn topology(&self) -> Topology {
        let (metadata, local) = (self.cluster.metadata(), self.cluster.id());
        let peers =
            metadata.nodes.values().filter(|node| node.id != local && node.state != NodeState::Joining);
        Topology {
            cluster_name: self.coordinator.settings.cluster_name.clone(),
            local: self
                .describe(&metadata, self.cluster.member(&metadata).unwrap_or(self.cluster.described())),
            peers: peers.map(|node| self.describe(&metadata, node)).collect(),
        }
    }
}
