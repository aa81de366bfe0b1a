//! The requests that this crate itself sends.

use crate::Verb;

pub const HELLO: Verb = Verb(0);
pub const PING: Verb = Verb(1);
pub const GREET: Verb = Verb(2);
pub const SWIM: Verb = Verb(3);
pub const RAFT_APPEND: Verb = Verb(4);
pub const RAFT_VOTE: Verb = Verb(5);
pub const RAFT_SNAPSHOT: Verb = Verb(6);
pub const PROPOSE: Verb = Verb(7);
pub const FETCH_METADATA: Verb = Verb(8);
pub const CATCH_UP: Verb = Verb(9);
pub const JOIN: Verb = Verb(10);
pub const ADMIT: Verb = Verb(11);
pub const PROBE_DATA: Verb = Verb(12);
pub const FORWARD_PROPOSAL: Verb = Verb(13);
pub const VITALS: Verb = Verb(14);
pub const REJOIN: Verb = Verb(15);
