//! The meaning of CQL: schema, system tables, statement checks and plans. It has no sockets.
//!
//! A [`Processor`] checks a statement against the schema once, which gives a plan. Running the plan
//! with a request's values turns it into reads and mutations for the [`Backend`], and pages into rows.
//!
//! | Module | Job |
//! | --- | --- |
//! | `processor`, `plan`, `prepared` | the entry points, plans, and the cache of them |
//! | `schema`, `ddl`, `access` | what exists, who may use it, and the statements that change both |
//! | `define`, `restore` | offering such changes to the backend |
//! | `expression`, `function` | terms and selectors: their types and their values |
//! | `restriction` | `WHERE` to partitions, slices and filters |
//! | `select`, `write` | reads; writes, batches and conditions |
//! | `layout`, `row`, `index` | how a CQL row is stored, read back and indexed |
//! | `system`, `describe` | the system tables and `DESCRIBE` |

mod access;
mod backend;
mod clock;
mod ddl;
mod define;
mod describe;
mod expression;
mod function;
mod index;
mod layout;
mod limits;
mod plan;
mod prepared;
mod processor;
mod restore;
mod restriction;
mod row;
pub mod schema;
mod select;
mod system;
mod write;

pub use access::{Credential, Roles};
pub use backend::{Backend, NodeInfo, RolesChange, Topology};
pub use index::indexers;
pub use limits::Limits;
pub use processor::Processor;
pub use restore::RestoredTable;
pub use schema::{Schema, schema_changes};
pub use system::{CQL_VERSION, TRACES_KEYSPACE, ViewRow};

type Result<T> = std::result::Result<T, firn_protocol::Error>;

/// A row of a system table: each column that is not null, by name, with its value.
type SystemRow = Vec<(&'static str, bytes::Bytes)>;

/// An `Invalid` error with a formatted message.
macro_rules! invalid {
    ($($message:tt)*) => { firn_protocol::Error::invalid(format!($($message)*)) };
}

/// Returns an `Invalid` error unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)*) => {
        if !$condition {
            return Err($crate::invalid!($($message)*));
        }
    };
}

use {invalid, require};
