//! The errors that a client can get, by Cassandra's codes.

use std::net::IpAddr;

use bytes::Bytes;

use crate::Consistency;

/// An `ERROR` message. It is one pointer wide, so that results on the hot path stay small.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{}", .0.1)]
pub struct Error(Box<(ErrorKind, String)>);

#[derive(Clone, Debug, PartialEq)]
pub enum ErrorKind {
    /// A fault in the server.
    Server,
    /// The client broke the protocol.
    Protocol,
    BadCredentials,
    /// Too few replicas are up, so the request was not tried.
    Unavailable {
        consistency: Consistency,
        required: u32,
        alive: u32,
    },
    Overloaded,
    Bootstrapping,
    Truncate,
    /// `contentions` is sent only with [`WriteType::Cas`].
    WriteTimeout {
        replicas: Replicas,
        write_type: WriteType,
        contentions: u16,
    },
    ReadTimeout {
        replicas: Replicas,
        data_present: bool,
    },
    /// `failures` has each replica that failed, with Cassandra's code for the reason (0 if unknown).
    ReadFailure {
        replicas: Replicas,
        failures: Vec<(IpAddr, u16)>,
        data_present: bool,
    },
    FunctionFailure {
        keyspace: String,
        function: String,
        argument_types: Vec<String>,
    },
    WriteFailure {
        replicas: Replicas,
        failures: Vec<(IpAddr, u16)>,
        write_type: WriteType,
    },
    /// A conditional write may or may not have been applied.
    CasWriteUnknown {
        replicas: Replicas,
    },
    Syntax,
    Unauthorized,
    Invalid,
    Config,
    /// `table` is empty for a keyspace.
    AlreadyExists {
        keyspace: String,
        table: String,
    },
    /// The client should prepare the statement again.
    Unprepared {
        id: Bytes,
    },
}

/// How many replicas answered, of those that the consistency level requires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Replicas {
    pub consistency: Consistency,
    pub received: u32,
    pub required: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteType {
    Simple,
    Batch,
    UnloggedBatch,
    Counter,
    BatchLog,
    Cas,
}

impl Error {
    #[cold]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new((kind, message.into())))
    }

    pub fn server(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Server, message)
    }

    pub fn protocol(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Protocol, message)
    }

    pub fn syntax(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Syntax, message)
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub fn config(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Config, message)
    }

    pub fn unauthorized(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unauthorized, message)
    }

    pub fn kind(&self) -> &ErrorKind {
        &self.0.0
    }

    pub fn message(&self) -> &str {
        &self.0.1
    }
}

impl From<firn_types::ValueError> for Error {
    fn from(error: firn_types::ValueError) -> Self {
        Self::invalid(error.0)
    }
}

impl ErrorKind {
    /// The code on the wire, in version 5.
    pub fn code(&self) -> i32 {
        match self {
            Self::Server => 0x0000,
            Self::Protocol => 0x000A,
            Self::BadCredentials => 0x0100,
            Self::Unavailable { .. } => 0x1000,
            Self::Overloaded => 0x1001,
            Self::Bootstrapping => 0x1002,
            Self::Truncate => 0x1003,
            Self::WriteTimeout { .. } => 0x1100,
            Self::ReadTimeout { .. } => 0x1200,
            Self::ReadFailure { .. } => 0x1300,
            Self::FunctionFailure { .. } => 0x1400,
            Self::WriteFailure { .. } => 0x1500,
            Self::CasWriteUnknown { .. } => 0x1700,
            Self::Syntax => 0x2000,
            Self::Unauthorized => 0x2100,
            Self::Invalid => 0x2200,
            Self::Config => 0x2300,
            Self::AlreadyExists { .. } => 0x2400,
            Self::Unprepared { .. } => 0x2500,
        }
    }
}
