//! Flow control, on one thread and over pipes in memory, with a backend that answers only when let.

use std::sync::Arc;

use firn_io::{Connection, Io, SimulatedDisk};
use firn_model::{KeyspaceDescriptor, Mutation, Page, Read, TableKey, TokenRange};
use firn_protocol::{Consistency, Error};
use firn_query::{Backend, NodeInfo, Processor, Topology};
use futures::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::{Semaphore, broadcast, watch};
use tokio::task::JoinHandle;

use super::{Server, connection};

const RESULT: u8 = 0x08;
const ERROR: u8 = 0x00;
const SLOW: &str =
    "CREATE KEYSPACE k WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}";
const QUICK: &str = "USE system";

/// More than a connection's allowance.
const LARGE_BYTES: usize = 3 << 19;

/// Each change of a keyspace takes one permit, and changes nothing.
struct Gate(Semaphore);

impl Backend for Gate {
    fn schema_epoch(&self) -> u64 {
        0
    }

    fn keyspaces(&self) -> (u64, Vec<Arc<KeyspaceDescriptor>>) {
        (0, Vec::new())
    }

    async fn change_keyspace(
        &self,
        _: &str,
        _: Option<Arc<KeyspaceDescriptor>>,
        _: Option<KeyspaceDescriptor>,
        _: Option<firn_query::RolesChange>,
    ) -> Result<bool, Error> {
        self.0.acquire().await.unwrap().forget();
        Ok(true)
    }

    async fn truncate(&self, _: &str, _: TableKey) -> Result<(), Error> {
        unreachable!("there are no tables")
    }

    async fn write(&self, _: Mutation, _: Consistency) -> Result<(), Error> {
        unreachable!("there are no tables")
    }

    async fn write_batch(&self, _: Vec<Mutation>, _: bool, _: Consistency) -> Result<(), Error> {
        unreachable!("there are no tables")
    }

    async fn read(&self, _: &Read, _: Consistency) -> Result<Page, Error> {
        unreachable!("there are no tables")
    }

    fn estimate_size(&self, _: TableKey, _: TokenRange) -> (u64, u64) {
        unreachable!("there are no tables")
    }

    fn topology(&self) -> Topology {
        let address = ([127, 0, 0, 1], 1).into();
        let local = NodeInfo {
            host_id: uuid::Uuid::nil(),
            internode_address: address,
            cql_address: address,
            datacenter: String::new(),
            rack: String::new(),
            tokens: Vec::new(),
            schema_version: uuid::Uuid::nil(),
        };
        Topology { cluster_name: String::new(), local, peers: Vec::new() }
    }
}

struct Client {
    pipe: DuplexStream,
    server: Arc<Server<Gate>>,
    stop: watch::Sender<()>,
    task: JoinHandle<()>,
}

impl Client {
    /// Of a node whose budget holds one large request.
    async fn start(throw_on_overload: bool) -> Self {
        let processor = Processor::new(Gate(Semaphore::new(0)), &Io::simulated(0, &SimulatedDisk::default()));
        let settings = firn_config::Settings {
            native_transport_max_frame_size: 2 * LARGE_BYTES as u64,
            native_transport_max_request_data_in_flight: LARGE_BYTES as u64 * 3 / 2,
            ..Default::default()
        };
        let (events, threads) = (broadcast::channel(1).0, firn_io::Threads::Inline);
        let server =
            Arc::new(Server::new(Arc::new(processor), events, Arc::default(), None, threads, &settings));
        let (pipe, theirs) = tokio::io::duplex(8 * LARGE_BYTES);
        let (reader, writer) = tokio::io::split(theirs);
        let stream = Connection {
            reader: Box::new(reader),
            writer: Box::new(writer),
            peer: ([0; 4], 0).into(),
            cork: Default::default(),
        };
        let (stop, stopping) = watch::channel(());
        let task = tokio::spawn(connection::open(server.clone(), stream, true, stopping));
        let mut client = Self { pipe, server, stop, task };
        let throw = u8::from(throw_on_overload);
        client
            .send(
                0,
                0x01,
                format!("\0\x02\0\x0bCQL_VERSION\0\x033.0\0\x11THROW_ON_OVERLOAD\0\x01{throw}").as_bytes(),
            )
            .await;
        assert_eq!(client.answers().await, [(0, 0x02)]);
        client
    }

    async fn send(&mut self, stream: u8, opcode: u8, body: &[u8]) {
        let frame = [&[4, 0, 0, stream, opcode][..], &(body.len() as u32).to_be_bytes(), body].concat();
        self.pipe.write_all(&frame).await.unwrap();
    }

    async fn query(&mut self, stream: u8, cql: &str, padding_bytes: usize) {
        let body =
            [&(cql.len() as u32).to_be_bytes()[..], cql.as_bytes(), &[0, 1, 0], &vec![0; padding_bytes]];
        self.send(stream, 0x07, &body.concat()).await;
    }

    fn let_through(&self, requests: usize) {
        self.server.processor.backend().0.add_permits(requests);
    }

    /// The stream and the opcode of each answer that the connection can give for now.
    async fn answers(&mut self) -> Vec<(u8, u8)> {
        for _ in 0..50 {
            tokio::task::yield_now().await;
        }
        let (mut answers, mut header) = (Vec::new(), [0; 9]);
        while let Some(Ok(_)) = self.pipe.read_exact(&mut header).now_or_never() {
            let length = u16::from_be_bytes([header[7], header[8]]);
            self.pipe.read_exact(&mut vec![0; length.into()]).await.unwrap();
            answers.push((header[3], header[4]));
        }
        answers
    }
}

#[tokio::test]
async fn a_slow_request_does_not_hold_up_later_ones() {
    let mut client = Client::start(false).await;
    client.query(1, SLOW, 0).await;
    client.query(2, QUICK, 0).await;
    assert_eq!(client.answers().await, [(2, RESULT)]);
    client.let_through(1);
    assert_eq!(client.answers().await, [(1, RESULT)]);
}

#[tokio::test]
async fn a_request_over_the_budget_waits_or_is_refused_as_the_client_chose() {
    for (throw, at_once, later) in [
        (false, vec![], vec![(1, RESULT), (2, RESULT), (3, RESULT)]),
        (true, vec![(2, ERROR), (3, RESULT)], vec![(1, RESULT)]),
    ] {
        let mut client = Client::start(throw).await;
        let budget = client.server.bytes_in_flight.available_permits();
        client.query(1, SLOW, LARGE_BYTES).await;
        client.query(2, QUICK, LARGE_BYTES).await;
        client.query(3, QUICK, 0).await;
        assert_eq!(client.answers().await, at_once);
        client.let_through(1);
        assert_eq!(client.answers().await, later);
        assert_eq!(client.server.bytes_in_flight.available_permits(), budget);
    }
}

#[tokio::test]
async fn a_request_runs_to_its_end_after_its_client_has_gone() {
    let mut client = Client::start(false).await;
    client.query(1, SLOW, 0).await;
    client.pipe = tokio::io::duplex(1).0;
    client.answers().await;
    assert!(!client.task.is_finished());
    client.let_through(1);
    client.task.await.unwrap();
    assert_eq!(client.server.processor.backend().0.available_permits(), 0);
}

#[tokio::test]
async fn a_node_that_stops_answers_what_is_running_and_sends_later_requests_elsewhere() {
    let mut client = Client::start(false).await;
    client.query(1, SLOW, 0).await;
    client.answers().await;
    client.stop = watch::channel(()).0;
    client.answers().await;
    client.query(2, QUICK, 0).await;
    client.let_through(1);
    assert_eq!(client.answers().await, [(1, RESULT)]);
    let mut rest = Vec::new();
    client.pipe.read_to_end(&mut rest).await.unwrap();
    assert_eq!((&rest[3..5], &rest[9..13]), (&[2, ERROR][..], &0x1002_i32.to_be_bytes()[..]));
}
