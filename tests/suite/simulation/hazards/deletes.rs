//! Rows are deleted while a replica that has them does not hear of it, for longer than `gc_grace_seconds`.

use scylla::statement::Consistency::One;

use super::Scene;
use crate::simulation::changes::{until_at_rest, until_stripes_have_parities};

impl Scene<'_> {
    pub(super) fn keep_a_node_away(&mut self) {
        let (victim, is_cut_off) = (self.any_node(), self.world.one_in(3));
        if is_cut_off {
            self.world.isolate(victim);
        } else {
            self.plan.faults.crash(self.world, victim);
        }
        let others = Vec::from_iter(self.world.staying().into_iter().filter(|node| *node != victim));
        self.archive.delete_some(self.world, self.world.pick(&others));
        self.purge_on_all_but(Some(victim));
        if is_cut_off {
            self.world.break_connections(victim);
            self.world.reconnect(victim);
        }
        self.world.start(victim);
        self.maybe_inflict();
    }

    pub(super) fn dip_the_factor(&mut self) {
        self.world.query(self.any_node(), One, &self.plan.alter_factor(1));
        self.maybe_inflict();
        self.world.run_until("all know the new factor", |world| {
            let epoch = world.metadata().unwrap().epoch;
            world.staying().iter().all(|node| world.cluster(*node).unwrap().metadata().epoch == epoch)
        });
        until_at_rest(self.world);
        self.delete_some();
        self.purge_on_all_but(None);
        self.world.query(self.any_node(), One, &self.plan.alter_factor(3));
        self.maybe_inflict();
        // The next hazard may lose a chunk, so the stripes must have their parities back.
        until_at_rest(self.world);
        until_stripes_have_parities(self.world);
    }
}
