//! Reads and writes at a consistency level, and the work that brings replicas back together.
//!
//! Any node coordinates any request. It routes by its own metadata snapshot, and each message names the
//! versions that it was routed under. A replica that is behind catches up first. One that is ahead refuses,
//! and the coordinator catches up and routes again.
//!
//! | Module | Job |
//! | --- | --- |
//! | `route`, `level`, `round` | routing, and counting answers |
//! | `replica` | the other side: this node's storage, as coordinators use it |
//! | `read`, `write` | plain reads and writes |
//! | `batch`, `counter`, `paxos` | logged batches, counters, conditional writes |
//! | `hints`, `read::repair`, `repair` | three ways, from quick to thorough, in which a replica gets what it missed |
//! | `stream` | how a node fetches a range that it takes over, or has lost |
//! | `refill` | how a replica makes up for damaged files |
//! | `time` | the time that deletions and ballots go by |

mod batch;
mod coordinator;
mod counter;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod hints;
mod level;
mod locks;
mod message;
mod paxos;
mod private;
mod read;
mod refill;
mod repair;
mod replica;
mod report;
mod round;
mod route;
mod stream;
mod time;
mod verbs;
mod write;

pub use coordinator::{Coordinator, Indexers};
pub use error::{Error, Result, Shortfall, Stage, StagedError};
pub use level::Level;
pub use report::{Counters, Report};
pub use stream::Purpose;

/// The parts from which atomic tables build their protocol.
pub mod parts {
    pub use crate::level::Quota;
    pub use crate::message::{Fault, Versions};
    pub use crate::read::{Patience, RangeReader};
    pub use crate::repair::{AtomicMender, Rebuilt};
    pub use crate::replica::Replica;
    pub use crate::round::{Round, Setback};
    pub use crate::route::{Nodes, Route};
    pub use crate::verbs::WRITE_DURABLY;
}
