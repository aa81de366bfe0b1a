//! An outgoing connection and the requests in flight on it.
//!
//! A link accepts requests from the moment it is made, while it still dials. It never reconnects: when it
//! breaks, all its requests fail at once and the next request makes a new link.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use firn_model::NodeId;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use uuid::Uuid;

use super::frame::{FrameReader, Header, Kind, MAX_PAYLOAD_BYTES};
use super::outbox::Outbox;
use super::{DialError, Lane, RequestError, Transport, Verb};
use crate::tasks::OnDrop;

type Answer = Result<Bytes, RequestError>;

#[derive(Clone, Debug, PartialEq, Eq)]
enum State {
    Dialing,
    Open,
    Closed(DialError),
}

pub struct Link {
    /// Of the member at the other end.
    pub(super) host_id: Option<Uuid>,
    pub(super) outbox: Outbox,
    calls: Mutex<Calls>,
    state: watch::Sender<State>,
}

#[derive(Default)]
struct Calls {
    closed: bool,
    last_id: u64,
    waiting: BTreeMap<u64, oneshot::Sender<Answer>>,
}

impl Link {
    pub(super) fn open(
        transport: &Arc<Transport>,
        address: SocketAddr,
        member: Option<(NodeId, Uuid)>,
        lane: Lane,
    ) -> Arc<Self> {
        let state = watch::Sender::new(State::Dialing);
        let link = Arc::new(Self {
            host_id: member.unzip().1,
            outbox: Outbox::default(),
            calls: Mutex::default(),
            state,
        });
        let (running, stopping, shared) = (link.clone(), link.clone(), transport.clone());
        let stop = OnDrop(move || stopping.close(DialError::Broken("this node is stopping".into())));
        transport.tasks.spawn(async move {
            let _stop = stop;
            let reason = tokio::select! {
                biased;
                reason = running.closed() => reason,
                reason = running.run(&shared, address, member, lane) => reason,
            };
            running.close(reason);
        });
        link
    }

    async fn run(
        &self,
        transport: &Transport,
        address: SocketAddr,
        member: Option<(NodeId, Uuid)>,
        lane: Lane,
    ) -> DialError {
        let (node, host_id) = member.unzip();
        let (reader, writer) = match transport.dial(address, host_id, lane).await {
            Ok(halves) => halves,
            Err(error) => return error,
        };
        self.state.send_modify(|state| {
            if *state == State::Dialing {
                *state = State::Open;
            }
        });
        let error = tokio::select! {
            biased;
            error = self.outbox.drain(writer, transport.throttle(lane == Lane::Bulk)) => error,
            error = self.read_replies(reader, transport, node) => error,
        };
        DialError::Broken(error.to_string())
    }

    async fn read_replies(
        &self,
        mut reader: FrameReader,
        transport: &Transport,
        node: Option<NodeId>,
    ) -> std::io::Error {
        let peer = node.map(|node| transport.peer(node));
        loop {
            let (header, payload) = match reader.next().await {
                Ok(frame) => frame,
                Err(error) => return error,
            };
            if let Some(peer) = &peer {
                transport.note_epoch(peer, header.epoch);
            }
            let Some(caller) = self.calls.lock().waiting.remove(&header.id) else { continue };
            let _ = caller.send(match header.kind {
                Kind::Reply => Ok(payload),
                Kind::Overloaded => Err(RequestError::Overloaded),
                _ => Err(RequestError::Failed(String::from_utf8_lossy(&payload).into_owned())),
            });
        }
    }

    /// Queues a request, and never waits.
    pub fn call(self: &Arc<Self>, verb: Verb, epoch: u64, parts: &[&[u8]]) -> Result<Call, RequestError> {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        if length > MAX_PAYLOAD_BYTES {
            return Err(RequestError::Failed(format!("a request of {length} bytes is too large to send")));
        }
        if self.outbox.is_full() {
            return Err(RequestError::Overloaded);
        }
        let (sender, answer) = oneshot::channel();
        let mut calls = self.calls.lock();
        if calls.closed {
            return Err(RequestError::Unreachable);
        }
        calls.last_id += 1;
        let id = calls.last_id;
        calls.waiting.insert(id, sender);
        drop(calls);
        self.outbox.push(Header { kind: Kind::Request, verb, id, epoch }, parts);
        Ok(Call { link: Some(self.clone()), id, answer })
    }

    pub fn is_closed(&self) -> bool {
        self.calls.lock().closed
    }

    pub fn close(&self, reason: DialError) {
        let mut calls = self.calls.lock();
        if !std::mem::replace(&mut calls.closed, true) {
            self.state.send_replace(State::Closed(reason));
            calls.waiting.clear();
            self.outbox.take(Vec::new());
        }
    }

    /// Waits for the handshake.
    pub async fn established(&self) -> Result<(), DialError> {
        match self.state.subscribe().wait_for(|state| *state != State::Dialing).await.as_deref() {
            Ok(State::Closed(reason)) => Err(reason.clone()),
            _ => Ok(()),
        }
    }

    pub async fn closed(&self) -> DialError {
        match self.state.subscribe().wait_for(|state| matches!(state, State::Closed(_))).await.as_deref() {
            Ok(State::Closed(reason)) => reason.clone(),
            _ => unreachable!("the link holds the sender"),
        }
    }
}

/// A request on its way. Dropping it gives up on the reply; the request is still delivered.
pub struct Call {
    /// `None` once answered, and for a request to this node.
    link: Option<Arc<Link>>,
    id: u64,
    answer: oneshot::Receiver<Answer>,
}

impl Call {
    pub(super) fn local() -> (oneshot::Sender<Answer>, Self) {
        let (sender, answer) = oneshot::channel();
        (sender, Self { link: None, id: 0, answer })
    }
}

impl Future for Call {
    type Output = Answer;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Answer> {
        let answer = std::task::ready!(Pin::new(&mut self.answer).poll(context));
        self.link = None;
        Poll::Ready(answer.unwrap_or(Err(RequestError::Unreachable)))
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if let Some(link) = &self.link {
            link.calls.lock().waiting.remove(&self.id);
        }
    }
}
