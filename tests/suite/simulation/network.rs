//! turmoil's TCP as a machine's network. All that nodes send goes into the run's trace.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use firn_config::Settings;
use firn_io::{Connection, Listener, Network};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use turmoil::net::{TcpListener, TcpStream};

/// One write to a socket.
#[derive(Debug, PartialEq)]
pub struct Event {
    at: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub length: usize,
    hash: u64,
}

#[derive(Clone, Default)]
pub struct Trace(Arc<Mutex<Option<Vec<Event>>>>);

impl Trace {
    /// Nothing is recorded before this.
    pub fn start(&self) {
        *self.0.lock() = Some(Vec::new());
    }

    pub fn take(&self) -> Vec<Event> {
        self.0.lock().take().expect("the trace was started")
    }
}

/// The machine owns its sockets, as a kernel does. A crash drops the node's tasks in no fixed order, so if
/// that closed the sockets, peers would hear of it in an order that differs from run to run.
#[derive(Clone)]
pub struct SimulatedNetwork {
    sockets: Arc<Mutex<Sockets>>,
    trace: Trace,
}

#[derive(Default)]
struct Sockets {
    open: BTreeMap<u64, TcpStream>,
    last_number: u64,
    halted: bool,
    /// Nothing is sent or received.
    frozen: bool,
    /// Sockets up to this number are broken.
    broken_through: u64,
    /// What is sent to these machines waits.
    muted: BTreeSet<IpAddr>,
    /// Of each socket's reader and writer, to wake when one of the above changes.
    wakers: BTreeMap<(u64, bool), Waker>,
}

impl SimulatedNetwork {
    pub fn new(trace: &Trace) -> Self {
        Self { sockets: Arc::default(), trace: trace.clone() }
    }

    /// From now on sockets stay open, and silent, until the next boot.
    pub fn halt(&self) {
        self.sockets.lock().halted = true;
    }

    pub fn boot(&self) {
        let mut sockets = self.sockets.lock();
        sockets.open.clear();
        sockets.wakers.clear();
        sockets.halted = false;
    }

    /// A partition in one direction.
    pub fn mute(&self, towards: BTreeSet<IpAddr>) {
        self.sockets.lock().muted = towards;
        self.wake_all();
    }

    pub fn freeze(&self, frozen: bool) {
        self.sockets.lock().frozen = frozen;
        self.wake_all();
    }

    /// What was on its way here is lost.
    pub fn break_connections(&self) {
        let last_number = self.sockets.lock().last_number;
        self.sockets.lock().broken_through = last_number;
        self.wake_all();
    }

    fn wake_all(&self) {
        let wakers = std::mem::take(&mut self.sockets.lock().wakers);
        wakers.into_values().for_each(Waker::wake);
    }

    /// Lets go of the sockets at the end of a run.
    pub fn abandon(&self) {
        self.sockets.lock().open.clear();
    }

    fn connection(&self, stream: TcpStream) -> io::Result<Connection> {
        let (peer, mut sockets) = (stream.peer_addr()?, self.sockets.lock());
        sockets.last_number += 1;
        let number = sockets.last_number;
        sockets.open.insert(number, stream);
        let half = Half(Arc::new(Socket { network: self.clone(), number }));
        Ok(Connection {
            reader: Box::new(half.clone()),
            writer: Box::new(half),
            peer,
            cork: Default::default(),
        })
    }
}

impl Network for SimulatedNetwork {
    fn listen(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Box<dyn Listener>>> {
        async move {
            let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await?;
            Ok(Box::new(SimulatedListener { listener, address, network: self.clone() }) as Box<dyn Listener>)
        }
        .boxed()
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Connection>> {
        async move { self.connection(TcpStream::connect(address).await?) }.boxed()
    }
}

struct SimulatedListener {
    listener: TcpListener,
    address: SocketAddr,
    network: SimulatedNetwork,
}

impl Listener for SimulatedListener {
    fn accept(&self) -> BoxFuture<'_, io::Result<Connection>> {
        async move { self.network.connection(self.listener.accept().await?.0) }.boxed()
    }

    fn local_address(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}

struct Socket {
    network: SimulatedNetwork,
    number: u64,
}

impl Drop for Socket {
    fn drop(&mut self) {
        let mut sockets = self.network.sockets.lock();
        if !sockets.halted {
            sockets.open.remove(&self.number);
        }
    }
}

#[derive(Clone)]
struct Half(Arc<Socket>);

impl Half {
    fn poll_faults(&self, context: &Context, sending_to: Option<IpAddr>) -> Poll<io::Result<()>> {
        let mut sockets = self.0.network.sockets.lock();
        sockets.wakers.insert((self.0.number, sending_to.is_some()), context.waker().clone());
        match sending_to {
            _ if sockets.frozen => Poll::Pending,
            _ if self.0.number <= sockets.broken_through => {
                Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()))
            }
            Some(peer) if sockets.muted.contains(&peer) => Poll::Pending,
            _ => Poll::Ready(Ok(())),
        }
    }

    fn with<T>(&self, call: impl FnOnce(Pin<&mut TcpStream>) -> T) -> T {
        call(Pin::new(
            self.0.network.sockets.lock().open.get_mut(&self.0.number).expect("the socket is open"),
        ))
    }
}

impl AsyncRead for Half {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        ready!(self.poll_faults(context, None))?;
        self.with(|stream| stream.poll_read(context, buffer))
    }
}

impl AsyncWrite for Half {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let (from, to) =
            self.with(|stream| Ok::<_, io::Error>((stream.local_addr()?, stream.peer_addr()?)))?;
        ready!(self.poll_faults(context, Some(to.ip())))?;
        let length = ready!(self.with(|stream| stream.poll_write(context, bytes)))?;
        // HTTP answers carry the real date.
        if let Some(events) = &mut *self.0.network.trace.0.lock()
            && from.port() != Settings::default().admin_port
        {
            let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(&bytes[..length]);
            let at = turmoil::sim_elapsed().unwrap();
            events.push(Event { at, from, to, length, hash });
        }
        Poll::Ready(Ok(length))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_shutdown(context))
    }
}
