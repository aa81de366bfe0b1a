//! The requests that coordinators send to replicas.

use firn_cluster::Verb;

pub const WRITE: Verb = Verb(32);
pub const READ: Verb = Verb(33);
/// A write that is fsynced before it is answered.
pub const WRITE_DURABLY: Verb = Verb(34);
pub const READ_DIGEST: Verb = Verb(35);
pub const RELAY_WRITE: Verb = Verb(36);
pub const AWAIT_RELAYED: Verb = Verb(37);
pub const PAXOS: Verb = Verb(38);
pub const LEAD_COUNTERS: Verb = Verb(39);
pub const LOG_BATCH: Verb = Verb(40);
pub const FORGET_BATCH: Verb = Verb(41);
pub const DELIVER_HINTS: Verb = Verb(42);
pub const HASH_RANGE: Verb = Verb(43);
pub const REPAIR_RANGE: Verb = Verb(44);
pub const REPORT: Verb = Verb(45);
/// Names a node that missed a write for which there is no hint.
pub const SUSPECT: Verb = Verb(46);
pub const EXPORT: Verb = Verb(47);
pub const READ_EXPORT: Verb = Verb(48);
pub const END_EXPORT: Verb = Verb(49);
/// A page of a scan, on the bulk lane.
pub const READ_BULK: Verb = Verb(50);
/// Gives a fingerprint, or zeros, and then a page.
pub const READ_FINGERPRINTED: Verb = Verb(51);
pub const READ_FINGERPRINT: Verb = Verb(52);

/// A step of the proof that every replica has a table's tombstones.
pub const PROVE: Verb = Verb(53);
/// Gives the repairs that a replica has recorded of some tokens.
pub const RECORDED_REPAIRS: Verb = Verb(54);
/// Gives the tokens that a node has lost for good, and may give them up.
pub const LOSSES: Verb = Verb(55);
