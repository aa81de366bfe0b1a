//! Statements, JSON and paging states, against a small table that does not change.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use firn_io::{Io, SimulatedDisk};
use firn_model::{KeyspaceDescriptor, MemoryTable, Mutation, Page, Read, Scope, TableKey, TokenRange};
use firn_protocol::{Consistency, Error, Outcome, Parameters, QueryResult, Value, Values};
use firn_query::{Backend, NodeInfo, Processor, RolesChange, Topology};
use parking_lot::Mutex;

use crate::block_on;

const SCRIPT: &str = include_str!("example.cql");
const PAGED: [&str; 4] = [
    "SELECT * FROM t",
    "SELECT * FROM t WHERE k IN (1, 2)",
    "SELECT * FROM t WHERE k = 1 ORDER BY c DESC",
    "DESCRIBE SCHEMA",
];

#[derive(Default)]
struct Memory(Mutex<State>);

#[derive(Default)]
struct State {
    epoch: u64,
    keyspace: Option<Arc<KeyspaceDescriptor>>,
    mutations: Vec<Mutation>,
    table: MemoryTable,
    /// From then on, changes succeed and have no effect.
    is_frozen: bool,
}

impl Backend for Memory {
    fn schema_epoch(&self) -> u64 {
        self.0.lock().epoch
    }

    fn keyspaces(&self) -> (u64, Vec<Arc<KeyspaceDescriptor>>) {
        let state = self.0.lock();
        (state.epoch, Vec::from_iter(state.keyspace.clone()))
    }

    async fn change_keyspace(
        &self,
        _: &str,
        _: Option<Arc<KeyspaceDescriptor>>,
        new: Option<KeyspaceDescriptor>,
        _: Option<RolesChange>,
    ) -> Result<bool, Error> {
        let mut state = self.0.lock();
        if !state.is_frozen {
            (state.epoch, state.keyspace) = (state.epoch + 1, new.map(Arc::new));
        }
        Ok(true)
    }

    async fn truncate(&self, _: &str, _: TableKey) -> Result<(), Error> {
        Ok(())
    }

    async fn write(&self, mutation: Mutation, level: Consistency) -> Result<(), Error> {
        self.write_batch(vec![mutation], false, level).await
    }

    async fn write_batch(&self, mutations: Vec<Mutation>, _: bool, _: Consistency) -> Result<(), Error> {
        let mut state = self.0.lock();
        if !state.is_frozen {
            mutations.iter().for_each(|mutation| state.table.apply(mutation.partition.clone()));
            state.mutations.extend(mutations);
        }
        Ok(())
    }

    async fn read(&self, read: &Read, _: Consistency) -> Result<Page, Error> {
        Ok(self.0.lock().table.read(read))
    }

    fn estimate_size(&self, _: TableKey, _: TokenRange) -> (u64, u64) {
        (0, 0)
    }

    fn topology(&self) -> Topology {
        let (address, (host_id, schema_version, datacenter, rack, tokens)) =
            (([127, 0, 0, 1], 1).into(), <(uuid::Uuid, _, _, _, _)>::default());
        let local = NodeInfo {
            host_id,
            schema_version,
            datacenter,
            rack,
            tokens,
            internode_address: address,
            cql_address: address,
        };
        Topology { cluster_name: String::new(), local, peers: Vec::new() }
    }
}

pub struct Example(Processor<Memory>);

impl Example {
    pub fn get() -> &'static Self {
        static EXAMPLE: OnceLock<Example> = OnceLock::new();
        EXAMPLE.get_or_init(|| {
            let example = Self(Processor::new(Memory::default(), &Io::simulated(0, &SimulatedDisk::new())));
            for text in SCRIPT.split_terminator(";\n").take_while(|text| !text.starts_with("GRANT")) {
                example.run(text, Parameters::default()).expect(text);
            }
            example.0.backend().0.lock().is_frozen = true;
            example
        })
    }

    fn run(&self, text: &str, parameters: Parameters) -> Result<Outcome, Error> {
        block_on(self.0.query(text, parameters, Some("ks"), None))
    }

    pub fn descriptor(&self) -> KeyspaceDescriptor {
        KeyspaceDescriptor::clone(&self.0.backend().keyspaces().1[0])
    }

    pub fn mutations(&self) -> Vec<Mutation> {
        self.0.backend().0.lock().mutations.clone()
    }

    pub fn read_and_page(&self) -> (Read, Page) {
        let read = Read {
            max_rows: 2,
            ..Read::new(self.descriptor().tables[0].key, Scope::Tokens(TokenRange::ALL), 0)
        };
        let page = self.0.backend().0.lock().table.read(&read);
        (Read { after: page.resume_after.clone(), ..read }, page)
    }
}

pub fn statement(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    firn_syntax::before_secrets(&text);
    drop(Example::get().run(&text, Parameters::default()));
}

pub fn statements() -> Vec<Vec<u8>> {
    SCRIPT.split_terminator(";\n").map(Vec::from).collect()
}

/// As a document, and as the bytes of a bound value of each type.
pub fn json(input: &[u8]) {
    let (example, input) = (Example::get(), Bytes::copy_from_slice(input));
    let values = Values { values: vec![Value::Set(input.clone())], names: None };
    drop(example.run("INSERT INTO t JSON ?", Parameters { values, ..Parameters::default() }));
    for column in &example.0.schema().expect("it was read before").keyspaces["ks"].tables["t"].columns {
        if let Ok(value) = column.cql_type.accept(input.clone()) {
            drop(column.cql_type.write_json(Some(&value), &mut String::new()));
        }
        drop(column.cql_type.decode_ordered(&mut &input[..], firn_types::Order::Descending));
    }
}

pub fn documents() -> Vec<Vec<u8>> {
    SCRIPT.split('\'').filter(|part| part.starts_with("{\"")).map(Vec::from).collect()
}

fn page(text: &str, paging_state: Option<Bytes>) -> Option<Bytes> {
    match Example::get()
        .run(text, Parameters { page_size: Some(1), paging_state, ..Parameters::default() })
        .ok()?
        .result
    {
        QueryResult::Rows(rows) => rows.paging_state,
        _ => None,
    }
}

pub fn paging_state(input: &[u8]) {
    PAGED.iter().for_each(|text| drop(page(text, Some(Bytes::copy_from_slice(input)))));
}

pub fn paging_states() -> Vec<Vec<u8>> {
    PAGED.iter().map(|text| page(text, None).expect("there are several rows").into()).collect()
}
