//! A client that sends frames byte by byte, so that it can send wrong ones.

use std::net::SocketAddr;

use bytes::{Buf, BufMut, Bytes};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::harness::PATIENCE;

pub const ERROR: u8 = 0x00;
pub const STARTUP: u8 = 0x01;
pub const READY: u8 = 0x02;
pub const OPTIONS: u8 = 0x05;
pub const SUPPORTED: u8 = 0x06;
pub const QUERY: u8 = 0x07;
pub const RESULT: u8 = 0x08;
pub const EXECUTE: u8 = 0x0A;
pub const REGISTER: u8 = 0x0B;
pub const EVENT: u8 = 0x0C;

pub struct RawClient {
    pub socket: TcpStream,
    version: u8,
}

#[derive(Debug)]
pub struct Reply {
    pub version: u8,
    pub stream: i16,
    pub opcode: u8,
    pub body: Bytes,
}

pub fn frame(version: u8, stream: i16, opcode: u8, body: &[u8]) -> Vec<u8> {
    [&[version, 0][..], &stream.to_be_bytes(), &[opcode], &(body.len() as u32).to_be_bytes(), body].concat()
}

/// A count, and then strings: a list if the count is theirs, or a map if it is half.
pub fn strings(count: u16, texts: &[&str]) -> Vec<u8> {
    let mut body = count.to_be_bytes().to_vec();
    for text in texts {
        body.put_u16(text.len() as u16);
        body.put_slice(text.as_bytes());
    }
    body
}

/// The body of a `QUERY` at level ONE.
pub fn query(cql: &str) -> Vec<u8> {
    [&(cql.len() as u32).to_be_bytes()[..], cql.as_bytes(), &[0, 1, 0]].concat()
}

impl RawClient {
    pub async fn connect(address: SocketAddr, version: u8) -> Self {
        Self { socket: TcpStream::connect(address).await.unwrap(), version }
    }

    pub async fn started(address: SocketAddr, version: u8) -> Self {
        let mut client = Self::connect(address, version).await;
        assert_eq!(client.ask(STARTUP, &strings(1, &["CQL_VERSION", "3.0.0"])).await.opcode, READY);
        client
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).await.unwrap();
    }

    /// `None` once the server has closed the connection.
    pub async fn receive(&mut self) -> Option<Reply> {
        let mut header = [0; 9];
        timeout(PATIENCE, self.socket.read_exact(&mut header)).await.expect("no reply came").ok()?;
        let mut body = vec![0; (&header[5..]).get_u32() as usize];
        self.socket.read_exact(&mut body).await.unwrap();
        Some(Reply {
            version: header[0],
            stream: (&header[2..]).get_i16(),
            opcode: header[4],
            body: body.into(),
        })
    }

    pub async fn ask(&mut self, opcode: u8, body: &[u8]) -> Reply {
        self.send(&frame(self.version, 9, opcode, body)).await;
        let reply = self.receive().await.expect("the server closed the connection");
        assert_eq!((reply.version, reply.stream), (0x80 | self.version, 9));
        reply
    }

    /// Runs a statement that must succeed.
    pub async fn run(&mut self, cql: &str) -> Reply {
        let reply = self.ask(QUERY, &query(cql)).await;
        assert_eq!(reply.opcode, RESULT, "{cql}: {reply:?}");
        reply
    }
}

impl Reply {
    pub fn string(&mut self) -> String {
        let length = self.body.get_u16();
        String::from_utf8(self.body.split_to(length.into()).to_vec()).unwrap()
    }

    #[track_caller]
    pub fn assert_error(mut self, code: i32, cause: &str) {
        assert_eq!(self.opcode, ERROR, "expected an error about {cause}, got {self:?}");
        let (actual, message) = (self.body.get_i32(), self.string());
        assert!(
            actual == code && message.contains(cause),
            "expected {code:#x} {cause}, got {actual:#x} {message}"
        );
    }
}
