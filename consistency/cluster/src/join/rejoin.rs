//! How a survivor joins a recovery of its cluster.
//!
//! It offers its metadata before it takes the recovery's, since that may be older in all but its epoch, and the
//! node would delete the files that it does not list.

use std::net::SocketAddr;
use std::sync::Arc;

use prost::Message;

use super::{JoinReply, Verdict, ask};
use crate::ledger::Ledger;
use crate::metadata::{Metadata, Offer, Step};
use crate::transport::Transport;
use crate::{Cluster, ProposeError, Refusal, StartError, raft, verbs};

/// Offers this node to each of the `recovered` nodes in turn. Returns why it must try again, if it must.
pub async fn rejoin(
    transport: &Arc<Transport>,
    ledger: &Arc<Ledger>,
    recovered: &[SocketAddr],
) -> Result<Option<String>, StartError> {
    let offer = Offer { host_id: transport.identity.host_id.into(), metadata: ledger.current().to_bytes() };
    let mut obstacle = None;
    for &seed in recovered {
        obstacle = Some(match ask(transport, seed, verbs::REJOIN, &offer.encode_to_vec()).await {
            Ok(Verdict::Joined(metadata)) => {
                let metadata = Metadata::from_bytes(metadata)?;
                tracing::warn!("joining incarnation {} of the cluster", metadata.incarnation().number);
                // The recovery has committed this node's offer, so its metadata holds all that this node's did.
                ledger.blocking(|ledger| ledger.begin_anew(metadata, raft::forget)).await?;
                return Ok(None);
            }
            Ok(Verdict::Refused(reason)) => return Err(StartError::Refused { seed, reason }),
            Ok(Verdict::Later(reason)) => format!("{seed} ({reason})"),
            Err(error) => format!("{seed} ({error})"),
        });
    }
    Ok(obstacle)
}

pub fn serve_offers(cluster: &Arc<Cluster>) {
    let shared = cluster.clone();
    cluster.register(verbs::REJOIN, move |request| {
        let cluster = shared.clone();
        async move {
            let offer = Offer::decode(request.payload).map_err(|error| error.to_string())?;
            let outcome = match cluster.metadata().screen_offer(&offer) {
                Ok(()) => cluster.propose_step(Step::Offer(offer)).await,
                Err(refusal) => Err(ProposeError::Refused(refusal)),
            };
            let verdict = match outcome {
                Ok(_) => Verdict::Joined(cluster.metadata().to_bytes()),
                Err(ProposeError::Refused(Refusal::Invalid(reason))) => Verdict::Refused(reason),
                Err(error) => Verdict::Later(error.to_string()),
            };
            Ok(JoinReply { verdict: Some(verdict) }.encode_to_vec().into())
        }
    });
}
