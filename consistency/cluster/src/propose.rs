//! Changes the metadata from any node, by way of the Raft leader.
//!
//! A proposal is sent again until it is known to be committed. Its id makes a second copy harmless, and its
//! outcome is read from the local metadata.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use tokio::time::{Instant, sleep, timeout};

use crate::metadata::{Proposal, Step};
use crate::{Cluster, Command, Lane, Refusal, verbs};

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// How long to wait for missing voters before giving up on a proposal that was never sent.
const QUORUM_GRACE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProposeError {
    /// Nothing changed, and the local metadata is new enough to show why.
    #[error(transparent)]
    Refused(Refusal),
    /// Nothing changed.
    #[error("changing the metadata takes a majority of its {voters} voting nodes, and only {up} are up")]
    NoQuorum { voters: usize, up: usize },
    /// The change may still take effect.
    #[error("the voting nodes did not confirm the change in time; it may still take effect")]
    Timeout,
}

impl Cluster {
    /// Returns the epoch at which the command took effect, once this node has reached it.
    pub async fn propose(&self, command: Command) -> Result<u64, ProposeError> {
        self.propose_step(command.into()).await
    }

    pub(crate) async fn propose_step(&self, step: Step) -> Result<u64, ProposeError> {
        self.objection_to(&step).map_err(|reason| ProposeError::Refused(Refusal::Invalid(reason)))?;
        let id = self.io.random.next_u64();
        let proposal = Bytes::from(Proposal { id, step: Some(step) }.encode_to_vec());
        self.wait_for_quorum().await?;
        let attempts = async {
            loop {
                self.attempt(&proposal).await;
                match self.metadata().outcome(id) {
                    Some(outcome) => return outcome.map_err(ProposeError::Refused),
                    None => sleep(RETRY_PAUSE).await,
                }
            }
        };
        timeout(self.propose_timeout, attempts).await.unwrap_or(Err(ProposeError::Timeout))
    }

    /// Applying an entry must do the same in every release, so later releases refuse before they propose.
    fn objection_to(&self, step: &Step) -> Result<(), String> {
        self.require_format(step.format_version())?;
        let metadata = self.metadata();
        match step {
Step::Catalog(_) if metadata.is_gathering() => Err(
                "the cluster is being recovered; start the other survivors, and then remove or replace the lost nodes"
                    .into(),
            ),
Step::ChangeKeyspace(change) => change.keeps_a_replica(&metadata),
_ => Ok(()),
}
    }

    /// Fails if too few voters are up for any change.
    pub async fn wait_for_quorum(&self) -> Result<(), ProposeError> {
        let deadline = Instant::now() + QUORUM_GRACE;
        loop {
            let voters = self.voters();
            let up = voters.iter().filter(|voter| self.is_up(**voter)).count();
            // A node that Raft has not reached yet knows no voters.
            if up * 2 > voters.len() || voters.is_empty() {
                return Ok(());
            }
            if Instant::now() >= deadline {
                return Err(ProposeError::NoQuorum { voters: voters.len(), up });
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn attempt(&self, proposal: &Bytes) {
        // A node that was away may name a former leader, or none. Any peer passes the proposal on.
        let leader = self.leader().filter(|leader| self.is_up(*leader));
        let up = self.peers_up();
        let any = || up.get(self.io.random.below(up.len() as u64) as usize).copied();
        let Some(node) = leader.or_else(any) else { return };
        let reply =
            self.request(node, verbs::FORWARD_PROPOSAL, Lane::Control, proposal.clone(), ATTEMPT_TIMEOUT);
        if let Ok(Ok(epoch)) = reply.await.map(u64::decode) {
            let _ = self.catch_up(epoch).await;
        }
    }

    pub(crate) fn serve_proposals(self: &Arc<Self>) {
        let cluster = self.clone();
        self.register(verbs::FORWARD_PROPOSAL, move |request| {
            let cluster = cluster.clone();
            async move {
                let leader = cluster.leader().ok_or("no leader is known")?;
                let reply =
                    cluster.request(leader, verbs::PROPOSE, Lane::Control, request.payload, ATTEMPT_TIMEOUT);
                reply.await.map_err(|error| error.to_string())
            }
        });
        let raft = self.raft.clone();
        self.register(verbs::PROPOSE, move |request| {
            let raft = raft.clone();
            async move {
                let written = timeout(ATTEMPT_TIMEOUT, raft.client_write(request.payload.into())).await;
                let written =
                    written.map_err(|_| "no quorum answered")?.map_err(|error| error.to_string())?;
                Ok(written.log_id.index.encode_to_vec().into())
            }
        });
    }
}
