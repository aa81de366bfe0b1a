//! The first exchange on a connection, which checks that it reached the node that it was meant for.

use std::net::SocketAddr;
use std::time::Duration;

use firn_model::NodeId;
use prost::Message;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use uuid::Uuid;

use super::frame::{self, FrameReader, Header, Kind};
use super::{Lane, Transport};
use crate::identity::{Halt, Introduction};
use crate::verbs;

pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

pub type Writer = Box<dyn AsyncWrite + Send + Unpin>;

#[derive(Message)]
struct Hello {
    #[prost(string, tag = "1")]
    cluster_name: String,
    /// Absent while the caller is not a member.
    #[prost(message, optional, tag = "2")]
    member: Option<Member>,
    #[prost(bool, tag = "3")]
    bulk: bool,
    #[prost(message, optional, tag = "4")]
    introduction: Option<Introduction>,
}

#[derive(Message)]
struct Member {
    #[prost(bytes = "vec", tag = "1")]
    cluster_id: Vec<u8>,
    #[prost(uint64, tag = "2")]
    caller: u64,
    #[prost(bytes = "vec", tag = "3")]
    callee_host_id: Vec<u8>,
}

#[derive(Message)]
pub struct Welcome {
    #[prost(string, optional, tag = "1")]
    pub refusal: Option<String>,
    #[prost(bool, tag = "2")]
    pub member: bool,
    #[prost(bool, tag = "3")]
    pub serving: bool,
    #[prost(message, optional, tag = "4")]
    pub introduction: Option<Introduction>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DialError {
    #[error("nothing listens there")]
    Absent,
    #[error("{0}")]
    Broken(String),
    /// Trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error("it has not joined a cluster yet")]
    NotMember,
    #[error("it is still starting")]
    Starting,
}

/// Who called, as far as the callee needs to know.
pub struct Caller {
    /// `None` for a node that wants to join, or that belongs to another incarnation of the cluster.
    pub node: Option<NodeId>,
    pub bulk: bool,
}

async fn write(writer: &mut Writer, kind: Kind, message: impl Message) -> std::io::Result<()> {
    let mut bytes = Vec::new();
    let header = Header { kind, verb: verbs::HELLO, id: 0, epoch: 0 };
    frame::encode(&mut bytes, header, &[&message.encode_to_vec()]);
    writer.write_all(&bytes).await?;
    writer.flush().await
}

impl Transport {
    /// Connects to the member with `host_id`, or to any member if there is none.
    pub(super) async fn dial(
        &self,
        address: SocketAddr,
        host_id: Option<Uuid>,
        lane: Lane,
    ) -> Result<(FrameReader, Writer), DialError> {
        let (welcome, reader, writer) = self.greet(address, host_id, lane).await?;
        if host_id.is_some() {
            self.judge_member(address, &welcome).map_err(DialError::Refused)?;
        }
        match welcome {
            Welcome { refusal: Some(refusal), .. } => Err(DialError::Refused(refusal)),
            Welcome { member: false, .. } => Err(DialError::NotMember),
            Welcome { serving: false, .. } => Err(DialError::Starting),
            _ => Ok((reader, writer)),
        }
    }

    /// Hears what the node at `address` has to say, and hangs up.
    pub async fn knock(&self, address: SocketAddr, host_id: Option<Uuid>) -> Result<Welcome, DialError> {
        self.greet(address, host_id, Lane::Control).await.map(|(welcome, ..)| welcome)
    }

    /// Fails if this node must not talk to the member that has answered. The answer may also halt this node.
    fn judge_member(&self, address: SocketAddr, welcome: &Welcome) -> Result<(), String> {
        let (identity, other) = (&self.identity, welcome.introduction.as_ref());
        if other.is_some_and(|other| identity.is_superseded_by(other)) {
            identity.halt(Halt::Superseded(address));
        }
        identity.check_against(other).map_err(|_| "this node is stopping")?;
        if welcome.refusal.is_some() || !welcome.member {
            Ok(())
        } else if !identity.is_understood_by(other) {
            Err("its release is too old for the format that the cluster writes".into())
        } else if !identity.shares_incarnation_with(other) {
            Err("it has not joined this recovery of the cluster".into())
        } else {
            Ok(())
        }
    }

    async fn greet(
        &self,
        address: SocketAddr,
        host_id: Option<Uuid>,
        lane: Lane,
    ) -> Result<(Welcome, FrameReader, Writer), DialError> {
        let metadata = self.ledger.current();
        let member =
            metadata.node_by_host_id(self.identity.host_id).zip(host_id).map(|(local, callee)| Member {
                cluster_id: metadata.cluster_id.as_bytes().into(),
                caller: local.id.0,
                callee_host_id: callee.as_bytes().into(),
            });
        let hello = Hello {
            cluster_name: self.cluster_name.clone(),
            member,
            bulk: lane == Lane::Bulk,
            introduction: Some(self.identity.introduce_to(host_id)),
        };
        let exchange = async {
            let mut connection = self.tls.connect(self.io.network.connect(address).await?).await?;
            write(&mut connection.writer, Kind::Request, hello).await?;
            let mut reader = FrameReader::new(connection.reader);
            let welcome = Welcome::decode(reader.next().await?.1)?;
            reader.allow_any_size();
            Ok::<_, std::io::Error>((welcome, reader, connection.writer))
        };
        match tokio::time::timeout(HANDSHAKE_TIMEOUT, exchange).await {
            Ok(Ok(exchanged)) => Ok(exchanged),
            Ok(Err(error)) if error.kind() == std::io::ErrorKind::ConnectionRefused => Err(DialError::Absent),
            Ok(Err(error)) => Err(DialError::Broken(error.to_string())),
            Err(_) => Err(DialError::Broken("it does not answer".into())),
        }
    }

    /// Answers a caller's hello. Returns `None` if the caller was turned away.
    pub(super) async fn welcome(
        &self,
        reader: &mut FrameReader,
        writer: &mut Writer,
    ) -> std::io::Result<Option<Caller>> {
        let hello = Hello::decode(reader.next().await?.1)?;
        let metadata = self.ledger.current();
        let member = metadata.node_by_host_id(self.identity.host_id).is_some();
        let (identity, other) = (&self.identity, hello.introduction.as_ref());
        let refusal = match &hello.member {
            _ if hello.cluster_name != self.cluster_name => Some(format!(
                "its cluster_name is '{}', and this node's is '{}'",
                self.cluster_name, hello.cluster_name
            )),
            Some(caller) if member && caller.cluster_id != metadata.cluster_id.as_bytes() => {
                Some("it belongs to another cluster of the same name".into())
            }
            Some(caller) if caller.callee_host_id != self.identity.host_id.as_bytes() => {
                Some(format!("another node, {}, has taken its address", self.identity.host_id))
            }
            _ if !identity.is_understood_by(other) => Some(format!(
                "its cluster writes format {}, which this node's release does not know; run a newer one",
                metadata.format_version
            )),
            _ if identity.check_against(other).is_err() => {
                Some("it is stopping; its log has the cause".into())
            }
            _ => None,
        };
        let serving = self.local.get().is_some();
        let accepted = serving && refusal.is_none();
        let introduction = other.map(|other| identity.answer(other));
        write(writer, Kind::Reply, Welcome { refusal, member, serving, introduction }).await?;
        if hello.member.is_some() || other.is_some_and(|other| identity.is_of_this_cluster(other)) {
            reader.allow_any_size();
        }
        let node = hello
            .member
            .filter(|_| identity.shares_incarnation_with(other))
            .map(|member| NodeId(member.caller));
        Ok(accepted.then_some(Caller { node, bulk: hello.bulk }))
    }
}
