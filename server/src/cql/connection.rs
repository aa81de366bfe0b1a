//! One client's connection: reads frames, runs them side by side, and writes the answers.
//!
//! All of it happens on one task. A turn of its loop reads once, starts the requests that came,
//! polls each of them once, and then writes every answer that is ready at once. So requests that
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
use firn_protocol::{Decoder, Encoder, Error, ErrorKind, Event, Frame, ReplyTo, Request, Response};
use firn_query::Backend;
use futures::StreamExt;
use futures::stream::{BoxStream, FuturesUnordered};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{SemaphorePermit, watch};

use super::Server;
use super::handshake::{self, Agreement};
use super::session::Session;

const READ_BUFFER_BYTES: usize = 64 << 10;
const MIN_READ_BYTES: usize = 8 << 10;

const MAX_REQUESTS_IN_FLIGHT: usize = 2048;
const MAX_UNSENT_BYTES: usize = 1 << 20;

/// How many requests may start before the size of their answers is looked at.
const MAX_REQUESTS_PER_TURN: usize = 128;

/// What a connection may have in flight before it draws on the node's budget.
const ALLOWANCE_BYTES: usize = 1 << 20;

/// What a running request is taken to hold besides its body.
const REQUEST_OVERHEAD_BYTES: usize = 2 << 10;

/// Closing a socket with unread input resets it, and the client may then lose the last answer.
const LINGER: Duration = Duration::from_secs(1);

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
    stream: firn_io::Connection,
    agreement: Option<Agreement>,

    intake: Intake,
    input: BytesMut,
    decoder: Decoder,
    /// A request that waits for earlier ones to free their memory.
    held: Option<Frame>,

    running: FuturesUnordered<F>,
    bytes_in_flight: usize,

    encoder: Encoder,
    /// A write failed, so answers are thrown away.
    client_is_gone: bool,

    registered: Vec<EventKind>,
    /// Ends if the connection falls so far behind that it misses one.
    events: Option<BoxStream<'static, Event>>,
}

/// Serves one client until it leaves, or until the sender of `stopping` is dropped.
pub(super) async fn run<B: Backend>(
    server: Arc<Server<B>>,
    stream: firn_io::Connection,
    mut stopping: watch::Receiver<()>,
) {
    let session = &Session::new(&server.processor, stream.peer.ip());
    let start = |request, tracing, mut reply_to, charge| async move {
        let response = session.answer(request, tracing, &mut reply_to).await;
        (reply_to, response, charge)
    };
    let mut connection = Connection {
        server: &server,
        stream,
        agreement: None,
        intake: Intake::NeedsBytes,
        input: BytesMut::new(),
        decoder: Decoder::new(server.max_frame_bytes),
        held: None,
        running: FuturesUnordered::new(),
        bytes_in_flight: 0,
        encoder: Encoder::default(),
        client_is_gone: false,
        registered: Vec::new(),
        events: None,
    };
    tokio::select! {
        biased;
        () = std::future::poll_fn(|context| connection.poll(context, &start)) => {}
        _ = stopping.changed() => {
            connection.intake = Intake::Closed;
            std::future::poll_fn(|context| connection.poll(context, &start)).await;
        }
    }
    let firn_io::Connection { reader, writer, .. } = &mut connection.stream;
    let linger = async {
        writer.shutdown().await?;
        tokio::io::copy(reader, &mut tokio::io::sink()).await
    };
    // Whatever comes of it, all that is left to do is to close.
    let _ = tokio::time::timeout(LINGER, linger).await;
}

impl<'a, B, F: Future<Output = Answer<'a>>> Connection<'a, B, F> {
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
                Intake::Closed if self.running.is_empty() && self.encoder.pending_bytes() == 0 => {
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
        self.running.len() < MAX_REQUESTS_IN_FLIGHT && self.encoder.pending_bytes() < MAX_UNSENT_BYTES
    }

    fn read(&mut self, context: &mut Context) -> Poll<()> {
        if self.input.capacity() - self.input.len() < MIN_READ_BYTES {
            self.input.reserve(READ_BUFFER_BYTES);
        }
        let read = std::task::ready!(pin!(self.stream.reader.read_buf(&mut self.input)).poll(context));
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

    /// Starts the requests that have arrived, as far as there is room.
    fn admit(&mut self, start: &impl Fn(Request, bool, ReplyTo, Charge<'a>) -> F) {
        for _ in 0..MAX_REQUESTS_PER_TURN {
            if self.intake != Intake::MayHaveFrames || !self.has_room() {
                return;
            }
            let Some(frame) = self.held.take().or_else(|| self.next_frame()) else {
                self.intake = if self.decoder.is_broken() { Intake::Closed } else { Intake::NeedsBytes };
                return;
            };
            let reply_to = frame.reply_to;
            match (frame.request, self.agreement) {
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
                (Ok(Request::Register(kinds)), Some(_)) => self.register(&reply_to, kinds),
                (Ok(request), Some(agreement)) => match self.charge(frame.body_bytes) {
                    Some(charge) => self.running.push(start(request, frame.tracing, reply_to, charge)),
                    None if agreement.throw_on_overload => {
                        let message = "The node has too many bytes of requests in flight: try again later";
                        self.refuse(&reply_to, Error::new(ErrorKind::Overloaded, message));
                    }
                    None => {
                        self.held = Some(Frame { request: Ok(request), ..frame });
                        return;
                    }
                },
            }
        }
    }

    fn next_frame(&mut self) -> Option<Frame> {
        let frame = self.decoder.next(&mut self.input)?;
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
        Some(Charge { bytes, _from_node: from_node })
    }

    fn refuse(&mut self, reply_to: &ReplyTo, error: Error) {
        tracing::debug!("refused a frame from {}: {error}", self.stream.peer);
        self.encoder.push(reply_to, &Response::Error(error));
    }

    fn start_up(&mut self, reply_to: &ReplyTo, options: &[(String, String)]) {
        match handshake::agree(reply_to.version, options) {
            Ok(agreement) => {
                self.encoder.push(reply_to, &Response::Ready);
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
    fn collect_answers(&mut self, context: &mut Context) -> bool {
        let before = self.running.len();
        while let Poll::Ready(Some((reply_to, response, charge))) = self.running.poll_next_unpin(context) {
            self.bytes_in_flight -= charge.bytes;
            self.encoder.push(&reply_to, &response);
        }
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
        }
    }
}
