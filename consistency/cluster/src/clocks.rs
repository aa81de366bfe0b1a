//! What time it is, by the clocks of the members together.
//!
//! Nodes tell each other what their machines' clocks read. A reading is carried forward by this node's
//! monotonic time, so it stays true whatever this node's own clock does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use firn_io::Clock;
use firn_model::NodeId;
use parking_lot::Mutex;
use tokio::time::Instant;

/// A reading that has not been renewed for this long no longer counts.
const READING_LIFETIME: Duration = Duration::from_secs(60);

struct Reading {
    micros: i64,
    at: Instant,
}

/// As a [`Clock`] it gives the machine's time, unless that has strayed from the time that a majority
/// last agreed on. It then goes on from the majority's.
pub struct Clocks {
    machine: Arc<dyn Clock>,
    max_skew_micros: u64,
    readings: Mutex<BTreeMap<NodeId, Reading>>,
    origin: Instant,
    /// What the time is believed to have been at `origin`.
    origin_micros: AtomicI64,
    /// Other nodes' clocks have borne out `origin_micros`.
    is_confirmed: AtomicBool,
}

impl Clock for Clocks {
    fn now_micros(&self) -> i64 {
        let machine = self.machine.now_micros();
        if !self.is_confirmed.load(Ordering::Acquire) {
            return machine;
        }
        let believed = self.origin_micros.load(Ordering::Relaxed).saturating_add(micros_since(self.origin));
        if self.are_close(machine, believed) { machine } else { believed }
    }
}

impl Clocks {
    pub fn new(machine: Arc<dyn Clock>, max_skew: Duration) -> Self {
        Self {
            machine,
            max_skew_micros: max_skew.as_micros() as u64,
            readings: Mutex::default(),
            origin: Instant::now(),
            origin_micros: AtomicI64::new(0),
            is_confirmed: AtomicBool::new(false),
        }
    }

    /// The machine's own time, which is what other nodes are told.
    pub fn machine_micros(&self) -> i64 {
        self.machine.now_micros()
    }

    /// A number that changes only when the machine's clock jumps or drifts.
    pub fn machine_offset_micros(&self) -> i64 {
        self.machine_micros().saturating_sub(micros_since(self.origin))
    }

    pub fn note(&self, node: NodeId, micros: i64) {
        self.readings.lock().insert(node, Reading { micros, at: Instant::now() });
    }

    pub fn forget(&self, node: NodeId) {
        self.readings.lock().remove(&node);
    }

    /// What a peer's machine reads now.
    pub fn reading_of(&self, node: NodeId) -> Option<i64> {
        let readings = self.readings.lock();
        let reading = readings.get(&node).filter(|reading| reading.at.elapsed() < READING_LIFETIME)?;
        Some(reading.micros.saturating_add(micros_since(reading.at)))
    }

    /// The latest time that a majority of this node and its `peers` has reached.
    pub fn agreed_micros(&self, peers: &[NodeId]) -> Option<i64> {
        self.latest_first(peers).get(majority_with(peers) - 1).copied()
    }

    /// Whether a majority bears this node's time out, or else no clock in reach contradicts it.
    pub fn is_believable(&self, peers: &[NodeId]) -> bool {
        let now = self.now_micros();
        let mut heard = peers.iter().filter_map(|node| self.reading_of(*node));
        self.consensus(peers).is_some_and(|time| self.are_close(time, now))
            || heard.all(|time| self.are_close(time, now))
    }

    /// Decides anew what time to believe. Call it after each new reading, and every second.
    pub fn steer(&self, peers: &[NodeId]) {
        let (machine, heard) = (self.machine_micros(), self.latest_first(peers));
        let is_unopposed = heard.iter().all(|time| self.are_close(*time, machine));
        let believed = match self.consensus(peers) {
            _ if peers.is_empty() => return self.is_confirmed.store(false, Ordering::Release),
            Some(time) if !self.are_close(time, machine) => time,
            Some(_) => machine,
            None if is_unopposed && heard.len() > 1 => machine,
            // Nobody can confirm a jump of the machine's clock, so the time goes on from before it.
            None => return,
        };
        self.origin_micros.store(believed.saturating_sub(micros_since(self.origin)), Ordering::Relaxed);
        self.is_confirmed.store(true, Ordering::Release);
    }

    /// A time to which the clocks of a majority are close. The machine's own is preferred.
    fn consensus(&self, peers: &[NodeId]) -> Option<i64> {
        let heard = self.latest_first(peers);
        let is_borne_out = |time: &i64| {
            heard.iter().filter(|other| self.are_close(**other, *time)).count() >= majority_with(peers)
        };
        [self.machine_micros(), heard[heard.len() / 2]].into_iter().find(is_borne_out)
    }

    /// The readings of this machine, and of those peers that have one.
    fn latest_first(&self, peers: &[NodeId]) -> Vec<i64> {
        let heard = peers.iter().filter_map(|node| self.reading_of(*node));
        let mut times: Vec<_> = heard.chain([self.machine_micros()]).collect();
        times.sort_by_key(|time| std::cmp::Reverse(*time));
        times
    }

    pub fn are_close(&self, left_micros: i64, right_micros: i64) -> bool {
        left_micros.abs_diff(right_micros) <= self.max_skew_micros
    }
}

/// How many are a majority of this node and its peers.
fn majority_with(peers: &[NodeId]) -> usize {
    let members = peers.len() + 1;
    members / 2 + 1
}

fn micros_since(instant: Instant) -> i64 {
    instant.elapsed().as_micros() as i64
}

#[cfg(test)]
mod tests {
    use firn_io::SimulatedClock;

    use super::*;

    const NOW: i64 = SimulatedClock::DEFAULT_START_MICROS;
    const YEAR: i64 = 365 * 86_400 * 1_000_000;
    const PEERS: [NodeId; 2] = [NodeId(2), NodeId(3)];

    fn in_step() -> (Arc<SimulatedClock>, Clocks) {
        let machine = Arc::new(SimulatedClock::starting_at(NOW));
        let clocks = Clocks::new(machine.clone(), Duration::from_secs(60));
        PEERS.iter().for_each(|node| clocks.note(*node, NOW));
        clocks.steer(&PEERS);
        (machine, clocks)
    }

    #[tokio::test(start_paused = true)]
    async fn one_clock_that_jumps_moves_nothing_even_before_the_next_look() {
        let (machine, clocks) = in_step();
        for jump in [YEAR, -2 * YEAR, YEAR] {
            machine.jump(jump);
            assert_eq!((clocks.now_micros(), clocks.agreed_micros(&PEERS)), (NOW, Some(NOW)));
            clocks.steer(&PEERS);
            assert_eq!(clocks.now_micros(), NOW);
            assert!(clocks.is_believable(&PEERS));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_jump_counts_once_a_majority_has_made_it() {
        let (machine, clocks) = in_step();
        machine.jump(YEAR);
        clocks.note(PEERS[0], NOW + YEAR);
        clocks.steer(&PEERS);
        assert_eq!((clocks.now_micros(), clocks.agreed_micros(&PEERS)), (NOW + YEAR, Some(NOW + YEAR)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_that_is_cut_off_agrees_on_no_time_and_distrusts_a_jump() {
        let (machine, clocks) = in_step();
        tokio::time::sleep(READING_LIFETIME).await;
        machine.jump(YEAR);
        clocks.steer(&PEERS);
        assert_eq!((clocks.now_micros(), clocks.agreed_micros(&PEERS)), (NOW + 60_000_000, None));
    }

    #[tokio::test(start_paused = true)]
    async fn of_two_clocks_that_differ_neither_is_believed_and_the_earlier_counts() {
        let clocks = Clocks::new(Arc::new(SimulatedClock::starting_at(NOW + YEAR)), Duration::from_secs(60));
        clocks.note(PEERS[0], NOW);
        clocks.steer(&PEERS);
        assert!(!clocks.is_believable(&PEERS));
        assert_eq!(clocks.agreed_micros(&PEERS), Some(NOW));
    }
}
