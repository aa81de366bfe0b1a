//! Making up for the lost blocks of private tables.
//!
//! A logged batch is on other nodes too, and they finish it. A Paxos register is replaced by the highest promise and
//! proposal of all other replicas, as on a node that has lost everything.

use std::collections::BTreeMap;
use std::time::Duration;

use firn_lsm::{Damage, PrivateTables, Table};
use firn_model::{Key, PartitionKey, Read, Scope, TableKey};
use futures::future::BoxFuture;

use crate::paxos::Register;
use crate::route::Route;
use crate::{Coordinator, Level, private};

impl PrivateTables for Coordinator {
    fn behind(&self, table: TableKey) -> Vec<TableKey> {
        vec![private::paxos_state(table), private::batch_log()]
    }

    fn refill<'a>(&'a self, table: &'a Table, damage: &'a Damage) -> BoxFuture<'a, Result<(), String>> {
        Box::pin(async move {
            if table.key() == private::batch_log() {
                Ok(())
            } else {
                self.refill_paxos_state(table, damage).await
            }
        })
    }
}

impl Coordinator {
    async fn refill_paxos_state(&self, state: &Table, damage: &Damage) -> Result<(), String> {
        // A round that is still open may count on a promise that only this node has made so far.
        let round = self.settings.cas_contention_timeout + self.settings.write_request_timeout;
        let age_micros = self.io.clock.now_micros().saturating_sub(damage.stored_by_micros());
        tokio::time::sleep(round.saturating_sub(Duration::from_micros(age_micros.max(0) as u64))).await;

        let metadata = self.cluster.metadata();
        let mut tables = metadata.tables().map(|(_, table)| table.key);
        let table =
            tables.find(|table| private::paxos_state(*table) == state.key()).ok_or("its table is gone")?;
        for (scan, last) in damage.scans(state) {
            let Scope::Tokens(tokens) = scan.scope else { continue };
            for (_, tokens) in metadata.ring.split(tokens) {
                let route = self
                    .route_unchecked(&metadata, table, tokens.end, Level::All)
                    .map_err(|error| error.to_string())?;
                let read = Read { scope: Scope::Tokens(tokens), ..scan.clone() };
                for (key, register) in self.registers_of_others(&route, read, &last).await? {
                    // A later record of this node's own is whole, and wins.
                    let record = register.record(
                        state.key(),
                        key,
                        damage.stored_by_micros() + 1,
                        self.io.clock.now_micros(),
                    );
                    self.replica.engine.write_lazily(&record).await.map_err(|error| error.to_string())?;
                }
            }
        }
        Ok(())
    }

    async fn registers_of_others(
        &self,
        route: &Route<'_>,
        read: Read,
        last: &Key,
    ) -> Result<BTreeMap<PartitionKey, Register>, String> {
        let mut registers = BTreeMap::<_, Register>::new();
        for &node in route.placement.replicas().iter().filter(|node| **node != self.cluster.id()) {
            let mut read = read.clone();
            loop {
                let page = self.fetch_page(route, node, &read).await?;
                for partition in page.partitions {
                    let key = partition.key.clone();
                    let theirs = Register::in_record(partition, self.io.clock.now_micros());
                    if let Some(theirs) = theirs.map_err(|fault| fault.to_string())? {
                        registers.entry(key).or_default().absorb(theirs);
                    }
                }
                if !read.turn_page(page.resume_after.filter(|end| end < last)) {
                    break;
                }
            }
        }
        Ok(registers)
    }
}
