//! Sends one copy of a write to each other datacenter, where a replica passes it on to the rest.
//!
//! The coordinator still counts each replica's answer by itself. Right behind the write, on the same
//! connection, it sends the relay one small request per further replica, which the relay answers with that
//! replica's answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::Call;
use firn_io::Io;
use firn_model::NodeId;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep};

use crate::message::Fault;
use crate::replica::Replica;
use crate::round::Round;
use crate::route::{Nodes, Route};
use crate::verbs;

/// A call is claimed at once, unless the coordinator's connection broke in between.
const UNCLAIMED_FOR: Duration = Duration::from_secs(10);

#[derive(Message)]
struct RelayedWrite {
    /// The first of as many consecutive tickets as there are `others`.
    #[prost(fixed64, tag = "1")]
    ticket: u64,
    #[prost(uint64, repeated, tag = "2")]
    others: Vec<u64>,
    #[prost(bytes = "bytes", tag = "3")]
    mutation: Bytes,
}

pub struct Relay {
    /// Starts at random, so that tickets of different coordinators do not meet.
    next_ticket: AtomicU64,
}

impl Relay {
    pub fn start(io: &Io, replica: &Arc<Replica>) -> Self {
        let unclaimed: Arc<Mutex<BTreeMap<u64, (Instant, Call)>>> = Arc::default();
        let calls = unclaimed.clone();
        replica.register(verbs::RELAY_WRITE, move |replica, versions, body| {
            let write = RelayedWrite::decode(body).inspect(|write| {
                for (ticket, node) in (write.ticket..).zip(&write.others) {
                    let call = replica.cluster.send(
                        NodeId(*node),
                        verbs::WRITE,
                        &[&versions.encode(), &write.mutation],
                    );
                    calls.lock().extend(call.map(|call| (ticket, (Instant::now(), call))));
                }
            });
            async move { replica.write(versions, &write?.mutation).await.map(|()| Bytes::new()) }
        });
        let calls = unclaimed.clone();
        replica.register(verbs::AWAIT_RELAYED, move |_, _, body| {
            let call = u64::decode(body).ok().and_then(|ticket| calls.lock().remove(&ticket));
            async move { Ok(call.ok_or(Fault::Silent)?.1.await?) }
        });
        replica.cluster.supervise("forgetting relayed writes", move || {
            let unclaimed = unclaimed.clone();
            async move {
                loop {
                    sleep(UNCLAIMED_FOR).await;
                    unclaimed.lock().retain(|_, (since, _)| since.elapsed() < UNCLAIMED_FOR);
                }
            }
        });
        Self { next_ticket: AtomicU64::new(io.random.next_u64() >> 1) }
    }

    pub fn send(&self, round: &mut Round<()>, route: &Route, mut far: Nodes, mutation: &Bytes) {
        let datacenter = |node: &NodeId| &route.metadata.nodes[node].datacenter;
        far.sort_by_key(datacenter);
        for group in far.chunk_by(|left, right| datacenter(left) == datacenter(right)) {
            let (relay, others) = (group[0], &group[1..]);
            let ticket = self.next_ticket.fetch_add(others.len() as u64, Ordering::Relaxed);
            let write = RelayedWrite {
                ticket,
                others: others.iter().map(|node| node.0).collect(),
                mutation: mutation.clone(),
            };
            round.ask(relay, verbs::RELAY_WRITE, route.versions, &write.encode_to_vec());
            for (ticket, node) in (ticket..).zip(others) {
                round.ask_through(
                    relay,
                    *node,
                    verbs::AWAIT_RELAYED,
                    route.versions,
                    &ticket.encode_to_vec(),
                );
            }
        }
    }
}
