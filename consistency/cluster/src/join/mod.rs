//! How a node joins. This file is the new node's side, and `admit` is the leader's.
//!
//! A node asks its seeds, which pass the request to the leader. The answer is the metadata with the node in
//! it. Asking twice is harmless, so a node that crashes before it has stored the answer simply asks again.

mod admit;
mod rejoin;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_config::Settings;
use prost::{Message, Oneof};
use tokio::time::{Instant, sleep, timeout};

pub use self::admit::{Candidate, MOST_CANDIDATES, admit, serve};
pub use self::rejoin::{rejoin, serve_offers};
use crate::metadata::NodeRecord;
use crate::recover::Archive;
use crate::transport::Verb;
use crate::transport::{DialError, Transport};
use crate::{Metadata, Node, StartError, verbs};

const JOIN_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const ARCHIVE_TIMEOUT: Duration = Duration::from_secs(20);
const REPORT_PERIOD: Duration = Duration::from_secs(5);

#[derive(Message)]
struct JoinRequest {
    #[prost(message, required, tag = "1")]
    node: NodeRecord,
    /// The internode address of a lost node.
    #[prost(string, optional, tag = "2")]
    replaces: Option<String>,
}

#[derive(Message)]
struct JoinReply {
    #[prost(oneof = "Verdict", tags = "1, 2, 3")]
    verdict: Option<Verdict>,
}

#[derive(Clone, Oneof)]
enum Verdict {
    /// With the encoded metadata.
    #[prost(bytes = "bytes", tag = "1")]
    Joined(Bytes),
    #[prost(string, tag = "2")]
    Refused(String),
    #[prost(string, tag = "3")]
    Later(String),
}

/// Returns the metadata that lists `local`, or `None` if this node should found the cluster.
pub async fn through_seeds(
    transport: &Arc<Transport>,
    settings: &Settings,
    local: &Node,
    archive: Option<&dyn Archive>,
) -> Result<Option<Metadata>, StartError> {
    let is_local =
        |seed: &SocketAddr| [settings.internode_address(), settings.internode_bind()].contains(seed);
    let replaces = settings.replace_address.map(|address| address.to_string());
    if replaces.is_some() && settings.seeds.iter().all(is_local) {
        return Err(StartError::NoSeeds);
    }
    let mut may_found = replaces.is_none() && settings.seeds.first().is_none_or(is_local);
    let request = JoinRequest { node: local.into(), replaces }.encode_to_vec();
    let mut report_at = Instant::now() + REPORT_PERIOD / 2;
    let mut warning = "";
    loop {
        let mut obstacles = Vec::new();
        for &seed in settings.seeds.iter().filter(|seed| !is_local(seed)) {
            let obstacle = match ask(transport, seed, verbs::JOIN, &request).await {
                Ok(Verdict::Joined(metadata)) => return Ok(Some(Metadata::from_bytes(metadata)?)),
                Ok(Verdict::Refused(reason)) | Err(DialError::Refused(reason)) => {
                    return Err(StartError::Refused { seed, reason });
                }
                Ok(Verdict::Later(reason)) => {
                    may_found = false;
                    reason
                }
                Err(error) => {
                    may_found &= error != DialError::Starting;
                    error.to_string()
                }
            };
            obstacles.push(format!("{seed} ({obstacle})"));
        }
        if may_found {
            if obstacles.is_empty() || !shows_a_cluster_here(archive, settings).await {
                return Ok(None);
            }
            (may_found, warning) = (false, SECOND_CLUSTER);
        }
        if Instant::now() >= report_at {
            tracing::warn!("waiting to join the cluster through {}{warning}", obstacles.join(", "));
            report_at = Instant::now() + REPORT_PERIOD;
        }
        sleep(RETRY_PAUSE).await;
    }
}

const SECOND_CLUSTER: &str = ". The cold store shows a cluster at these addresses, so this node founds no second \
    one. Start the other seeds, and this node with --replace; to found a new cluster here, name no other seed";

/// A store that cannot be read shows nothing, since a new cluster must be able to start without it.
async fn shows_a_cluster_here(archive: Option<&dyn Archive>, settings: &Settings) -> bool {
    let Some(archive) = archive else { return false };
    let Ok(Ok(copies)) = timeout(ARCHIVE_TIMEOUT, archive.copies()).await else { return false };
    let mut addresses =
        copies.iter().flat_map(|copy| copy.nodes.values()).map(|node| node.addresses.internode);
    addresses.any(|address| settings.seeds.contains(&address))
}

async fn ask(
    transport: &Arc<Transport>,
    seed: SocketAddr,
    verb: Verb,
    request: &[u8],
) -> Result<Verdict, DialError> {
    let link = transport.link_to_seed(seed);
    link.established().await?;
    let exchange = async {
        let call = link.call(verb, 0, &[request]).map_err(|error| error.to_string())?;
        let reply = timeout(JOIN_TIMEOUT, call).await.map_err(|_| "it did not answer in time")?;
        let reply = JoinReply::decode(reply.map_err(|error| error.to_string())?).ok();
        reply.and_then(|reply| reply.verdict).ok_or_else(|| String::from("its answer is unreadable"))
    };
    let verdict = exchange.await.unwrap_or_else(Verdict::Later);
    link.close(DialError::Broken("the request is over".into()));
    Ok(verdict)
}
