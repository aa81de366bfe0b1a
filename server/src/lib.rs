//! A node put together: storage, cluster, coordinator, the CQL listener and the admin API.

mod admin;
mod backend;
mod backup;
mod certificates;
mod cql;
mod errors;
mod events;
mod monitor;
mod node;
mod transfers;
mod views;

pub use admin::Operations;
pub use backup::format as snapshot_format;
pub use node::{Error, Node};
