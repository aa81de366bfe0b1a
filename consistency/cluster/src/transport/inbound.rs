//! Accepts connections from other nodes and runs the handlers of their requests.

use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use firn_io::{Alarm, Connection, Listener};
use futures::future::BoxFuture;
use tokio::sync::Semaphore;

use super::frame::{FrameReader, Header, Kind, MAX_PAYLOAD_BYTES};
use super::handshake::{Caller, HANDSHAKE_TIMEOUT};
use super::outbox::Outbox;
use super::{OUTSIDER, Request, Transport};
use crate::verbs;

/// What the unanswered requests of one connection may hold, in units of `BUDGET_UNIT_BYTES`.
const BUDGET_UNITS: usize = 16 << 10;
const BUDGET_UNIT_BYTES: usize = 16 << 10;

struct Handling {
    header: Header,
    units: usize,
    answer: BoxFuture<'static, Result<Bytes, String>>,
}

impl Transport {
    pub(super) async fn accept(self: Arc<Self>, listener: Box<dyn Listener>) {
        loop {
            match listener.accept().await {
                // Each reply wakes the writing half of the same task.
                Ok(connection) => {
                    self.tasks.spawn(Alarm::default().run(self.clone().serve_connection(connection)))
                }
                Err(error) => {
                    tracing::warn!("cannot accept an internode connection: {error}");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    async fn serve_connection(self: Arc<Self>, connection: Connection) {
        let peer = connection.peer;
        let greeting = async {
            let Connection { reader, mut writer, .. } = self.tls.accept(connection).await?;
            let mut reader = FrameReader::new(reader);
            Ok(self.welcome(&mut reader, &mut writer).await?.map(|caller| (caller, reader, writer)))
        };
        let error: std::io::Error = match tokio::time::timeout(HANDSHAKE_TIMEOUT, greeting).await {
            Ok(Ok(Some((caller, reader, writer)))) => {
                let outbox = Arc::new(Outbox::default());
                tokio::select! {
                    biased;
                    Err(error) = self.read_requests(reader, &caller, &outbox) => error,
                    error = outbox.drain(writer, self.throttle(caller.bulk)) => error,
                }
            }
            Ok(Err(error)) => error,
            Ok(Ok(None)) | Err(_) => return,
        };
        if error.kind() == std::io::ErrorKind::InvalidData {
            tracing::warn!("closing the internode connection from {peer}: {error}");
        }
    }

    async fn read_requests(
        self: &Arc<Self>,
        mut reader: FrameReader,
        caller: &Caller,
        outbox: &Arc<Outbox>,
    ) -> std::io::Result<()> {
        let peer = caller.node.map(|node| self.peer(node));
        if let Some(peer) = &peer {
            peer.knocked.notify_one();
        }
        let budget = Arc::new(Semaphore::new(BUDGET_UNITS));
        let mut unfinished = Vec::new();
        loop {
            // Writes yield once, so that those which arrived together reach the commit log together.
            if !reader.has_frame() || outbox.is_full() {
                for mut handling in unfinished.drain(..) {
                    if !self.try_answer(outbox, &mut handling) {
                        self.answer_later(outbox, handling, &budget);
                    }
                }
                outbox.room().await;
            }
            let (header, payload) = reader.next().await?;
            match &peer {
                Some(peer) => self.note_epoch(peer, header.epoch),
                None if [verbs::JOIN, verbs::REJOIN].contains(&header.verb) => {}
                None => return Err(std::io::Error::other("only members may send this request")),
            }
            let units = payload.len().div_ceil(BUDGET_UNIT_BYTES).clamp(1, BUDGET_UNITS);
            if budget.available_permits() < units {
                self.reply(outbox, header, Kind::Overloaded, &[]);
                continue;
            }
            let answer = self.handle(header.verb, Request { from: caller.node.unwrap_or(OUTSIDER), payload });
            let mut handling = Handling { header, units, answer };
            if caller.bulk {
                self.answer_later(outbox, handling, &budget);
            } else if !self.try_answer(outbox, &mut handling) {
                unfinished.push(handling);
            }
        }
    }

    /// Most requests are answered from memory, and need no task.
    fn try_answer(&self, outbox: &Outbox, handling: &mut Handling) -> bool {
        let answer = handling.answer.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        answer.map(|answer| self.answer(outbox, handling.header, answer)).is_ready()
    }

    fn answer_later(self: &Arc<Self>, outbox: &Arc<Outbox>, handling: Handling, budget: &Arc<Semaphore>) {
        let permit = budget.clone().try_acquire_many_owned(handling.units as u32);
        let (transport, outbox) = (self.clone(), outbox.clone());
        self.tasks.spawn(async move {
            transport.answer(&outbox, handling.header, handling.answer.await);
            drop(permit);
        });
    }

    fn answer(&self, outbox: &Outbox, request: Header, answer: Result<Bytes, String>) {
        match answer {
            Ok(reply) if reply.len() <= MAX_PAYLOAD_BYTES => self.reply(outbox, request, Kind::Reply, &reply),
            Ok(_) => self.reply(outbox, request, Kind::Failure, b"the reply is too large to send"),
            Err(message) => self.reply(outbox, request, Kind::Failure, message.as_bytes()),
        }
    }

    fn reply(&self, outbox: &Outbox, request: Header, kind: Kind, payload: &[u8]) {
        if request.kind == Kind::Request {
            outbox.push(Header { kind, epoch: self.ledger.epoch(), ..request }, &[payload]);
        }
    }
}
