//! Whole nodes in one process, with simulated time, network and disks. A seed decides everything.
//!
//! `FIRN_SIMULATION_SEEDS=0..2000 cargo test --profile simulation -p firn-tests every_guarantee` tries more seeds, or
//! replays one. `FIRN_SIMULATION_LOG=info` shows the nodes' logs.

mod archive;
mod atomic;
mod campaign;
mod changes;
mod client;
mod clients;
mod crashes;
mod faults;
mod hazards;
mod healing;
mod invariants;
mod machine;
mod metadata;
mod network;
mod operator;
mod plan;
mod planted;
mod regressions;
mod safety;
mod topology;
mod traffic;
mod world;

use std::ops::Range;
use std::panic::{RefUnwindSafe, catch_unwind};

use parking_lot::Mutex;

/// Runs each seed, on every core, and fails if any does.
fn for_each_seed(usual: Range<u64>, run: impl Fn(u64) + Sync + RefUnwindSafe) {
    let given = std::env::var("FIRN_SIMULATION_SEEDS").ok().map(|text| {
        let range =
            text.split_once("..").and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
        range.expect("FIRN_SIMULATION_SEEDS should be a range such as 0..500")
    });
    if let Ok(filter) = std::env::var("FIRN_SIMULATION_LOG") {
        let _ =
            tracing_subscriber::fmt().with_env_filter(filter).without_time().with_test_writer().try_init();
    }
    let all = given.unwrap_or(usual);
    let (seeds, failed) = (Mutex::new(all.clone()), Mutex::new(Vec::new()));
    let work = || {
        for seed in std::iter::from_fn(|| seeds.lock().next()) {
            let outcome = catch_unwind(|| run(seed));
            failed.lock().extend(outcome.err().map(|_| seed));
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));
    assert_eq!(failed.into_inner(), [0; 0], "these seeds failed");
    println!("the seeds {all:?} are clean");
}
