//! Translates between the protocol's terms and the coordinator's: consistency levels and errors.

use firn_cluster::{Metadata, ProposeError};
use firn_coordinator::{Error as Failed, Level, Shortfall};
use firn_protocol::{Consistency, Error, ErrorKind, Replicas, WriteType};

/// Cassandra's code for a replica's failure that has no code of its own.
const UNKNOWN_REASON: u16 = 0;

#[derive(Clone, Copy)]
pub enum Operation {
    Read,
    Write(WriteType),
}

/// A serial level gives the quorum that Paxos uses for it.
pub fn level(consistency: Consistency) -> Level {
    match consistency {
        Consistency::One => Level::One,
        Consistency::Two => Level::Two,
        Consistency::Three => Level::Three,
        Consistency::Quorum | Consistency::Serial => Level::Quorum,
        Consistency::All => Level::All,
        Consistency::LocalOne => Level::LocalOne,
        Consistency::LocalQuorum | Consistency::LocalSerial => Level::LocalQuorum,
        Consistency::EachQuorum => Level::EachQuorum,
        Consistency::Any => Level::Any,
        // The protocol has no other level, but the library leaves room for one.
        _ => Level::All,
    }
}

/// As CQL spells it.
fn name(consistency: Consistency) -> String {
    consistency.to_string().replace("Local", "Local_").replace("Each", "Each_").to_uppercase()
}

#[cold]
pub fn of_request(
    error: Failed,
    operation: Operation,
    consistency: Consistency,
    metadata: &Metadata,
) -> Error {
    let message = format!("cannot meet consistency level {}: {error}", name(consistency));
    explained(error, operation, consistency, metadata, message)
}

fn explained(
    error: Failed,
    operation: Operation,
    consistency: Consistency,
    metadata: &Metadata,
    message: String,
) -> Error {
    let replicas = |Shortfall { received, required }| Replicas { consistency, received, required };
    let kind = match error {
        Failed::Unavailable { required, alive } => ErrorKind::Unavailable { consistency, required, alive },
        Failed::Timeout(shortfall) => {
            let replicas = replicas(shortfall);
            match operation {
                Operation::Read => ErrorKind::ReadTimeout { replicas, data_present: shortfall.received > 0 },
                Operation::Write(write_type) => {
                    ErrorKind::WriteTimeout { replicas, write_type, contentions: 0 }
                }
            }
        }
        Failed::Failure { shortfall, failures } => {
            let nodes = failures.iter().filter_map(|(node, _)| metadata.node(*node));
            let failures = nodes.map(|node| (node.addresses.internode.ip(), UNKNOWN_REASON)).collect();
            let replicas = replicas(shortfall);
            match operation {
                Operation::Read => {
                    ErrorKind::ReadFailure { replicas, failures, data_present: shortfall.received > 0 }
                }
                Operation::Write(write_type) => ErrorKind::WriteFailure { replicas, failures, write_type },
            }
        }
        // Drivers take this error to another node, whose clock may be right.
        Failed::Overloaded | Failed::ClockSkew => ErrorKind::Overloaded,
        Failed::OutcomeUnknown(shortfall) => ErrorKind::CasWriteUnknown { replicas: replicas(shortfall) },
        Failed::TableDropped | Failed::NotOnePartition => return Error::invalid(error.to_string()),
    };
    Error::new(kind, message)
}

/// Of all levels, QUORUM is the nearest to what an atomic table asks for, whatever the request says.
#[cold]
pub fn of_atomic(error: Failed, operation: Operation, metadata: &Metadata) -> Error {
    let message = format!("an atomic table must reach all its replicas but 'failures': {error}");
    explained(error, operation, Consistency::Quorum, metadata, message)
}

pub fn of_proposal(error: ProposeError) -> Error {
    let message = format!("cannot change the schema or the roles: {error}");
    match error {
        ProposeError::Refused(_) => Error::invalid(message),
        ProposeError::NoQuorum { voters, up } => {
            let (required, alive) = (voters as u32 / 2 + 1, up as u32);
            Error::new(ErrorKind::Unavailable { consistency: Consistency::Quorum, required, alive }, message)
        }
        ProposeError::Timeout => Error::server(message),
    }
}
