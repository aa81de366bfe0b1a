//! A node's settings, and how they are read from a file, the environment and the command line.
//!
//! A setting that Cassandra also has keeps its `cassandra.yaml` name and units. Start at [`Settings`] for
//! what can be set, and at [`Sources`] for where it comes from.

mod cassandra;
mod error;
mod file;
mod keys;
mod settings;
mod sources;
mod value;

pub use error::Error;
pub use settings::{CommitlogSync, ParityUpdates, Settings};
pub use sources::{Loaded, Sources};
