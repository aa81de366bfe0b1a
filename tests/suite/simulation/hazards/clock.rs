//! One machine's clock is a year off. The others must outvote it.

use super::Scene;

const YEAR_MICROS: i64 = 365 * 86_400 * 1_000_000;

impl Scene<'_> {
    pub(super) fn jump_a_clock(&mut self) {
        // Only one clock at a time is that far off.
        (0..self.world.nodes()).for_each(|node| self.set_year(node, 0));
        let leader = self.world.leader().filter(|_| self.world.one_in(2));
        let victim = leader.unwrap_or_else(|| self.any_node());
        self.set_year(victim, self.world.pick(&[1, 1, -1]));
        self.world.run_up_to(5_000);
        if self.world.one_in(2) && self.world.staying().contains(&victim) {
            self.command(victim, async |node| node.compact(Default::default()).await);
        }
        self.maybe_inflict();
        if !self.world.one_in(3) {
            self.set_year(victim, 0);
        }
    }

    /// Puts a clock this many years ahead, and leaves it the smaller skew that it has.
    fn set_year(&mut self, node: usize, years: i64) {
        let skew = self.world.machines[node].skew_micros.get();
        let present = (skew + YEAR_MICROS / 2).div_euclid(YEAR_MICROS);
        self.world.shift_clock(node, (years - present) * YEAR_MICROS);
    }
}
