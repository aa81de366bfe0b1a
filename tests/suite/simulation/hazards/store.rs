//! The cold store fails, lies, or loses what it had.

use std::time::Duration;

use firn_io::Random;
use firn_tiering::{ColdStore, Faults as StoreFaults, MemoryStore};

use super::Scene;

impl Scene<'_> {
    pub(super) fn trouble_the_store(&mut self) {
        for _ in 0..2 {
            let (mut faults, percent) = (StoreFaults::default(), self.world.pick(&[10, 50, 100]));
            match self.world.random.below(7) {
                0 => faults.is_away = true,
                1 => faults.refuses = true,
                2 => faults.is_unmounted = true,
                3 => faults.delay = Duration::from_millis(self.world.random.below(8_000)),
                4 => faults.error_percent = percent,
                5 => faults.drop_percent = percent,
                _ => faults.garble_percent = percent,
            }
            self.store().set_faults(faults);
            self.world.run_up_to(4_000);
            if self.world.one_in(2) {
                self.plan.faults.strike(self.world);
                // A node that is being filled may need the store, so nothing waits for it yet.
                self.world.members().into_iter().for_each(|node| self.world.start(node));
                self.world.run_up_to(3_000);
            }
        }
        self.store().set_faults(StoreFaults::default());
        self.world.start_all();
    }

    pub(super) fn lose_objects(&mut self) {
        let (metadata, store) = (self.world.metadata().unwrap(), self.store());
        for stripe in metadata.catalog.stripes().filter(|stripe| !stripe.parities.is_empty()) {
            let offloaded = Vec::from_iter(stripe.chunks().filter(|chunk| chunk.offloaded));
            if !offloaded.is_empty() && self.world.one_in(2) {
                let path = ColdStore::path_of(metadata.cluster_id, self.world.pick(&offloaded));
                if self.world.one_in(2) { store.lose(&path) } else { store.rot(&path) }
            }
        }
        self.world.run_up_to(3_000);
        self.maybe_inflict();
        self.scrub();
        let metadata = self.world.metadata().unwrap();
        for chunk in metadata.catalog.stripes().flat_map(|stripe| stripe.chunks()) {
            let is_harmed =
                chunk.offloaded && store.is_harmed(&ColdStore::path_of(metadata.cluster_id, chunk));
            assert!(!is_harmed, "seed {}: scrub left the object of chunk {} lost", self.world.seed, chunk.id);
        }
    }

    fn store(&self) -> MemoryStore {
        self.world.machines[0].cold_store.memory().unwrap().clone()
    }
}
