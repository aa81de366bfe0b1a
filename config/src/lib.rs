//! A node's settings, and how they are read from a file, the environment and the command line.
//!
//! A setting that Cassandra also has keeps its `cassandra.yaml` name and units. Start at [`Settings`] for
//! what can be set, and at [`Sources`] for where it comes from.

mod cassandra;
mod error;
mod file;
mod keys;
mod security;
mod settings;
mod show;
mod sources;
mod value;

pub use error::Error;
pub use security::{Encryption, Secret};
pub use settings::{CommitlogSync, LogFormat, ParityUpdates, Settings};
pub use sources::{Loaded, Sources};
pub use value::store_url;
