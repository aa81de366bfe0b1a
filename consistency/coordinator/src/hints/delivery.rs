//! Hands hints over to the nodes that they are for, a file at a time and at a limited rate.
//!
//! A hint may be the only copy of a write. So if its range moves or has moved, or this node is leaving, it is
//! written again to whichever nodes hold the range now.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::{Lane, Metadata, NodeState};
use firn_model::codec::MutationEntries;
use firn_model::{NodeId, TableKey, Token};
use futures::future::{join_all, try_join_all};
use prost::Message;
use tokio::time::{Instant, sleep_until, timeout};

use super::files::{Batch, Hint, HintFile};
use crate::message::{Fault, Versions};
use crate::replica::Replica;
use crate::time::Calendar;
use crate::{Coordinator, Level, verbs};

const RETRY_PERIOD: Duration = Duration::from_secs(1);
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(120);
const WRITES_IN_FLIGHT: usize = 256;

pub fn register(replica: &Arc<Replica>) {
    replica.register(verbs::DELIVER_HINTS, |replica, versions, body| async move {
        for hints in Batch::decode(body)?.hints.chunks(WRITES_IN_FLIGHT) {
            try_join_all(hints.iter().map(|hint| replica.write(versions, &hint.mutation))).await?;
            tokio::task::yield_now().await;
        }
        // The sender is about to delete its copy.
        replica.engine.sync().await?;
        Ok(Bytes::new())
    });
}

impl Coordinator {
    pub(crate) async fn deliver_hints(self: Arc<Self>) {
        loop {
            let (metadata, is_leaving) = (self.cluster.metadata(), self.hints.state.lock().is_leaving);
            let is_gone = |node| metadata.node(node).is_none_or(|node| node.state == NodeState::Removing);
            let nodes = self.hints.pending().into_keys();
            let nodes = nodes.filter(|node| is_leaving || self.cluster.is_up(*node) || is_gone(*node));
            let files: Vec<_> = nodes.filter_map(|node| self.hints.oldest_file(node)).collect();
            if join_all(files.into_iter().map(|file| self.deliver_file(file))).await.contains(&true) {
                continue;
            }
            if self.hints.pending().is_empty() {
                self.hints.stored.notified().await;
            } else {
                let _ = timeout(RETRY_PERIOD, self.hints.stored.notified()).await;
            }
        }
    }

    /// Returns whether the file is dealt with.
    async fn deliver_file(&self, file: HintFile) -> bool {
        let (directory, started) = (&self.hints.directory, Instant::now());
        let batch = match directory.read(file).await {
            Ok(batch) => batch,
            Err(error) => {
                tracing::warn!(
                    "skipping {}, whose writes repair will bring: {error}",
                    directory.path_of(file).display()
                );
                self.hints.forget(file, false);
                return true;
            }
        };
        let count = batch.hints.len();
        let delivered = match self.send_hints(file.node, batch).await {
            Ok(delivered) => delivered,
            Err(fault) => {
                tracing::debug!("cannot deliver hints to node {} yet: {fault}", file.node);
                return false;
            }
        };
        // Each hint has been fsynced by a replica, has expired by the agreed time, or has lost its table.
        if let Err(error) = directory.remove(file).await {
            tracing::warn!("cannot remove delivered hints: {error}");
        }
        self.hints.forget(file, delivered == count);
        self.tally.hints_delivered.fetch_add(delivered as u64, Ordering::Relaxed);
        if let rate @ 1.. = self.settings.hinted_handoff_throttle {
            sleep_until(started + Duration::from_secs_f64(file.bytes as f64 / rate as f64)).await;
        }
        true
    }

    /// Returns how many hints were still worth sending.
    async fn send_hints(&self, node: NodeId, batch: Batch) -> Result<usize, Fault> {
        let (metadata, calendar) = (self.cluster.metadata(), Calendar::of(&self.cluster));
        let (mut direct, mut rerouted) = (Vec::new(), Vec::new());
        for hint in batch.hints {
            let Some((table, token)) = target_if_current(&hint, &metadata, calendar)? else { continue };
            let Ok(route) = self.route_unchecked(&metadata, table, token, Level::One) else { continue };
            match route.placement.next().is_none() && route.alive.contains(&node) {
                true => direct.push(hint),
                false => {
                    rerouted.extend((!route.placement.holders().is_empty()).then_some((hint.mutation, route)))
                }
            }
        }
        let count = direct.len() + rerouted.len();
        for writes in rerouted.chunks(WRITES_IN_FLIGHT) {
            let deadline = Instant::now() + self.settings.write_request_timeout;
            let mut deliveries = Vec::new();
            for (mutation, route) in writes {
                route.quota.check_available(route.alive.iter().copied()).map_err(|_| Fault::Silent)?;
                deliveries.push(self.deliver_durably(mutation.clone(), route, deadline));
            }
            for mut delivery in deliveries {
                delivery.round.gather(deadline, |_, ()| {}).await.map_err(|_| Fault::Silent)?;
            }
        }
        if !direct.is_empty() {
            let payload = Versions::of(&metadata).before(&Batch { hints: direct }.encode_to_vec());
            self.cluster.request(node, verbs::DELIVER_HINTS, Lane::Bulk, payload, DELIVERY_TIMEOUT).await?;
        }
        Ok(count)
    }
}

/// After `gc_grace_seconds` a hint could bring back data whose tombstone is gone.
fn target_if_current(
    hint: &Hint,
    metadata: &Metadata,
    calendar: Calendar,
) -> Result<Option<(TableKey, Token)>, Fault> {
    let Ok(MutationEntries { table, partition, .. }) = MutationEntries::split(&hint.mutation) else {
        return Ok(None);
    };
    let Some((_, descriptor)) = metadata.table(table) else { return Ok(None) };
    let has_expired = calendar.is_past(hint.made_at_seconds + i64::from(descriptor.options.gc_grace_seconds));
    Ok((!has_expired.ok_or(Fault::Silent)?).then_some((table, partition.token)))
}
