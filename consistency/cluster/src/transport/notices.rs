//! Messages that want no reply, and may be lost. Among requests they ride along, so they cost no system call.

use std::sync::Arc;

use firn_model::NodeId;
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::frame::{Header, Kind};
use super::outbox::LINGER;
use super::{Lane, Link, Request, Transport, Verb};

/// The links on which a notice waits for a request.
#[derive(Default)]
pub(super) struct Lingering {
    links: Mutex<Vec<Arc<Link>>>,
    began: Notify,
}

impl Transport {
    /// This node starts on its own notice at once.
    pub fn notify(self: &Arc<Self>, node: NodeId, verb: Verb, lane: Lane, parts: &[&[u8]]) {
        if self.local.get() == Some(&node) {
            let mut handling = self.handle(verb, Request { from: node, payload: parts.concat().into() });
            if (&mut handling).now_or_never().is_none() {
                self.tasks.spawn(handling.map(drop));
            }
            return;
        }
        let Some(link) = self.link(node, lane).ok().filter(|link| !link.outbox.is_full()) else { return };
        let header = Header { kind: Kind::Notice, verb, id: 0, epoch: self.ledger.epoch() };
        if lane != Lane::Requests {
            link.outbox.push(header, parts);
        } else if link.outbox.push_lazily(header, parts) {
            let mut links = self.lingering.links.lock();
            links.push(link);
            if links.len() == 1 {
                self.lingering.began.notify_one();
            }
        }
    }

    pub(super) async fn flush_notices(self: Arc<Self>) {
        loop {
            self.lingering.began.notified().await;
            tokio::time::sleep(LINGER).await;
            let links = std::mem::take(&mut *self.lingering.links.lock());
            links.iter().for_each(|link| link.outbox.flush());
        }
    }
}
