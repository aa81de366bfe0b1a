//! Read repair: replicas whose pages lack something are sent it, and the read waits for that.
//!
//! What a read returns is then on as many replicas as its level asks for, so a later QUORUM read cannot go
//! back to an older value, even if the write itself failed.

use std::sync::atomic::Ordering;

use firn_model::{Mutation, NodeId, Page, Partition, Read};
use futures::{StreamExt, stream};
use tokio::time::Instant;

use crate::level::Quota;
use crate::round::{Round, Setback};
use crate::route::Route;
use crate::{Coordinator, Error, verbs};

const WRITES_IN_FLIGHT: usize = 64;

impl Coordinator {
    pub(crate) async fn merge_pages(
        &self,
        read: &Read,
        route: &Route<'_>,
        mut pages: Vec<(NodeId, Page)>,
        repair: bool,
        deadline: Instant,
    ) -> Result<Page, Setback> {
        if pages.iter().all(|(_, page)| *page == pages[0].1) {
            return Ok(pages.swap_remove(0).1);
        }
        let merged = Page::reconcile(read, pages.iter().map(|(_, page)| page.clone()).collect());
        let mut repairs = Vec::new();
        for (node, page) in pages.iter().filter(|_| repair) {
            let missing =
                merged.partitions.iter().filter_map(|partition| missing_from(page, partition, read.reversed));
            repairs
                .extend(missing.map(|partition| (*node, Mutation { table: read.table, partition }.encode())));
        }
        let send = |(node, mutation): (NodeId, bytes::Bytes)| async move {
            self.tally.repaired_partitions.fetch_add(1, Ordering::Relaxed);
            let mut round = Round::new(&self.cluster, Quota::count_of(route.metadata, 1), |_| Ok(()));
            round.ask_all(&[node], verbs::WRITE, route.versions, &mutation);
            round.gather(deadline, |_, ()| {}).await
        };
        let mut sending = stream::iter(repairs).map(send).buffer_unordered(WRITES_IN_FLIGHT);
        while let Some(outcome) = sending.next().await {
            outcome.map_err(|setback| match setback {
                // The replica may have just died, and another can take its place.
                Setback::Final(Error::Timeout(_)) => {
                    Setback::Retry { epoch: 0, shortfall: route.quota.one_short() }
                }
                other => other,
            })?;
        }
        Ok(merged)
    }
}

/// What `merged` has that the same partition in `page` does not.
fn missing_from(page: &Page, merged: &Partition, reversed: bool) -> Option<Partition> {
    let mut missing = merged.clone();
    if let Ok(index) = page.partitions.binary_search_by(|known| known.key.cmp(&merged.key)) {
        let known = &page.partitions[index];
        missing.head.subtract(&known.head);
        missing.rows.retain_mut(|(clustering, row)| {
            let order = |other: &bytes::Bytes| {
                if reversed { (*clustering).cmp(other) } else { other.cmp(clustering) }
            };
            if let Ok(index) = known.rows.binary_search_by(|(other, _)| order(other)) {
                row.subtract(&known.rows[index].1);
            }
            !row.is_empty()
        });
    }
    if reversed {
        missing.rows.reverse();
    }
    (!missing.is_empty()).then_some(missing)
}
