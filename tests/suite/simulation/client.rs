//! Just enough of a CQL driver to talk to simulated nodes. Real drivers bring their own sockets and clocks.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use firn_config::Settings;
use scylla::statement::Consistency;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use turmoil::net::TcpStream;

use super::world::address;
use crate::workload::{Client, Rows};

const STARTUP: u8 = 0x01;
const QUERY: u8 = 0x07;
const AUTH_RESPONSE: u8 = 0x0F;
const ERROR: u8 = 0x00;
const HAS_WARNINGS: u8 = 0x08;
const ROWS: i32 = 2;
const SKIP_METADATA: u8 = 0x02;
const NO_METADATA: i32 = 0x04;
/// Unavailable, overloaded, stopping, write timeout, read timeout, read failure, and unknown outcome of a condition.
const PASSING_ERRORS: [i32; 7] = [0x1000, 0x1001, 0x1002, 0x1100, 0x1200, 0x1300, 0x1700];
const CONNECT_TIMEOUT: Duration = Duration::from_millis(500);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(6);

#[derive(Default)]
pub struct Connections {
    connections: BTreeMap<usize, TcpStream>,
}

impl Client for Connections {
    async fn query(&mut self, node: usize, consistency: Consistency, cql: &str) -> Result<Rows, String> {
        let mut stream = match self.connections.remove(&node) {
            Some(stream) => stream,
            None => within(CONNECT_TIMEOUT, connect(node)).await?,
        };
        let mut body = Vec::new();
        body.put_i32(cql.len() as i32);
        body.put_slice(cql.as_bytes());
        body.put_u16(consistency as u16);
        body.put_u8(SKIP_METADATA);
        let patience = if cql.starts_with("CREATE") { 10 * ANSWER_TIMEOUT } else { ANSWER_TIMEOUT };
        let (opcode, mut body) = within(patience, exchange(&mut stream, QUERY, &body)).await?;
        self.connections.insert(node, stream);
        let code = body.get_i32();
        if opcode != ERROR {
            return Ok(if code == ROWS { rows(body) } else { Rows::new() });
        }
        let length = body.get_u16().into();
        let message = String::from_utf8_lossy(&body[..length]).into_owned();
        // A counter update reads too, so it fails as a read does when more nodes are down than a stripe can spare.
        let is_expected_failure = ["the disk is full", "are within reach"]
            .iter()
            .any(|it| message.contains(it))
            || ROTTEN_FOLDERS.with_borrow(|folders| folders.iter().any(|folder| message.contains(folder)));
        assert!(
            PASSING_ERRORS.contains(&code) || is_expected_failure,
            "{cql:.200}: error {code:#x}: {message}"
        );
        Err(message)
    }
}

pub async fn log_in(node: usize, role: &str, password: &str) -> Result<(), String> {
    let (mut stream, token) = (connect(node).await.unwrap(), format!("\0{role}\0{password}"));
    let body = [&(token.len() as u32).to_be_bytes(), token.as_bytes()].concat();
    let (opcode, body) = exchange(&mut stream, AUTH_RESPONSE, &body).await.unwrap();
    if opcode == ERROR { Err(String::from_utf8_lossy(&body).into()) } else { Ok(()) }
}

async fn within<T>(limit: Duration, step: impl Future<Output = std::io::Result<T>>) -> Result<T, String> {
    tokio::time::timeout(limit, step)
        .await
        .map_err(|_| "no answer")?
        .map_err(|error| error.kind().to_string())
}

async fn connect(node: usize) -> std::io::Result<TcpStream> {
    let mut stream = TcpStream::connect((address(node), Settings::default().native_transport_port)).await?;
    exchange(&mut stream, STARTUP, b"\0\x01\0\x0bCQL_VERSION\0\x053.0.0").await?;
    Ok(stream)
}

async fn exchange(stream: &mut TcpStream, opcode: u8, body: &[u8]) -> std::io::Result<(u8, Bytes)> {
    stream.write_all(&[&[4, 0, 0, 0, opcode][..], &(body.len() as u32).to_be_bytes(), body].concat()).await?;
    let mut header = [0; 9];
    stream.read_exact(&mut header).await?;
    let mut body = vec![0; (&header[5..]).get_u32() as usize];
    stream.read_exact(&mut body).await?;
    let mut body = Bytes::from(body);
    for _ in 0..if header[1] & HAS_WARNINGS == 0 { 0 } else { body.get_u16() } {
        let length = body.get_u16().into();
        body.advance(length);
    }
    Ok((header[4], body))
}

fn rows(mut body: Bytes) -> Rows {
    let (flags, columns) = (body.get_i32(), body.get_i32());
    if flags != NO_METADATA {
        // A keyspace and a table, then for each column a name and a type without parameters.
        for skipped_after in [0, 0].into_iter().chain((0..columns).map(|_| 2)) {
            let length = usize::from(body.get_u16());
            body.advance(length + skipped_after);
        }
    }
    let count = body.get_i32();
    let mut value = |_| usize::try_from(body.get_i32()).ok().map(|length| body.get_int(length));
    (0..count).map(|_| (0..columns).map(&mut value).collect()).collect()
}

thread_local! {
    /// Each seed runs on one thread, which forgets them when its next world is made.
    static ROTTEN_FOLDERS: RefCell<BTreeSet<String>> = RefCell::default();
}

/// A write that reads first may fail on a file that the test has damaged, or on a table that is being refilled.
pub fn expect_errors_about(rotten: &Path) {
    ROTTEN_FOLDERS.with_borrow_mut(|folders| folders.insert(rotten.parent().unwrap().display().to_string()));
}

pub fn expect_no_rot() {
    ROTTEN_FOLDERS.take();
}
