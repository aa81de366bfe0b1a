//! Whole nodes in one process, with simulated time, network and disks. A seed decides everything.
//!
//! `FIRN_SIMULATION_SEEDS=0..500 cargo test -p firn-tests simulation` tries more seeds, or replays one.

mod client;
mod faults;
mod healing;
mod joins;
mod metadata;
mod network;
mod registers;
mod rows;
mod tallies;
mod traffic;
mod world;

use std::ops::Range;

fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("FIRN_SIMULATION_SEEDS") else { return usual };
    let range = text.split_once("..").and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
    range.expect("FIRN_SIMULATION_SEEDS should be a range such as 0..500")
}
