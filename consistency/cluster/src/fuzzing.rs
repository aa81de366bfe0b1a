//! This crate's parsers, and examples for them, for `tests/fuzz`.

use bytes::Bytes;
use firn_config::Settings;
use firn_model::{KeyspaceDescriptor, NodeId};
use prost::Message;
use uuid::Uuid;

use crate::metadata::Proposal;
use crate::raft::wire;
use crate::transport::frame::{self, FrameReader, Header, Kind};
use crate::{Command, Metadata, Node, verbs};

pub async fn read_frames(input: &[u8]) {
    let mut reader = FrameReader::new(Box::new(std::io::Cursor::new(input.to_vec())));
    while let Ok((_, payload)) = reader.next().await {
        drop(wire::Append::decode(payload.clone()).map(openraft::raft::AppendEntriesRequest::try_from));
        drop(wire::SnapshotPart::decode(payload).map(openraft::raft::InstallSnapshotRequest::from));
    }
}

pub fn frame(payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame::encode(
        &mut bytes,
        Header { kind: Kind::Request, verb: verbs::RAFT_APPEND, id: 1, epoch: 1 },
        &[payload],
    );
    bytes
}

pub fn read_metadata(input: &[u8]) {
    drop(Metadata::from_bytes(Bytes::copy_from_slice(input)));
    drop(wire::Entry::decode(input).map(openraft::Entry::try_from));
    drop(Proposal::decode(input));
}

/// A proposal, and the checkpoint after it.
pub fn metadata(keyspace: KeyspaceDescriptor) -> [Vec<u8>; 2] {
    let mut metadata =
        Metadata::found(Uuid::nil(), Node::local(NodeId(1), Uuid::nil(), &Settings::default()), 1);
    let create = Command::ChangeKeyspace {
        name: keyspace.name.clone(),
        expected: None,
        new: Some(keyspace),
        roles: None,
    };
    let proposal = Proposal { id: 1, step: Some(create.into()) }.encode_to_vec();
    metadata.apply(2, &proposal).expect("this release made it");
    [proposal, metadata.to_bytes().into()]
}
