//! Rebuilds this node's elements of an atomic table from those of the other replicas.

use std::sync::Weak;

use super::Refill;
use crate::repair::Rebuilt;

/// Writes may overtake the pages, so a page in which some value does not decode is fetched this often.
const ATTEMPTS: u32 = 10;

impl Refill<'_> {
    /// Says whether every value decoded.
    pub(super) async fn decode_elements(&mut self) -> Result<bool, String> {
        let coordinator = self.coordinator;
        let mender =
            coordinator.atomic_mender.get().and_then(Weak::upgrade).ok_or("the node is not serving")?;
        // A write that this node has acknowledged may not have reached enough of the others yet.
        self.outwait(self.damage.stored_by_micros(), coordinator.settings.write_request_timeout).await;
        let (mut read, mut attempts, mut all_decoded) = (self.scan(), 0, true);
        loop {
            let mut pages = Vec::new();
            for node in self.sources.clone() {
                pages.extend(self.page(node, &read, false).await?.map(|page| (node, page)));
            }
            let Rebuilt { mutations, is_complete, resume_after } = mender.rebuild(&read, &self.route, &pages);
            for mutation in &mutations {
                self.write(mutation).await?;
            }
            attempts += 1;
            if is_complete || attempts == ATTEMPTS {
                (attempts, all_decoded) = (0, all_decoded && is_complete);
                if !read.turn_page(resume_after) {
                    return Ok(all_decoded && !self.sources.is_empty());
                }
            }
        }
    }
}
