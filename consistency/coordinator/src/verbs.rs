//! The requests that coordinators send to replicas.

use firn_cluster::Verb;

pub const WRITE: Verb = Verb(32);
pub const READ: Verb = Verb(33);
