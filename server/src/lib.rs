//! A node put together: storage, cluster, coordinator, the CQL listener and the admin API.

mod admin;
mod backend;
mod cql;
mod errors;
mod events;
mod node;
mod transfers;

pub use admin::Operations;
pub use node::{Error, Node};
