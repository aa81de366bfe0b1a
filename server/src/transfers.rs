//! This node's own part in a move or a replacement, which it starts whenever the metadata asks for it.

use std::sync::Arc;
use std::time::Duration;

use firn_cluster::{Command, Filled, Metadata, Node, NodeState, Rebuilt};
use firn_coordinator::{Coordinator, Purpose};
use firn_tiering::Tiering;
use tokio::time::{Instant, sleep, timeout};

const RETRY_PAUSE: Duration = Duration::from_millis(500);
const REPORT_PERIOD: Duration = Duration::from_secs(10);

pub async fn run(coordinator: Arc<Coordinator>, tiering: Arc<Tiering>) {
    let cluster = &coordinator.cluster;
    let (mut changes, mut reported_at) = (cluster.watch_metadata(), Instant::now());
    loop {
        let metadata = changes.borrow_and_update().clone();
        let Some(local) = cluster.member(&metadata) else { return };
        let is_rebuilding = local.is_rebuilding || !local.awaits.is_empty();
        let moving = metadata.moving.as_ref().filter(|moving| moving.waiting.contains(&local.id));
        if !is_rebuilding && moving.is_none() {
            let Ok(()) = changes.changed().await else { return };
            continue;
        }
        let work = async {
            if is_rebuilding {
                rebuild(&coordinator, &tiering, &metadata, local).await?;
            }
            let Some(moving) = moving else { return Ok(()) };
            take_over(&coordinator, &tiering, &metadata).await?;
            if local.state == NodeState::Leaving && !moving.keeps(local.id) && !coordinator.owes_nothing() {
                return Err("hints or logged batches are still to be handed over".into());
            }
            let filled = Filled { node: local.id, replaced_at: local.replaced_at, began: moving.began };
            cluster.propose(Command::Filled(filled)).await.map(drop).map_err(|error| error.to_string())
        };
        // Every request of the work names its placement, and would be refused under another.
        let mut watch = cluster.watch_metadata();
        let outdated = async {
            drop(watch.wait_for(|newer| newer.placement_version > metadata.placement_version).await)
        };
        let outcome: Result<(), String> = tokio::select! {
            biased;
            () = outdated => continue,
            outcome = work => outcome,
        };
        match outcome {
            Ok(()) => drop(timeout(RETRY_PAUSE, changes.changed()).await),
            Err(reason) => {
                if reported_at.elapsed() > REPORT_PERIOD {
                    tracing::warn!("this node's part in a change of the cluster waits: {reason}");
                    reported_at = Instant::now();
                }
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

async fn take_over(
    coordinator: &Coordinator,
    tiering: &Arc<Tiering>,
    metadata: &Metadata,
) -> Result<(), String> {
    tiering.follow_catalog().await.map_err(|error| error.to_string())?;
    coordinator.fill(metadata, Purpose::Move).await.map(drop)
}

async fn rebuild(
    coordinator: &Coordinator,
    tiering: &Arc<Tiering>,
    metadata: &Metadata,
    local: &Node,
) -> Result<(), String> {
    let trees = async {
        tiering.follow_catalog().await.map_err(|error| error.to_string())?;
        coordinator.fill(metadata, Purpose::Rebuild).await
    };
    let chunks = async { if local.is_rebuilding { tiering.rebuild_chunks().await } else { Ok(()) } };
    let (awaits, chunks) = tokio::join!(biased; trees, chunks);
    let awaits = chunks.map_err(|error| error.to_string()).and(awaits)?;
    if local.is_rebuilding || awaits != local.awaits {
        for node in &awaits {
            let address = metadata.address_of(*node);
            tracing::warn!(
                "where it shares a range with {address}, this node counts towards no quorum of readers until that node is back, replaced or removed"
            );
        }
        let rebuilt = Rebuilt { node: local.id, placement_version: metadata.placement_version, awaits };
        coordinator.cluster.propose(Command::Rebuilt(rebuilt)).await.map_err(|error| error.to_string())?;
    }
    Ok(())
}
