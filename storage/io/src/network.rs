//! Byte streams between processes.

use std::io;
use std::net::SocketAddr;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::cork::{Cork, Corkable};

/// Connections waiting to be accepted. Drivers open many at once when a node comes up.
const BACKLOG: u32 = 1024;

pub trait Network: Send + Sync {
    fn listen(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Box<dyn Listener>>>;
    fn connect(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Connection>>;
}

pub trait Listener: Send + Sync {
    fn accept(&self) -> BoxFuture<'_, io::Result<Connection>>;
    fn local_address(&self) -> io::Result<SocketAddr>;
}

/// An open stream, as two halves that can be used at the same time. What is written may wait for a flush.
pub struct Connection {
    pub reader: Box<dyn AsyncRead + Send + Unpin>,
    pub writer: Box<dyn AsyncWrite + Send + Unpin>,
    pub peer: SocketAddr,
    pub cork: Cork,
}

/// TCP, with Nagle's algorithm off: callers batch their own writes.
pub(crate) struct TcpNetwork;

impl Network for TcpNetwork {
    fn listen(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Box<dyn Listener>>> {
        async move {
            let socket = socket_for(address)?;
            socket.bind(address)?;
            Ok(Box::new(socket.listen(BACKLOG)?) as Box<dyn Listener>)
        }
        .boxed()
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Connection>> {
        async move { connection(socket_for(address)?.connect(address).await?, address) }.boxed()
    }
}

impl Listener for TcpListener {
    fn accept(&self) -> BoxFuture<'_, io::Result<Connection>> {
        async move {
            let (stream, peer) = TcpListener::accept(self).await?;
            connection(stream, peer)
        }
        .boxed()
    }

    fn local_address(&self) -> io::Result<SocketAddr> {
        self.local_addr()
    }
}

fn socket_for(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    // A restarted node must get its ports back while old connections linger.
    socket.set_reuseaddr(true)?;
    socket.set_keepalive(true)?;
    Ok(socket)
}

fn connection(stream: TcpStream, peer: SocketAddr) -> io::Result<Connection> {
    stream.set_nodelay(true)?;
    let ((reader, writer), cork) = (stream.into_split(), Cork::default());
    Ok(Connection { reader: Box::new(reader), writer: Box::new(Corkable(writer, cork.clone())), peer, cork })
}

/// The network of a simulation that has only one process.
pub(crate) struct NoNetwork;

impl Network for NoNetwork {
    fn listen(&self, _: SocketAddr) -> BoxFuture<'_, io::Result<Box<dyn Listener>>> {
        std::future::ready(Err(io::ErrorKind::NetworkDown.into())).boxed()
    }

    fn connect(&self, _: SocketAddr) -> BoxFuture<'_, io::Result<Connection>> {
        std::future::ready(Err(io::ErrorKind::NetworkDown.into())).boxed()
    }
}
