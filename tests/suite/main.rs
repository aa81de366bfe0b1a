//! End-to-end tests. Most start real `firn` processes and use a real driver; `simulation` runs whole nodes
//! in one process under a seed. `FIRN_CAMPAIGN=1` runs the tests that have a short and a long form in full.

mod atomic;
mod backup;
mod chaos;
mod commands;
mod consistency;
mod damage;
mod driver;
mod durability;
#[cfg(target_os = "linux")]
mod formats;
mod harness;
mod healing;
mod limits;
mod membership;
mod monitoring;
mod protocol;
mod raw_client;
mod safety;
mod scripts;
mod simulation;
#[cfg(target_os = "linux")]
mod soak;
mod tiering;
mod topology;
mod transactions;
mod upgrade;
mod workload;
