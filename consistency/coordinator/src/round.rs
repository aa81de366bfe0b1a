//! One round of requests to replicas, and the count of their answers.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use firn_cluster::{Call, Cluster, RequestError, Verb};
use firn_model::NodeId;
use futures::future::{BoxFuture, poll_fn};
use smallvec::SmallVec;
use tokio::time::{Instant, timeout_at};

use crate::level::Quota;
use crate::message::{Fault, Versions};
use crate::route::Route;
use crate::{Error, Shortfall};

/// Why an attempt did not meet its level.
pub enum Setback {
    Final(Error),
    /// Another attempt, under metadata of at least this epoch, may succeed.
    Retry {
        epoch: u64,
        shortfall: Shortfall,
    },
    /// A replica has promised this higher Paxos ballot.
    Preempted {
        ballot: i64,
        shortfall: Shortfall,
    },
}

impl Setback {
    pub fn of_one(route: &Route, node: NodeId, fault: Fault) -> Self {
        Self::Final(Error::Failure {
            shortfall: route.quota.one_short(),
            failures: vec![(node, fault.to_string())],
        })
    }

    /// What to report if no other attempt is made.
    pub(crate) fn into_error(self) -> Error {
        match self {
            Self::Final(error) => error,
            Self::Retry { shortfall, .. } | Self::Preempted { shortfall, .. } => Error::Timeout(shortfall),
        }
    }
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Final(error)
    }
}

pub enum Progress<T> {
    Answer(NodeId, T),
    Fault,
    /// Answers are still awaited.
    Overdue,
    /// Every replica that was asked has answered.
    Exhausted,
}

/// `'l` is what the local replica's work borrows.
pub struct Round<'a, 'q, 'l, T> {
    cluster: &'a Cluster,
    decode: fn(Bytes) -> Result<T, Fault>,
    local: Option<BoxFuture<'l, Result<T, Fault>>>,
    calls: SmallVec<[(NodeId, Call); 3]>,
    pub quota: Quota<'q>,
    pub faults: Vec<(NodeId, Fault)>,
}

impl<'a, 'q, 'l, T> Round<'a, 'q, 'l, T> {
    pub fn new(cluster: &'a Cluster, quota: Quota<'q>, decode: fn(Bytes) -> Result<T, Fault>) -> Self {
        Self { cluster, decode, local: None, calls: SmallVec::new(), quota, faults: Vec::new() }
    }

    /// Asks another node. The request is delivered even if the round ends first.
    pub fn ask(&mut self, node: NodeId, verb: Verb, versions: Versions, body: &[u8]) {
        self.ask_through(node, node, verb, versions, body);
    }

    /// Counts the answer of `relay` as that of `node`.
    pub(crate) fn ask_through(
        &mut self,
        relay: NodeId,
        node: NodeId,
        verb: Verb,
        versions: Versions,
        body: &[u8],
    ) {
        match self.cluster.send(relay, verb, &[&versions.encode(), body]) {
            Ok(call) => self.calls.push((node, call)),
            Err(error) => self.faults.push((node, error.into())),
        }
    }

    /// Asks nodes of which one may be this one. Its handler then runs on a task of its own.
    pub fn ask_all(&mut self, nodes: &[NodeId], verb: Verb, versions: Versions, body: &[u8]) {
        for node in nodes {
            if *node == self.cluster.id() {
                let call = self.cluster.send_to_self(verb, versions.before(body));
                self.calls.push((*node, call));
            } else {
                self.ask(*node, verb, versions, body);
            }
        }
    }

    /// Sends a request whose answer does not matter.
    pub(crate) fn tell_all(&self, nodes: &[NodeId], verb: Verb, versions: Versions, body: &[u8]) {
        Round::new(self.cluster, self.quota.clone(), self.decode).ask_all(nodes, verb, versions, body);
    }

    /// Ends the round, and gives the requests that are still unanswered.
    pub(crate) fn take_calls(&mut self) -> impl Iterator<Item = (NodeId, Call)> {
        self.calls.drain(..)
    }

    /// The local replica works on the caller's task, and only for as long as the round lasts.
    pub(crate) fn ask_locally(&mut self, answer: BoxFuture<'l, Result<T, Fault>>) {
        self.local = Some(answer);
    }

    /// The local replica's work, if it is unfinished.
    pub(crate) fn take_local(&mut self) -> Option<BoxFuture<'l, Result<T, Fault>>> {
        self.local.take()
    }

    /// The replicas whose answers are awaited.
    pub fn waiting(&self) -> impl Iterator<Item = NodeId> {
        self.calls.iter().map(|(node, _)| *node).chain(self.local.as_ref().map(|_| self.cluster.id()))
    }

    /// Waits for the next answer and counts it. It sets a timer only if it has to wait.
    pub async fn next(&mut self, until: Instant) -> Progress<T> {
        // A local write yields once, so that the commit log takes many in one system call.
        let mut may_yield = self.local.is_some();
        let prompt = poll_fn(|context| match self.poll(context) {
            Poll::Ready(answer) => Poll::Ready(Some(answer)),
            Poll::Pending if std::mem::take(&mut may_yield) => {
                context.waker().wake_by_ref();
                Poll::Pending
            }
            Poll::Pending => Poll::Ready(None),
        });
        let answer = match prompt.await {
            Some(answer) => Ok(answer),
            None => timeout_at(until, poll_fn(|context| self.poll(context))).await,
        };
        match answer {
            Ok(Some((node, Ok(answer)))) => {
                self.quota.count(node);
                Progress::Answer(node, answer)
            }
            Ok(Some((node, Err(fault)))) => {
                self.faults.push((node, fault));
                Progress::Fault
            }
            Ok(None) => Progress::Exhausted,
            Err(_) => Progress::Overdue,
        }
    }

    /// Hands answers to `take` until the level is met.
    pub async fn gather(
        &mut self,
        deadline: Instant,
        mut take: impl FnMut(NodeId, T),
    ) -> Result<(), Setback> {
        while !self.quota.is_met() {
            match self.next(deadline).await {
                Progress::Answer(node, answer) => take(node, answer),
                Progress::Fault if !self.is_interrupted() => {}
                Progress::Fault | Progress::Overdue | Progress::Exhausted => return Err(self.setback()),
            }
        }
        Ok(())
    }

    /// Whether an answer has made it pointless to wait for the others.
    pub(crate) fn is_interrupted(&self) -> bool {
        self.faults.iter().any(|(_, fault)| matches!(fault, Fault::Outdated | Fault::Preempted(_)))
    }

    /// What to make of a round that has not met its level.
    pub fn setback(&self) -> Setback {
        let shortfall = self.quota.shortfall();
        let mut failures = Vec::new();
        for (node, fault) in &self.faults {
            match fault {
                Fault::Outdated => {
                    return Setback::Retry { epoch: self.cluster.epoch_of(*node), shortfall };
                }
                &Fault::Preempted(ballot) => return Setback::Preempted { ballot, shortfall },
                Fault::Failed(reason) => failures.push((*node, reason.clone())),
                Fault::Silent | Fault::Overloaded | Fault::ClockAhead => {}
            }
        }
        Setback::Final(if self.faults.iter().any(|(_, fault)| *fault == Fault::ClockAhead) {
            Error::ClockSkew
        } else if !failures.is_empty() {
            Error::Failure { shortfall, failures }
        } else if self.faults.iter().any(|(_, fault)| *fault == Fault::Overloaded) {
            Error::Overloaded
        } else {
            Error::Timeout(shortfall)
        })
    }

    fn poll(&mut self, context: &mut Context) -> Poll<Option<(NodeId, Result<T, Fault>)>> {
        if let Some(Poll::Ready(answer)) = self.local.as_mut().map(|local| local.as_mut().poll(context)) {
            self.local = None;
            return Poll::Ready(Some((self.cluster.id(), answer)));
        }
        for index in 0..self.calls.len() {
            if let Poll::Ready(answer) = Pin::new(&mut self.calls[index].1).poll(context) {
                let (node, _) = self.calls.remove(index);
                return Poll::Ready(Some((node, answer.map_err(RequestError::into).and_then(self.decode))));
            }
        }
        if self.local.is_none() && self.calls.is_empty() { Poll::Ready(None) } else { Poll::Pending }
    }
}
