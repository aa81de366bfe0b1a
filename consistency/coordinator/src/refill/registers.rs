//! Replaces lost Paxos registers, as on a node that has lost everything.

use std::collections::BTreeMap;

use firn_model::{Key, Page};

use super::Refill;
use crate::paxos::Register;

impl Refill<'_> {
    pub(super) async fn restore_registers(&mut self) -> Result<(), String> {
        let (coordinator, lost_by_micros) = (self.coordinator, self.damage.stored_by_micros());
        // A round that is still open may count on a promise that only this node has made so far.
        let round = coordinator.settings.cas_contention_timeout + coordinator.settings.write_request_timeout;
        self.outwait(lost_by_micros, round).await;
        let mut read = self.scan();
        loop {
            let mut pages = Vec::new();
            for node in self.sources.clone() {
                pages.extend(self.page(node, &read, false).await?);
            }
            let end: Option<Key> = pages.iter().filter_map(|page| page.resume_after.clone()).min();
            let mut registers = BTreeMap::<_, Register>::new();
            for partition in pages.into_iter().flat_map(|Page { partitions, .. }| partitions) {
                let key = partition.key.clone();
                let theirs = Register::in_record(partition, coordinator.cluster.agreed_time_micros());
                // Past the end of the shortest page, not every replica has been heard.
                let is_heard = end.as_ref().is_none_or(|end| key <= end.partition);
                if let Some(theirs) = theirs.map_err(|fault| fault.to_string())?.filter(|_| is_heard) {
                    registers.entry(key).or_default().absorb(theirs);
                }
            }
            for (key, register) in registers {
                // A later record of this node's own is whole, and wins.
                let now_micros = coordinator.io.clock.now_micros();
                self.write(&register.record(read.table, key, lost_by_micros + 1, now_micros)).await?;
            }
            if !read.turn_page(end) {
                return Ok(());
            }
        }
    }
}
