//! One client's connection: reads frames, runs them side by side, and writes the answers.
//!
//! All of it happens on one task. A turn of its loop reads once, starts the requests that came,
//! runs them as far as they can go, and then writes every answer that is ready at once. So requests that
//! arrive together share their system calls, those of the commit log too.
//!
//! A connection stops reading while it has too much in flight or unsent, which slows the client
//! through TCP. A request that has started runs to its end, even if the client goes away.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::BytesMut;
use firn_protocol::event::EventKind;
use firn_protocol::{Decoder, Encoder, Error, ErrorKind, Event, Frame, ReplyTo, Request, Response, Version};
use firn_query::Backend;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{SemaphorePermit, watch};
use tokio::time::{sleep, timeout};

use super::Server;
use super::arrival::Arrival;
use super::handshake::{self, Agreement};
use super::login::AUTHENTICATOR;
use super::running::Running;
use super::session::Session;
use crate::monitor::Client;

const READ_BUFFER_BYTES: usize = 64 << 10;
const MIN_READ_BYTES: usize = 8 << 10;

const MAX_REQUESTS_IN_FLIGHT: usize = 2048;
const MAX_UNSENT_BYTES: usize = 1 << 20;

/// How many requests may start before their answers are written. The client works on those while the next ones run.
const MAX_REQUESTS_PER_TURN: usize = 32;

/// What a connection may have in flight before it draws on the node's budget.
const ALLOWANCE_BYTES: usize = 1 << 20;

/// What a running request is taken to hold besides its body.
const REQUEST_OVERHEAD_BYTES: usize = 2 << 10;

/// Closing a socket with unread input resets it, and the client may then lose the last answer.
const LINGER: Duration = Duration::from_secs(1);

/// The largest body before a login.
const STRANGERS_BYTES: usize = 64 << 10;

/// A node that stops closes a connection once it has been quiet for one such pause, or after so many.
const FAREWELL_PAUSE: Duration = Duration::from_millis(100);
const FAREWELL_PAUSES: usize = 15;

const EVENT_STREAM: i16 = -1;

/// The memory that a running request is counted for.
struct Charge<'a> {
    bytes: usize,
    _from_node: Option<SemaphorePermit<'a>>,
}

type Answer<'a> = (ReplyTo, Response, Charge<'a>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Intake {
    /// The input holds no whole frame.
    NeedsBytes,
    MayHaveFrames,
    Closed,
}

struct Connection<'a, B, F> {
    server: &'a Server<B>,
    client: &'a Client,
    stream: firn_io::Connection,
    /// False for a connection past the node's limit, which is closed after its first frame.
    has_seat: bool,
    agreement: Option<Agreement>,

    intake: Intake,
    input: BytesMut,
    decoder: Decoder,
    /// A request that waits for earlier ones to free their memory.
    held: Option<Frame>,
    arrival: Arrival<'a>,
    /// The room that the last frame was read into, until its request has room of its own.
    arrived_in: Option<SemaphorePermit<'a>>,
    /// Set once the node is stopping: the requests that have come since, which will not run.
    turned_away: Option<Vec<ReplyTo>>,

    running: Running<F>,
    bytes_in_flight: usize,

    encoder: Encoder,
    /// A write failed, so answers are thrown away.
    client_is_gone: bool,
    needs_flush: bool,

    registered: Vec<EventKind>,
    /// Ends if the connection falls so far behind that it misses one.
    events: Option<BoxStream<'static, Event>>,
}

/// Serves one client until it leaves, or until the sender of `stopping` is dropped.
pub(super) async fn open<B: Backend>(
    server: Arc<Server<B>>,
    stream: firn_io::Connection,
    has_seat: bool,
    mut stopping: watch::Receiver<()>,
) {
    let (peer, patience) = (stream.peer, if has_seat { server.frame_timeout } else { LINGER });
    let Some(tls) = &server.tls else {
        return run(&server, (stream, false), has_seat, patience, stopping).await;
    };
    tokio::select! {
        biased;
        _ = stopping.changed() => {}
        accepted = timeout(patience, Box::pin(tls.accept(stream))) => match accepted {
            Ok(Ok(stream)) => run(&server, stream, has_seat, patience, stopping).await,
            Ok(Err(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                tracing::warn!("refused a CQL connection from {peer}: {error}");
            }
            _ => {}
        },
    }
}

/// The client has `patience` to get ready.
async fn run<B: Backend>(
    server: &Server<B>,
    (stream, is_encrypted): (firn_io::Connection, bool),
    has_seat: bool,
    patience: Duration,
    mut stopping: watch::Receiver<()>,
) {
    let client = &*server.monitor.clients.add(stream.peer, is_encrypted);
    let session = &Session { server, client };
    let start = |request, tracing, mut reply_to, charge| async move {
        let response = session.answer(request, tracing, &mut reply_to).await;
        (reply_to, response, charge)
    };
    let mut connection = Connection {
        server,
        client,
        stream,
        has_seat,
        agreement: None,
        intake: Intake::NeedsBytes,
        input: BytesMut::new(),
        decoder: Decoder::new(server.max_frame_bytes),
        held: None,
        arrival: Arrival::default(),
        arrived_in: None,
        turned_away: None,
        running: Running::new(),
        bytes_in_flight: 0,
        encoder: Encoder::default(),
        client_is_gone: false,
        needs_flush: false,
        registered: Vec::new(),
        events: None,
    };
    let unready = async {
        sleep(patience).await;
        if client.is_ready() {
            std::future::pending().await
        }
    };
    tokio::select! {
        biased;
        () = std::future::poll_fn(|context| connection.poll(context, &start)) => {}
        _ = stopping.changed() => Box::pin(connection.bid_farewell(&start)).await,
        () = unready => return,
    }
    let firn_io::Connection { reader, writer, .. } = &mut connection.stream;
    let linger = async {
        writer.shutdown().await?;
        tokio::io::copy(reader, &mut tokio::io::sink()).await
    };
    // Whatever comes of it, all that is left to do is to close.
    let _ = timeout(LINGER, linger).await;
}

impl<'a, B, F: Future<Output = Answer<'a>>> Connection<'a, B, F> {
    /// A request that is under way when a connection closes fails, since its driver cannot know that it did not
    /// run. So new ones are left waiting until the client has no more to send, and then get the one error after
    /// which most drivers try another node by themselves.
    async fn bid_farewell(&mut self, start: &impl Fn(Request, bool, ReplyTo, Charge<'a>) -> F) {
        self.turned_away = Some(Vec::new());
        for _ in 0..FAREWELL_PAUSES {
            let before = (self.running.len(), self.turned_away.as_ref().map(Vec::len));
            let ended =
                timeout(FAREWELL_PAUSE, std::future::poll_fn(|context| self.poll(context, start))).await;
            if ended.is_ok() || before == (0, self.turned_away.as_ref().map(Vec::len)) {
                break;
            }
        }
        // A driver must see the end with the errors, or it would send its next requests here.
        self.stream.cork.insert();
        for reply_to in self.turned_away.take().into_iter().flatten() {
            self.refuse(
                &reply_to,
                Error::new(ErrorKind::Bootstrapping, "This node is stopping: use another"),
            );
        }
        self.intake = Intake::Closed;
        std::future::poll_fn(|context| self.poll(context, start)).await;
    }

    /// Ready once nothing more will be read and every answer is sent.
    fn poll(
        &mut self,
        context: &mut Context,
        start: &impl Fn(Request, bool, ReplyTo, Charge<'a>) -> F,
    ) -> Poll<()> {
        loop {
            // Only a read that finds nothing asks to be woken by the next bytes.
            let waits_for_bytes = self.intake == Intake::NeedsBytes && self.read(context).is_pending();
            self.admit(start);
            let freed_memory = self.collect_answers(context);
            self.collect_events(context);
            let had_no_room = !self.has_room();
            self.write(context);
            let can_go_on = match self.intake {
                Intake::Closed
                    if self.running.is_empty() && self.encoder.pending_bytes() == 0 && !self.needs_flush =>
                {
                    return Poll::Ready(());
                }
                Intake::Closed => false,
                _ if had_no_room => self.has_room(),
                Intake::NeedsBytes => !waits_for_bytes,
                Intake::MayHaveFrames => self.held.is_none() || freed_memory,
            };
            if !can_go_on {
                return Poll::Pending;
            }
        }
    }

    fn has_room(&self) -> bool {
        self.running.len() + self.turned_away.as_ref().map_or(0, Vec::len) < MAX_REQUESTS_IN_FLIGHT
            && self.encoder.pending_bytes() < MAX_UNSENT_BYTES
    }

    fn read(&mut self, context: &mut Context) -> Poll<()> {
        let awaited_bytes = self.decoder.awaited_bytes(&self.input);
        if !std::task::ready!(self.arrival.poll_room(context, &self.server.bytes_arriving, awaited_bytes))
            && let Some(reply_to) = self.decoder.skip_awaited(&mut self.input)
        {
            self.refuse(&reply_to, overloaded());
        }
        if self.arrival.room.is_some() {
            self.decoder.reserve_awaited(&mut self.input, READ_BUFFER_BYTES);
        }
        if self.input.capacity() - self.input.len() < MIN_READ_BYTES {
            self.input.reserve(READ_BUFFER_BYTES);
        }
        let Poll::Ready(read) = pin!(self.stream.reader.read_buf(&mut self.input)).poll(context) else {
            return self.watch_arrival(context);
        };
        if let Ok(1..) = read {
            self.intake = Intake::MayHaveFrames;
        } else {
            self.intake = Intake::Closed;
            if let Some(Frame { reply_to, request: Err(error), .. }) = self.decoder.finish(&self.input) {
                self.refuse(&reply_to, error);
            }
        }
        Poll::Ready(())
    }

    /// Ready if it gives up on a frame that has stopped coming.
    fn watch_arrival(&mut self, context: &mut Context) -> Poll<()> {
        let limit = self.server.frame_timeout;
        if !self.decoder.is_inside_frame(&self.input) {
            self.arrival = Arrival::default();
        } else if self.arrival.is_overdue(context, limit) {
            let anywhere = ReplyTo::new(self.agreement.map_or(Version::V4, |agreement| agreement.version), 0);
            let reply_to = self.decoder.finish(&self.input).map_or(anywhere, |frame| frame.reply_to);
            let message = format!(
                "The frame was not complete after {limit:?} (native_transport_partial_frame_timeout)"
            );
            self.refuse(&reply_to, Error::protocol(message));
            (self.intake, self.input, self.arrival) = (Intake::Closed, BytesMut::new(), Arrival::default());
            return Poll::Ready(());
        }
        Poll::Pending
    }

    /// Starts the requests that have arrived, as far as there is room.
    fn admit(&mut self, start: &impl Fn(Request, bool, ReplyTo, Charge<'a>) -> F) {
        for _ in 0..MAX_REQUESTS_PER_TURN {
            if self.intake != Intake::MayHaveFrames || !self.has_room() {
                return;
            }
            let Some(frame) = self.held.take().or_else(|| self.next_frame()) else {
                self.arrived_in = None;
                self.intake = if self.decoder.is_broken() { Intake::Closed } else { Intake::NeedsBytes };
                return;
            };
            let reply_to = frame.reply_to;
            match (frame.request, self.agreement) {
                (Ok(_), _) if !self.has_seat => {
                    let message =
                        "The node has too many connections (native_transport_max_concurrent_connections)";
                    self.refuse(&reply_to, Error::new(ErrorKind::Overloaded, message));
                    self.intake = Intake::Closed;
                }
                (Err(error), _) => self.refuse(&reply_to, error),
                (Ok(Request::Options), _) => {
                    self.encoder.push(&reply_to, &handshake::supported(reply_to.version))
                }
                (Ok(Request::Startup(options)), None) => self.start_up(&reply_to, &options),
                (Ok(Request::Startup(_)), Some(_)) => {
                    self.refuse(
                        &reply_to,
                        Error::protocol("Unexpected STARTUP: this connection has started"),
                    );
                }
                (Ok(_), None) => {
                    self.refuse(
                        &reply_to,
                        Error::protocol("Unexpected message: send STARTUP or OPTIONS first"),
                    );
                }
                (Ok(request), Some(_))
                    if !(self.client.is_ready()
                        || matches!(request, Request::AuthResponse(_)) && self.running.is_empty()) =>
                {
                    self.refuse(
                        &reply_to,
                        Error::protocol("Unexpected message: log in with AUTH_RESPONSE first"),
                    );
                }
                (Ok(_), Some(_)) if self.turned_away.is_some() => {
                    self.turned_away.get_or_insert_default().push(reply_to)
                }
                (Ok(Request::Register(kinds)), Some(_)) => self.register(&reply_to, kinds),
                (Ok(request), Some(agreement)) => match self.charge(frame.body_bytes) {
                    Some(charge) => {
                        let started = self.running.start(|| start(request, frame.tracing, reply_to, charge));
                        if let Poll::Ready((reply_to, response, charge)) = started {
                            self.bytes_in_flight -= charge.bytes;
                            self.encoder.push(&reply_to, &response);
                        }
                    }
                    None if agreement.throw_on_overload => self.refuse(&reply_to, overloaded()),
                    None => {
                        self.held = Some(Frame { request: Ok(request), ..frame });
                        return;
                    }
                },
            }
        }
    }

    fn next_frame(&mut self) -> Option<Frame> {
        self.decoder.set_max_body_bytes(if self.client.is_ready() {
            self.server.max_frame_bytes
        } else {
            STRANGERS_BYTES
        });
        let frame = self.decoder.next(&mut self.input)?;
        self.arrived_in = std::mem::take(&mut self.arrival).room;
        if frame.body_bytes > ALLOWANCE_BYTES {
            // Lets the buffer that grew for this request be freed with it.
            self.input = BytesMut::from(&self.input[..]);
        }
        Some(frame)
    }

    /// A connection with nothing in flight may always run one request, so none waits for another's.
    fn charge(&mut self, body_bytes: usize) -> Option<Charge<'a>> {
        let bytes = body_bytes + REQUEST_OVERHEAD_BYTES;
        let mut from_node = None;
        if self.bytes_in_flight + bytes > ALLOWANCE_BYTES {
            from_node =
                self.server.bytes_in_flight.try_acquire_many(bytes.try_into().unwrap_or(u32::MAX)).ok();
            if from_node.is_none() && !self.running.is_empty() {
                return None;
            }
        }
        self.bytes_in_flight += bytes;
        Some(Charge { bytes, _from_node: from_node.or(self.arrived_in.take()) })
    }

    fn refuse(&mut self, reply_to: &ReplyTo, error: Error) {
        self.arrived_in = None;
        tracing::debug!("refused a frame from {}: {error}", self.stream.peer);
        self.encoder.push(reply_to, &Response::Error(error));
    }

    fn start_up(&mut self, reply_to: &ReplyTo, options: &[(String, String)]) {
        match handshake::agree(reply_to.version, options) {
            Ok(agreement) => {
                self.client.driver.get_or_init(|| (agreement.version, handshake::driver(options)));
                let response = if self.server.logins.is_some() {
                    Response::Authenticate(AUTHENTICATOR)
                } else {
                    self.client.role.get_or_init(|| None);
                    Response::Ready
                };
                self.encoder.push(reply_to, &response);
                self.encoder.start(agreement.version, agreement.compression);
                self.decoder.start(agreement.version, agreement.compression);
                self.agreement = Some(agreement);
            }
            Err(error) => self.refuse(reply_to, error),
        }
    }

    fn register(&mut self, reply_to: &ReplyTo, kinds: Vec<EventKind>) {
        for kind in kinds {
            if !self.registered.contains(&kind) {
                self.registered.push(kind);
            }
        }
        self.events.get_or_insert_with(|| {
            futures::stream::unfold(self.server.events.subscribe(), |mut events| async {
                events.recv().await.ok().map(|event| (event, events))
            })
            .boxed()
        });
        self.encoder.push(reply_to, &Response::Ready);
    }

    /// Whether any request ended.
    fn collect_answers(&mut self, context: &Context) -> bool {
        let before = self.running.len();
        self.running.poll(context, |(reply_to, response, charge)| {
            self.bytes_in_flight -= charge.bytes;
            self.encoder.push(&reply_to, &response);
        });
        self.running.len() < before
    }

    fn collect_events(&mut self, context: &mut Context) {
        while self.encoder.pending_bytes() < MAX_UNSENT_BYTES
            && let (Some(events), Some(agreement)) = (&mut self.events, self.agreement)
            && let Poll::Ready(next) = events.poll_next_unpin(context)
        {
            match next {
                Some(event) if self.registered.contains(&EventKind::from(event.clone())) => {
                    self.encoder
                        .push(&ReplyTo::new(agreement.version, EVENT_STREAM), &Response::Event(event));
                }
                Some(_) => {}
                // A driver that loses its connection reads the schema and the ring afresh.
                None => (self.events, self.intake) = (None, Intake::Closed),
            }
        }
    }

    fn write(&mut self, context: &mut Context) {
        while self.encoder.pending_bytes() > 0 {
            let pending = self.encoder.pending();
            let written = match self.client_is_gone {
                true => Poll::Ready(Ok(pending.len())),
                false => Pin::new(&mut self.stream.writer).poll_write(context, pending),
            };
            match written {
                Poll::Ready(Ok(bytes @ 1..)) => self.encoder.mark_sent(bytes),
                Poll::Ready(_) => (self.client_is_gone, self.intake) = (true, Intake::Closed),
                Poll::Pending => return,
            }
            self.needs_flush = !self.client_is_gone;
        }
        self.needs_flush =
            self.needs_flush && Pin::new(&mut self.stream.writer).poll_flush(context).is_pending();
    }
}

fn overloaded() -> Error {
    Error::new(ErrorKind::Overloaded, "The node has too many bytes of requests in flight: try again later")
}
