//! `firn recover`: the way back from a lost Raft majority. `metadata::recovery` explains incarnations.
//!
//! The command only marks a stopped survivor's data directory. The node acts on the mark at its next start, when
//! it has its settings, and can ask its peers and the cold store what they know.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use firn_io::Io;
use firn_model::NodeId;
use futures::future::BoxFuture;
use uuid::Uuid;

use crate::directory::{self, Directory};
use crate::ledger::Ledger;
use crate::metadata::{Metadata, Node, NodeState};
use crate::store::Single;
use crate::{StartError, raft};

/// Where copies of the metadata are kept outside the nodes.
pub trait Archive: Send + Sync {
    /// The newest copy of each cluster.
    fn copies(&self) -> BoxFuture<'_, Result<Vec<Metadata>, String>>;
}

/// The data directory of a stopped member. It is locked while this lives, and its calls block.
pub struct Survivor {
    ledger: Arc<Ledger>,
    pub cluster_name: String,
    pub node: Node,
    pub voters: BTreeSet<NodeId>,
}

impl Survivor {
    pub fn open(io: &Io, data_dir: &Path) -> Result<Self, StartError> {
        let Directory { ledger, host_id, cluster_name } = directory::open_member(io, data_dir)?;
        let node = listed(&ledger.current(), host_id).ok_or(crate::Retirement::Expelled)?;
        Ok(Self { voters: raft::stored_voters(&ledger.store)?, ledger, cluster_name, node })
    }

    pub fn metadata(&self) -> Arc<Metadata> {
        self.ledger.current()
    }

    /// Has the node begin a new incarnation at its next start.
    pub fn ask_for_recovery(self) -> io::Result<()> {
        self.ledger.store.write(|batch| batch.set(Single::RecoveryAsked, &true))
    }
}

fn listed(metadata: &Metadata, host_id: Uuid) -> Option<Node> {
    metadata.node_by_host_id(host_id).filter(|node| node.state != NodeState::Removing).cloned()
}

/// Begins a new incarnation, if an operator has asked for one and the peers that are `serving` are no majority.
pub async fn if_asked(
    io: &Io,
    ledger: &Arc<Ledger>,
    host_id: Uuid,
    serving: &BTreeSet<NodeId>,
    archive: Option<&dyn Archive>,
) -> Result<(), StartError> {
    if ledger.blocking(|ledger| ledger.store.get::<bool>(Single::RecoveryAsked)).await?.is_none() {
        return Ok(());
    }
    let own = ledger.current();
    let local = listed(&own, host_id).ok_or(crate::Retirement::Expelled)?;
    let voters = ledger.blocking(|ledger| raft::stored_voters(&ledger.store)).await?;
    if voters.iter().filter(|voter| **voter == local.id || serving.contains(voter)).count() * 2 > voters.len()
    {
        tracing::warn!("a majority of the voters is up, so this node starts as usual, without a recovery");
        return Ok(ledger
            .blocking(|ledger| ledger.store.write(|batch| batch.unset(Single::RecoveryAsked)))
            .await?);
    }
    let copies = match archive {
        Some(archive) => archive.copies().await.map_err(|reason| {
            StartError::Recovery(format!(
                "the cold store may hold newer metadata, and cannot be read: {reason}. If it is lost too, start \
                 once without cold_store"
            ))
        })?,
        None => Vec::new(),
    };
    let copy = copies.iter().find(|copy| copy.cluster_id == own.cluster_id && copy.epoch > own.epoch);
    let newest = copy.unwrap_or(&own);
    let Some(local) = listed(newest, host_id).filter(|_| newest.descends_from(&own)) else {
        return Err(StartError::Recovery(
            "the cold store shows that the cluster went on without this node; run firn recover on another"
                .into(),
        ));
    };
    let recovered = newest.recovered(io.random.next_u64(), local.id).map_err(StartError::Recovery)?;
    let (number, epoch) = (recovered.incarnation().number, recovered.epoch);
    let source = if copy.is_some() { "the cold store's" } else { "its own" };
    // The new state holds all that the old one did. Entries of the old log that this node never applied have had
    // no effect on its files, and their log can no longer commit or refuse them.
    ledger
        .blocking(move |ledger| {
            ledger.begin_anew(recovered, |batch| raft::lead_alone(batch, local.raft_id(), epoch))
        })
        .await?;
    tracing::warn!(
        "this node has begun incarnation {number} of the cluster from {source} metadata of epoch {}; start the other \
         survivors, and then remove or replace the lost nodes",
        newest.epoch
    );
    Ok(())
}
