//! A backend of one node that keeps everything in memory, and a client's session with it.

use std::collections::BTreeMap;
use std::sync::Arc;

use firn_io::{Io, SimulatedClock, SimulatedDisk};
use firn_model::{
    Entry, Key, KeyspaceDescriptor, MemoryTable, Mutation, Page, Partition, Place, Read, Row, TableKey,
    Token, Value,
};
use firn_protocol::{Consistency, Error, Outcome, Parameters, QueryResult};
use firn_query::{Backend, NodeInfo, Processor, Topology, indexers};
use parking_lot::Mutex;
use uuid::Uuid;

use crate::script::{Answer, Target};

/// Clones share their state, as the nodes of a cluster do.
#[derive(Clone, Default)]
pub struct Memory(pub Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    epoch: u64,
    pub keyspaces: BTreeMap<String, Arc<KeyspaceDescriptor>>,
    pub tables: BTreeMap<TableKey, MemoryTable>,
    /// The size of each batch, and whether it was logged.
    pub batches: Vec<(usize, bool)>,
    /// How many of the next schema changes lose their race.
    pub races_to_lose: usize,
    /// How many reads have used an index.
    pub probes: usize,
    /// Above every timestamp so far.
    ballot: i64,
}

impl State {
    fn apply(&mut self, Mutation { table, partition }: Mutation) {
        let rows = || partition.rows.iter().map(|row| &row.1).chain([&partition.head.static_row]);
        let cells =
            rows().flat_map(Row::cells).map(|cell| cell.timestamp).filter(|timestamp| *timestamp < i64::MAX);
        let deletions = rows()
            .filter_map(Row::deletion)
            .chain(partition.head.deletion)
            .chain(partition.head.ranges.deletions());
        let markers = rows().filter_map(Row::liveness).map(|liveness| liveness.timestamp);
        self.ballot = cells
            .chain(markers)
            .chain(deletions.map(|deletion| deletion.timestamp))
            .fold(self.ballot, i64::max);
        self.tables.entry(table).or_default().apply(partition);
    }

    fn install(&mut self, mut keyspace: KeyspaceDescriptor) {
        for table in keyspace.tables.iter_mut().filter(|table| table.key.generation == 0) {
            table.key.generation = self.epoch;
        }
        self.keyspaces.insert(keyspace.name.clone(), keyspace.into());
    }
}

impl Backend for Memory {
    fn schema_epoch(&self) -> u64 {
        self.0.lock().epoch
    }

    fn keyspaces(&self) -> (u64, Vec<Arc<KeyspaceDescriptor>>) {
        let state = self.0.lock();
        (state.epoch, state.keyspaces.values().cloned().collect())
    }

    async fn change_keyspace(
        &self,
        name: &str,
        expected: Option<Arc<KeyspaceDescriptor>>,
        new: Option<KeyspaceDescriptor>,
        _: Option<firn_query::RolesChange>,
    ) -> Result<bool, Error> {
        let mut state = self.0.lock();
        if state.races_to_lose > 0 || state.keyspaces.get(name) != expected.as_ref() {
            state.races_to_lose = state.races_to_lose.saturating_sub(1);
            return Ok(false);
        }
        state.epoch += 1;
        state.keyspaces.remove(name);
        new.into_iter().for_each(|keyspace| state.install(keyspace));
        Ok(true)
    }

    async fn truncate(&self, keyspace: &str, table: TableKey) -> Result<(), Error> {
        let mut state = self.0.lock();
        let mut keyspace = KeyspaceDescriptor::clone(&state.keyspaces[keyspace]);
        keyspace
            .tables
            .iter_mut()
            .filter(|other| other.key == table)
            .for_each(|table| table.key.generation = 0);
        state.epoch += 1;
        state.install(keyspace);
        Ok(())
    }

    async fn write(&self, mutation: Mutation, _: Consistency) -> Result<(), Error> {
        self.0.lock().apply(mutation);
        Ok(())
    }

    async fn write_batch(&self, mutations: Vec<Mutation>, logged: bool, _: Consistency) -> Result<(), Error> {
        let mut state = self.0.lock();
        state.batches.push((mutations.len(), logged));
        mutations.into_iter().for_each(|mutation| state.apply(mutation));
        Ok(())
    }

    /// Pages end after a few bytes, so that reading on is tested everywhere. A probe gives no more
    /// than it must.
    async fn read(&self, read: &Read, _: Consistency) -> Result<Page, Error> {
        let mut state = self.0.lock();
        let mut page =
            state.tables.entry(read.table).or_default().read(&Read { max_bytes: 300, ..read.clone() });
        if let Some(probe) = &read.probe {
            state.probes += 1;
            let mut indexers = state
                .keyspaces
                .values()
                .filter_map(|keyspace| indexers(keyspace).remove(&read.table.id))
                .flatten();
            let indexer = indexers.find(|indexer| indexer.id() == probe.index).unwrap();
            let is_filed = |key: Key, entry: Entry| {
                let mut found = false;
                indexer.terms(&key, &entry, &mut |term| found |= probe.terms.contains(term));
                found
            };
            page.partitions.retain_mut(|Partition { key, head, rows }| {
                let whole = !head.is_empty() && is_filed(key.at(Place::Head), Entry::Head(head.clone()));
                rows.retain(|(clustering, row)| {
                    whole || is_filed(key.at(Place::Row(clustering.clone())), Entry::Row(row.clone()))
                });
                whole || !rows.is_empty()
            });
        }
        Ok(page)
    }

    async fn compare_and_set(
        &self,
        read: &Read,
        _: Consistency,
        _: Consistency,
        mut decide: impl FnMut(Page, i64) -> Result<Option<Mutation>, Error> + Send,
    ) -> Result<(), Error> {
        let mut state = self.0.lock();
        let page = state.tables.entry(read.table).or_default().read(read);
        let ballot = (state.ballot + 1).max(read.now_seconds * 1_000_000);
        decide(page, ballot)?.into_iter().for_each(|mutation| state.apply(mutation));
        Ok(())
    }

    /// Each increment becomes a shard of its own.
    async fn add_to_counters(
        &self,
        Mutation { table, partition }: Mutation,
        _: Consistency,
    ) -> Result<(), Error> {
        let mut state = self.0.lock();
        let shard = bytes::Bytes::copy_from_slice(&state.ballot.to_be_bytes());
        let sharded = |row: Row| {
            let (deletion, mut cells) = (row.deletion(), row.into_cells());
            cells
                .iter_mut()
                .filter(|cell| matches!(cell.value, Value::Counter(_)))
                .for_each(|cell| cell.path = Some(shard.clone()));
            Row::new(None, deletion, cells)
        };
        let Partition { key, mut head, rows } = partition;
        head.static_row = sharded(head.static_row);
        let rows = rows.into_iter().map(|(clustering, row)| (clustering, sharded(row))).collect();
        state.ballot += 1;
        state.apply(Mutation { table, partition: Partition { key, head, rows } });
        Ok(())
    }

    fn estimate_size(&self, _: TableKey, _: firn_model::TokenRange) -> (u64, u64) {
        (0, 0)
    }

    fn topology(&self) -> Topology {
        let local = NodeInfo {
            host_id: Uuid::from_u128(1),
            internode_address: ([127, 0, 0, 1], 7000).into(),
            cql_address: ([127, 0, 0, 1], 9042).into(),
            datacenter: "datacenter1".into(),
            rack: "rack1".into(),
            tokens: vec![Token(0)],
            schema_version: Uuid::from_u128(self.schema_epoch().into()),
        };
        Topology { cluster_name: "Test Cluster".into(), local, peers: Vec::new() }
    }
}

pub struct Session {
    pub processor: Processor<Memory>,
    pub clock: Arc<SimulatedClock>,
    keyspace: Option<String>,
}

impl Session {
    pub fn new() -> Self {
        Self::on(Memory::default())
    }

    /// A session with a node of its own in front of `backend`.
    pub fn on(backend: Memory) -> Self {
        let clock = Arc::new(SimulatedClock::starting_at(SimulatedClock::DEFAULT_START_MICROS));
        let io = Io { clock: clock.clone(), ..Io::simulated(1, &SimulatedDisk::default()) };
        Self { processor: Processor::new(backend, &io), clock, keyspace: None }
    }

    /// A session in the keyspace `ks`, once `statements` have run there.
    pub async fn after(statements: &[&str]) -> Self {
        let mut session = Self::new();
        for statement in ["CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy'}", "USE ks"]
            .iter()
            .chain(statements)
        {
            assert_eq!(session.lines(statement).await, [""; 0], "{statement}");
        }
        session
    }

    pub async fn lines(&mut self, statement: &str) -> Vec<String> {
        self.run(statement, None).await.lines(true)
    }
}

pub fn answer(outcome: Result<Outcome, Error>) -> Answer {
    match outcome.map(|outcome| outcome.result) {
        Ok(QueryResult::Rows(rows)) => Answer::Rows {
            columns: rows
                .columns
                .specs()
                .iter()
                .map(|spec| (spec.name.clone(), spec.cql_type.clone()))
                .collect(),
            rows: rows
                .iter()
                .map(|row| row.into_iter().map(|value| value.map(Vec::from)).collect())
                .collect(),
        },
        Ok(_) => Answer::Done,
        Err(error) => Answer::Error { code: error.kind().code(), message: error.message().into() },
    }
}

impl Target for Session {
    async fn run(&mut self, statement: &str, page_size: Option<u32>) -> Answer {
        let (mut paging_state, mut all) = (None, Vec::new());
        loop {
            // As between any two requests to a real node.
            self.clock.jump(100);
            let parameters = Parameters {
                consistency: Consistency::One,
                page_size,
                paging_state: paging_state.take(),
                ..Parameters::default()
            };
            let outcome = self.processor.query(statement, parameters, self.keyspace.as_deref(), None).await;
            match outcome.as_ref().map(|outcome| &outcome.result) {
                Ok(QueryResult::SetKeyspace(keyspace)) => self.keyspace = Some(keyspace.clone()),
                Ok(QueryResult::Rows(rows)) => {
                    assert!(page_size.is_none_or(|size| rows.len() <= size as usize), "{statement}");
                    paging_state = rows.paging_state.clone();
                }
                _ => {}
            }
            let answer = answer(outcome);
            let Answer::Rows { columns, rows } = answer else { return answer };
            all.extend(rows);
            if paging_state.is_none() {
                return Answer::Rows { columns, rows: all };
            }
        }
    }
}
