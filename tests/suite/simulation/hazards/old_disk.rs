//! A node is started from an older copy of its disk. It must refuse, unless the operator accepts the rollback.

use std::time::Duration;

use firn_io::SimulatedDisk;

use super::Scene;
use crate::simulation::changes::until_whole;

/// A node marks its directory every 15 s, and tells its peers every 15 s.
const UNTIL_A_MARK_IS_SEEN: Duration = Duration::from_secs(33);

impl Scene<'_> {
    pub(super) fn start_an_old_disk(&mut self) {
        until_whole(self.world);
        let victim = self.any_node();
        let copy = self.world.machines[victim].disk.borrow().copy();
        // The copy is known to be old once a peer has seen a later mark, or a later start.
        if self.world.one_in(8) {
            self.world.run_for(UNTIL_A_MARK_IS_SEEN);
        } else {
            self.plan.faults.crash(self.world, victim);
            until_whole(self.world);
            self.world.run_for(Duration::from_secs(1));
        }
        self.delete_some();
        self.maybe_inflict();
        until_whole(self.world);

        // An accepted rollback may bring back rows whose tombstones have been purged.
        if self.plan.short_grace.is_none() && !self.world.one_in(3) {
            return self.accept_rollback(victim, copy);
        }
        self.see_it_refused(victim, &copy);
        // The refusal names two more ways on: the current disk, or an empty one.
        if self.world.one_in(2) {
            self.world.wipe(victim);
        }
        self.world.start(victim);
    }

    /// Leaves the node stopped, with its current disk.
    fn see_it_refused(&mut self, victim: usize, copy: &SimulatedDisk) {
        self.world.kill(victim);
        self.world.machines[victim].other_disk.replace(Some(copy.clone()));
        self.world.start(victim);
        self.world.run_until("the old disk is refused", |world| {
            assert!(world.cluster(victim).is_none(), "seed {}: node {victim} serves an old disk", world.seed);
            world.failure(victim).is_some()
        });
        let reason = self.world.failure(victim).unwrap();
        assert!(reason.contains("is an older copy"), "seed {}: {reason}", self.world.seed);
        self.world.kill(victim);
        self.world.machines[victim].other_disk.replace(None);
    }

    /// The node forgets writes that it acknowledged, so quorums promise nothing until it is repaired. The clients
    /// therefore rest meanwhile, and afterward every guarantee must hold again.
    fn accept_rollback(&mut self, victim: usize, copy: SimulatedDisk) {
        self.clients.rest(self.world);
        self.command(victim, async |node| node.repair(Default::default()).await);
        self.see_it_refused(victim, &copy);

        let machine = self.world.machines[victim].clone();
        machine.roll_back_to(copy);
        machine.settings.borrow_mut().accept_rollback = true;
        until_whole(self.world);
        machine.settings.borrow_mut().accept_rollback = false;
        self.command(victim, async |node| node.repair(Default::default()).await);
        self.scrub();
        machine.forgotten_files.take();
        self.clients.resume(self.world);
    }
}
