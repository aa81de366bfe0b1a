//! Raft's messages over the transport.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::error::{
    InstallSnapshotError, PayloadTooLarge, RPCError, RaftError, RemoteError, SnapshotMismatch, Unreachable,
};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{
    EmptyNode, Entry, EntryPayload, LogId, RaftNetwork, RaftNetworkFactory, SnapshotSegmentId, Vote,
};
use prost::Message;

use super::{Raft, Types, wire};
use crate::transport::Transport;
use crate::{Call, Request, RequestError, Verb, verbs};

/// openraft limits an append by its entries alone, and would send one that is too large for a frame again and again.
const APPEND_BYTES: usize = 16 << 20;

type Reply<T, E = RaftError<u64>> = Result<T, RPCError<u64, EmptyNode, E>>;

pub struct Network(pub Arc<Transport>);

pub struct Client {
    transport: Arc<Transport>,
    target: u64,
    /// openraft gives an append one heartbeat interval, and then sends it again. Waiting on for the first copy
    /// instead lets a slow disk or link make progress.
    unanswered: Option<(AppendName, Call)>,
}

/// The leader's vote, and the entries before and at the end of an append.
type AppendName = (Vote<u64>, Option<LogId<u64>>, Option<LogId<u64>>);

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Client {
        Client { transport: self.0.clone(), target, unanswered: None }
    }
}

impl Client {
    fn send(&self, verb: Verb, request: impl Message) -> Result<Call, Unreachable> {
        let call = self.transport.send_to_raft_id(self.target, verb, &request.encode_to_vec());
        call.map_err(|error| Unreachable::new(&error))
    }

    /// openraft applies the timeouts.
    async fn call<R: Message + Default>(&self, verb: Verb, request: impl Message) -> Result<R, Unreachable> {
        decode(self.send(verb, request)?.await)
    }
}

/// How many of the entries one append takes. The first always fits.
fn fitting(entries: &[Entry<Types>]) -> usize {
    let mut bytes = 0;
    let fits = |entry: &&Entry<Types>| {
        bytes += if let EntryPayload::Normal(proposal) = &entry.payload { proposal.len() } else { 0 };
        bytes <= APPEND_BYTES
    };
    entries.iter().take_while(fits).count().max(1)
}

fn decode<R: Message + Default>(reply: Result<Bytes, RequestError>) -> Result<R, Unreachable> {
    R::decode(reply.map_err(|error| Unreachable::new(&error))?).map_err(|error| Unreachable::new(&error))
}

impl RaftNetwork<Types> for Client {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Reply<AppendEntriesResponse<u64>> {
        let fitting = fitting(&request.entries);
        if fitting < request.entries.len() {
            return Err(PayloadTooLarge::new_entries_hint(fitting as u64).into());
        }
        let name = (request.vote, request.prev_log_id, request.entries.last().map(|entry| entry.log_id));
        let call = match self.unanswered.take() {
            Some((earlier, call)) if earlier == name => call,
            _ => self.send(verbs::RAFT_APPEND, wire::Append::from(request))?,
        };
        let reply = (&mut self.unanswered.insert((name, call)).1).await;
        self.unanswered = None;
        Ok(decode::<wire::AppendReply>(reply)?.into())
    }

    async fn vote(&mut self, request: VoteRequest<u64>, _: RPCOption) -> Reply<VoteResponse<u64>> {
        Ok(self.call::<wire::Ballot>(verbs::RAFT_VOTE, wire::Ballot::from(request)).await?.into())
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Reply<InstallSnapshotResponse<u64>, RaftError<u64, InstallSnapshotError>> {
        let got = SnapshotSegmentId { id: request.meta.snapshot_id.clone(), offset: request.offset };
        let reply: wire::SnapshotReply =
            self.call(verbs::RAFT_SNAPSHOT, wire::SnapshotPart::from(request)).await?;
        reply.vote.map(|vote| InstallSnapshotResponse { vote: vote.into() }).ok_or_else(|| {
            let mismatch = SnapshotMismatch { expect: SnapshotSegmentId { offset: 0, ..got.clone() }, got };
            RemoteError::new(self.target, RaftError::APIError(mismatch.into())).into()
        })
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(Duration::from_millis(200)))
    }
}

pub fn register(transport: &Transport, raft: &Raft) {
    handle(transport, raft, verbs::RAFT_APPEND, |raft, request: wire::Append| async move {
        Ok(wire::AppendReply::from(raft.append_entries(request.try_into()?).await?))
    });
    handle(transport, raft, verbs::RAFT_VOTE, |raft, request: wire::Ballot| async move {
        Ok(wire::Ballot::from(raft.vote(request.into()).await?))
    });
    handle(transport, raft, verbs::RAFT_SNAPSHOT, |raft, request: wire::SnapshotPart| async move {
        match raft.install_snapshot(request.into()).await {
            Ok(response) => Ok(wire::SnapshotReply { vote: Some(response.vote.into()) }),
            Err(RaftError::APIError(_)) => Ok(wire::SnapshotReply { vote: None }),
            Err(fatal) => Err(fatal.into()),
        }
    });
}

fn handle<Q, R, F>(transport: &Transport, raft: &Raft, verb: Verb, handler: fn(Raft, Q) -> F)
where
    Q: Message + Default + 'static,
    R: Message,
    F: Future<Output = Result<R, Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
{
    let raft = raft.clone();
    transport.register(verb, move |request: Request| {
        let handling = Q::decode(request.payload).map(|request| handler(raft.clone(), request));
        async move {
            let reply = handling.map_err(|error| error.to_string())?.await;
            Ok(reply.map_err(|error| error.to_string())?.encode_to_vec().into())
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_append_is_cut_by_its_bytes_but_never_to_nothing() {
        let entry = |bytes| Entry { log_id: LogId::default(), payload: EntryPayload::Normal(vec![0; bytes]) };
        assert_eq!(fitting(&[1, APPEND_BYTES - 1, 1].map(entry)), 2);
        assert_eq!(fitting(&[APPEND_BYTES + 1, 1].map(entry)), 1);
    }
}
