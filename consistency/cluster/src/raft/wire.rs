//! openraft's types as protobuf messages, for the disk and the network. The library's own serde forms would
//! tie both to its version.

use std::collections::BTreeSet;
use std::io;

use bytes::Bytes;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, VoteRequest, VoteResponse,
};
use openraft::{CommittedLeaderId, EmptyNode, EntryPayload, StoredMembership};
use prost::{Message, Oneof};

use super::Types;
use crate::store::invalid;

#[derive(Clone, Copy, PartialEq, Message)]
pub struct LogId {
    #[prost(uint64, tag = "1")]
    term: u64,
    #[prost(uint64, tag = "2")]
    leader: u64,
    #[prost(uint64, tag = "3")]
    index: u64,
}

impl From<openraft::LogId<u64>> for LogId {
    fn from(id: openraft::LogId<u64>) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<LogId> for openraft::LogId<u64> {
    fn from(id: LogId) -> Self {
        Self::new(CommittedLeaderId::new(id.term, id.leader), id.index)
    }
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Vote {
    #[prost(uint64, tag = "1")]
    term: u64,
    #[prost(uint64, tag = "2")]
    leader: u64,
    #[prost(bool, tag = "3")]
    committed: bool,
}

impl From<openraft::Vote<u64>> for Vote {
    fn from(vote: openraft::Vote<u64>) -> Self {
        Self { term: vote.leader_id.term, leader: vote.leader_id.node_id, committed: vote.committed }
    }
}

impl From<Vote> for openraft::Vote<u64> {
    fn from(vote: Vote) -> Self {
        Self { committed: vote.committed, ..Self::new(vote.term, vote.leader) }
    }
}

#[derive(Clone, PartialEq, Message)]
struct Voters {
    #[prost(uint64, repeated, tag = "1")]
    nodes: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
struct Membership {
    /// Two sets during a change, else one.
    #[prost(message, repeated, tag = "1")]
    voters: Vec<Voters>,
    #[prost(uint64, repeated, tag = "2")]
    nodes: Vec<u64>,
}

impl From<&openraft::Membership<u64, EmptyNode>> for Membership {
    fn from(membership: &openraft::Membership<u64, EmptyNode>) -> Self {
        let voters = membership.get_joint_config().iter();
        Self {
            voters: voters.map(|set| Voters { nodes: set.iter().copied().collect() }).collect(),
            nodes: membership.nodes().map(|(id, _)| *id).collect(),
        }
    }
}

impl From<Membership> for openraft::Membership<u64, EmptyNode> {
    fn from(membership: Membership) -> Self {
        let voters = membership.voters.into_iter().map(|set| BTreeSet::from_iter(set.nodes));
        Self::new(voters.collect(), BTreeSet::from_iter(membership.nodes))
    }
}

#[derive(Clone, PartialEq, Oneof)]
enum Payload {
    #[prost(message, tag = "2")]
    Blank(()),
    #[prost(bytes = "vec", tag = "3")]
    Proposal(Vec<u8>),
    #[prost(message, tag = "4")]
    Membership(Membership),
}

#[derive(Message)]
pub struct Entry {
    #[prost(message, required, tag = "1")]
    pub id: LogId,
    #[prost(oneof = "Payload", tags = "2, 3, 4")]
    payload: Option<Payload>,
}

impl From<openraft::Entry<Types>> for Entry {
    fn from(entry: openraft::Entry<Types>) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank(()),
            EntryPayload::Normal(proposal) => Payload::Proposal(proposal),
            EntryPayload::Membership(membership) => Payload::Membership((&membership).into()),
        };
        Self { id: entry.log_id.into(), payload: Some(payload) }
    }
}

impl TryFrom<Entry> for openraft::Entry<Types> {
    type Error = io::Error;

    fn try_from(entry: Entry) -> io::Result<Self> {
        let payload = match entry.payload.ok_or_else(|| invalid("a Raft entry is of an unknown kind"))? {
            Payload::Blank(()) => EntryPayload::Blank,
            Payload::Proposal(proposal) => EntryPayload::Normal(proposal),
            Payload::Membership(membership) => EntryPayload::Membership(membership.into()),
        };
        Ok(Self { log_id: entry.id.into(), payload })
    }
}

/// How far a state machine or a snapshot has come.
#[derive(Clone, Message)]
pub struct Applied {
    #[prost(message, optional, tag = "1")]
    last: Option<LogId>,
    #[prost(message, optional, tag = "2")]
    membership_id: Option<LogId>,
    #[prost(message, required, tag = "3")]
    membership: Membership,
    #[prost(string, tag = "4")]
    snapshot_id: String,
}

impl From<&openraft::SnapshotMeta<u64, EmptyNode>> for Applied {
    fn from(meta: &openraft::SnapshotMeta<u64, EmptyNode>) -> Self {
        Self {
            last: meta.last_log_id.map(Into::into),
            membership_id: meta.last_membership.log_id().map(Into::into),
            membership: meta.last_membership.membership().into(),
            snapshot_id: meta.snapshot_id.clone(),
        }
    }
}

impl From<Applied> for openraft::SnapshotMeta<u64, EmptyNode> {
    fn from(applied: Applied) -> Self {
        Self {
            last_log_id: applied.last.map(Into::into),
            last_membership: StoredMembership::new(
                applied.membership_id.map(Into::into),
                applied.membership.into(),
            ),
            snapshot_id: applied.snapshot_id,
        }
    }
}

#[derive(Message)]
pub struct Append {
    #[prost(message, required, tag = "1")]
    vote: Vote,
    #[prost(message, optional, tag = "2")]
    previous: Option<LogId>,
    #[prost(message, repeated, tag = "3")]
    entries: Vec<Entry>,
    #[prost(message, optional, tag = "4")]
    committed: Option<LogId>,
}

impl From<AppendEntriesRequest<Types>> for Append {
    fn from(request: AppendEntriesRequest<Types>) -> Self {
        Self {
            vote: request.vote.into(),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            committed: request.leader_commit.map(Into::into),
        }
    }
}

impl TryFrom<Append> for AppendEntriesRequest<Types> {
    type Error = io::Error;

    fn try_from(request: Append) -> io::Result<Self> {
        Ok(Self {
            vote: request.vote.into(),
            prev_log_id: request.previous.map(Into::into),
            entries: request.entries.into_iter().map(TryInto::try_into).collect::<io::Result<_>>()?,
            leader_commit: request.committed.map(Into::into),
        })
    }
}

/// With no field set, the logs conflict.
#[derive(Message)]
pub struct AppendReply {
    #[prost(bool, tag = "1")]
    success: bool,
    #[prost(message, optional, tag = "2")]
    higher_vote: Option<Vote>,
}

impl From<AppendEntriesResponse<u64>> for AppendReply {
    fn from(response: AppendEntriesResponse<u64>) -> Self {
        match response {
            AppendEntriesResponse::Success => Self { success: true, higher_vote: None },
            AppendEntriesResponse::HigherVote(vote) => {
                Self { success: false, higher_vote: Some(vote.into()) }
            }
            AppendEntriesResponse::Conflict => Self::default(),
            AppendEntriesResponse::PartialSuccess(_) => unreachable!("only a network layer makes this reply"),
        }
    }
}

impl From<AppendReply> for AppendEntriesResponse<u64> {
    fn from(reply: AppendReply) -> Self {
        match reply.higher_vote {
            Some(vote) => Self::HigherVote(vote.into()),
            None if reply.success => Self::Success,
            None => Self::Conflict,
        }
    }
}

/// A request for a vote, or the reply to one.
#[derive(Message)]
pub struct Ballot {
    #[prost(message, required, tag = "1")]
    vote: Vote,
    #[prost(message, optional, tag = "2")]
    last: Option<LogId>,
    #[prost(bool, tag = "3")]
    granted: bool,
}

impl From<VoteRequest<u64>> for Ballot {
    fn from(request: VoteRequest<u64>) -> Self {
        Self { vote: request.vote.into(), last: request.last_log_id.map(Into::into), granted: false }
    }
}

impl From<Ballot> for VoteRequest<u64> {
    fn from(ballot: Ballot) -> Self {
        Self { vote: ballot.vote.into(), last_log_id: ballot.last.map(Into::into) }
    }
}

impl From<VoteResponse<u64>> for Ballot {
    fn from(reply: VoteResponse<u64>) -> Self {
        Self { vote: reply.vote.into(), last: reply.last_log_id.map(Into::into), granted: reply.vote_granted }
    }
}

impl From<Ballot> for VoteResponse<u64> {
    fn from(ballot: Ballot) -> Self {
        Self {
            vote: ballot.vote.into(),
            vote_granted: ballot.granted,
            last_log_id: ballot.last.map(Into::into),
        }
    }
}

#[derive(Message)]
pub struct SnapshotPart {
    #[prost(message, required, tag = "1")]
    vote: Vote,
    #[prost(message, required, tag = "2")]
    meta: Applied,
    #[prost(uint64, tag = "3")]
    offset: u64,
    #[prost(bytes = "bytes", tag = "4")]
    data: Bytes,
    #[prost(bool, tag = "5")]
    done: bool,
}

impl From<InstallSnapshotRequest<Types>> for SnapshotPart {
    fn from(
        InstallSnapshotRequest { vote, meta, offset, data, done }: InstallSnapshotRequest<Types>,
    ) -> Self {
        Self { vote: vote.into(), meta: (&meta).into(), offset, data: data.into(), done }
    }
}

impl From<SnapshotPart> for InstallSnapshotRequest<Types> {
    fn from(SnapshotPart { vote, meta, offset, data, done }: SnapshotPart) -> Self {
        Self { vote: vote.into(), meta: meta.into(), offset, data: data.into(), done }
    }
}

#[derive(Message)]
pub struct SnapshotReply {
    /// Absent if the receiver lost the earlier parts, and the transfer must start again.
    #[prost(message, optional, tag = "1")]
    pub vote: Option<Vote>,
}
