//! Reads and writes at a consistency level.
//!
//! Any node coordinates any request. It routes by its own metadata snapshot, and each message names the
//! versions that it was routed under. A replica that is behind catches up first. One that is ahead refuses,
//! and the coordinator catches up and routes again.
//!
//! A replica that misses a write is not repaired yet: there are no hints, and no read repair.

mod candidates;
mod coordinator;
mod error;
mod level;
mod read;
mod replica;
mod round;
mod scan;
mod verbs;
mod write;

pub use coordinator::{Coordinator, Indexers};
pub use error::{Error, Result, Shortfall};
pub use level::Level;
