//! Encodes the body of each response, in the form that the client's version knows.

use std::io::Cursor;
use std::net::IpAddr;

use bytes::BufMut;
use cassandra_protocol::frame::message_result::ColType;
use cassandra_protocol::frame::{Opcode, Serialize};
use firn_types::CqlType;

use super::{Metadata, ReplyTo};
use crate::{Columns, Error, ErrorKind, Prepared, QueryResult, Replicas, Response, Rows, Version, WriteType};

const GLOBAL_TABLE: i32 = 0x01;
const HAS_MORE_PAGES: i32 = 0x02;
const NO_METADATA: i32 = 0x04;
const METADATA_CHANGED: i32 = 0x08;

pub(super) fn encode(to: &ReplyTo, response: &Response, output: &mut Vec<u8>) -> Opcode {
    let mut writer = Writer { output, version: to.version };
    match response {
        Response::Result(outcome) => {
            writer.result(&outcome.result, to.metadata);
            Opcode::Result
        }
        Response::Error(error) => {
            writer.error(error);
            Opcode::Error
        }
        Response::Ready => Opcode::Ready,
        Response::Authenticate(class) => {
            put_string(writer.output, class);
            Opcode::Authenticate
        }
        Response::AuthSuccess => {
            writer.output.put_i32(-1);
            Opcode::AuthSuccess
        }
        Response::Supported(options) => {
            writer.output.put_u16(options.len() as u16);
            for (name, values) in options {
                put_string(writer.output, name);
                put_strings(writer.output, values);
            }
            Opcode::Supported
        }
        Response::Event(event) => {
            writer.serialize(event);
            Opcode::Event
        }
    }
}

/// A text that is too long for its length field is cut. Only messages that quote a client's input can be.
pub(super) fn put_string(output: &mut Vec<u8>, text: &str) {
    put_short_bytes(output, &text.as_bytes()[..text.floor_char_boundary(u16::MAX.into())]);
}

pub(super) fn put_strings(output: &mut Vec<u8>, texts: &[impl AsRef<str>]) {
    let texts = &texts[..texts.len().min(u16::MAX.into())];
    output.put_u16(texts.len() as u16);
    texts.iter().for_each(|text| put_string(output, text.as_ref()));
}

fn put_short_bytes(output: &mut Vec<u8>, bytes: &[u8]) {
    output.put_u16(bytes.len() as u16);
    output.put_slice(bytes);
}

/// The flag that says that all the columns are of one table, which is then named once.
fn global_table(columns: &Columns) -> i32 {
    let mut tables = columns.specs().iter().map(|spec| (&spec.keyspace, &spec.table));
    if tables.next().is_some_and(|first| tables.all(|other| other == first)) { GLOBAL_TABLE } else { 0 }
}

struct Writer<'a> {
    output: &'a mut Vec<u8>,
    version: Version,
}

impl Writer<'_> {
    fn serialize(&mut self, value: &impl Serialize) {
        let end = self.output.len() as u64;
        let mut cursor = Cursor::new(&mut *self.output);
        cursor.set_position(end);
        value.serialize(&mut cursor, self.version);
    }

    fn result(&mut self, result: &QueryResult, metadata: Metadata) {
        match result {
            QueryResult::Void => self.output.put_i32(1),
            QueryResult::Rows(rows) => {
                self.output.put_i32(2);
                self.rows(rows, metadata);
            }
            QueryResult::SetKeyspace(keyspace) => {
                self.output.put_i32(3);
                put_string(self.output, keyspace);
            }
            QueryResult::Prepared(prepared) => {
                self.output.put_i32(4);
                self.prepared(prepared);
            }
            QueryResult::SchemaChange(change) => {
                self.output.put_i32(5);
                self.serialize(change);
            }
        }
    }

    fn rows(&mut self, rows: &Rows, metadata: Metadata) {
        self.result_metadata(&rows.columns, rows.paging_state.as_deref(), metadata);
        self.output.put_u32(rows.len() as u32);
        self.output.extend_from_slice(rows.encoded());
    }

    fn result_metadata(&mut self, columns: &Columns, paging_state: Option<&[u8]>, metadata: Metadata) {
        let flags = match metadata {
            Metadata::Skip => NO_METADATA,
            Metadata::Send => global_table(columns),
            Metadata::Changed => global_table(columns) | METADATA_CHANGED,
        };
        self.output.put_i32(if paging_state.is_some() { flags | HAS_MORE_PAGES } else { flags });
        self.output.put_u32(columns.specs().len() as u32);
        if let Some(state) = paging_state {
            self.output.put_u32(state.len() as u32);
            self.output.put_slice(state);
        }
        if metadata == Metadata::Changed {
            put_short_bytes(self.output, columns.id());
        }
        if metadata != Metadata::Skip {
            self.columns(columns);
        }
    }

    fn prepared(&mut self, prepared: &Prepared) {
        put_short_bytes(self.output, &prepared.id);
        if self.version >= Version::V5 {
            put_short_bytes(self.output, prepared.result_columns.id());
        }
        self.output.put_i32(global_table(&prepared.variables));
        self.output.put_u32(prepared.variables.specs().len() as u32);
        if self.version >= Version::V4 {
            self.output.put_u32(prepared.partition_key_markers.len() as u32);
            prepared.partition_key_markers.iter().for_each(|&marker| self.output.put_u16(marker));
        }
        self.columns(&prepared.variables);
        let has_rows = !prepared.result_columns.specs().is_empty();
        self.result_metadata(
            &prepared.result_columns,
            None,
            if has_rows { Metadata::Send } else { Metadata::Skip },
        );
    }

    fn columns(&mut self, columns: &Columns) {
        let version = self.version;
        let encoded = columns.encoded[usize::from(u8::from(version) - 3)].get_or_init(|| {
            let mut encoded = Vec::new();
            let mut writer = Writer { output: &mut encoded, version };
            let global = global_table(columns) != 0;
            for (position, spec) in columns.specs().iter().enumerate() {
                if position == 0 || !global {
                    put_string(writer.output, &spec.keyspace);
                    put_string(writer.output, &spec.table);
                }
                put_string(writer.output, &spec.name);
                writer.cql_type(&spec.cql_type);
            }
            encoded
        });
        self.output.extend_from_slice(encoded);
    }

    fn cql_type(&mut self, cql_type: &CqlType) {
        let code = type_code(cql_type, self.version);
        self.serialize(&code);
        match cql_type {
            _ if code == ColType::Custom => put_string(self.output, &cql_type.class_name()),
            CqlType::User { definition, .. } => {
                put_string(self.output, &definition.keyspace);
                put_string(self.output, &definition.name);
                self.output.put_u16(definition.fields.len() as u16);
                for field in &definition.fields {
                    put_string(self.output, &field.name);
                    self.cql_type(&field.cql_type);
                }
            }
            _ => {
                if let CqlType::Tuple(elements) = cql_type {
                    self.output.put_u16(elements.len() as u16);
                }
                cql_type.children().into_iter().for_each(|child| self.cql_type(child));
            }
        }
    }

    fn error(&mut self, error: &Error) {
        let kind = known_kind(error.kind(), self.version);
        self.output.put_i32(kind.code());
        put_string(self.output, error.message());
        match &kind {
            ErrorKind::Unavailable { consistency, required, alive } => {
                self.serialize(consistency);
                self.output.put_u32(*required);
                self.output.put_u32(*alive);
            }
            ErrorKind::WriteTimeout { replicas, write_type, contentions } => {
                self.replicas(replicas);
                put_string(self.output, write_type_name(*write_type));
                if *write_type == WriteType::Cas && self.version >= Version::V5 {
                    self.output.put_u16(*contentions);
                }
            }
            ErrorKind::ReadTimeout { replicas, data_present } => {
                self.replicas(replicas);
                self.output.put_u8((*data_present).into());
            }
            ErrorKind::ReadFailure { replicas, failures, data_present } => {
                self.replicas(replicas);
                self.failures(failures);
                self.output.put_u8((*data_present).into());
            }
            ErrorKind::WriteFailure { replicas, failures, write_type } => {
                self.replicas(replicas);
                self.failures(failures);
                put_string(self.output, write_type_name(*write_type));
            }
            ErrorKind::CasWriteUnknown { replicas } => self.replicas(replicas),
            ErrorKind::FunctionFailure { keyspace, function, argument_types } => {
                put_string(self.output, keyspace);
                put_string(self.output, function);
                put_strings(self.output, argument_types);
            }
            ErrorKind::AlreadyExists { keyspace, table } => {
                put_string(self.output, keyspace);
                put_string(self.output, table);
            }
            ErrorKind::Unprepared { id } => put_short_bytes(self.output, id),
            _ => {}
        }
    }

    fn replicas(&mut self, replicas: &Replicas) {
        self.serialize(&replicas.consistency);
        self.output.put_u32(replicas.received);
        self.output.put_u32(replicas.required);
    }

    fn failures(&mut self, failures: &[(IpAddr, u16)]) {
        self.output.put_u32(failures.len() as u32);
        if self.version < Version::V5 {
            return;
        }
        for (address, reason) in failures {
            let octets: &[u8] = match address {
                IpAddr::V4(address) => &address.octets(),
                IpAddr::V6(address) => &address.octets(),
            };
            self.output.put_u8(octets.len() as u8);
            self.output.put_slice(octets);
            self.output.put_u16(*reason);
        }
    }
}

/// A type that is newer than the client's version is described as a custom one, by its class.
fn type_code(cql_type: &CqlType, version: Version) -> ColType {
    match cql_type {
        CqlType::Date | CqlType::Time | CqlType::SmallInt | CqlType::TinyInt if version < Version::V4 => {
            ColType::Custom
        }
        CqlType::Duration if version < Version::V5 => ColType::Custom,
        CqlType::Vector { .. } => ColType::Custom,
        CqlType::Ascii => ColType::Ascii,
        CqlType::BigInt => ColType::Bigint,
        CqlType::Blob => ColType::Blob,
        CqlType::Boolean => ColType::Boolean,
        CqlType::Counter => ColType::Counter,
        CqlType::Date => ColType::Date,
        CqlType::Decimal => ColType::Decimal,
        CqlType::Double => ColType::Double,
        CqlType::Duration => ColType::Duration,
        CqlType::Float => ColType::Float,
        CqlType::Inet => ColType::Inet,
        CqlType::Int => ColType::Int,
        CqlType::SmallInt => ColType::Smallint,
        CqlType::Text => ColType::Varchar,
        CqlType::Time => ColType::Time,
        CqlType::Timestamp => ColType::Timestamp,
        CqlType::TimeUuid => ColType::Timeuuid,
        CqlType::TinyInt => ColType::Tinyint,
        CqlType::Uuid => ColType::Uuid,
        CqlType::VarInt => ColType::Varint,
        CqlType::List { .. } => ColType::List,
        CqlType::Set { .. } => ColType::Set,
        CqlType::Map { .. } => ColType::Map,
        CqlType::Tuple(_) => ColType::Tuple,
        CqlType::User { .. } => ColType::Udt,
    }
}

/// The nearest error that a client of this version knows.
fn known_kind(kind: &ErrorKind, version: Version) -> ErrorKind {
    match *kind {
        ErrorKind::ReadFailure { replicas, data_present, .. } if version < Version::V4 => {
            ErrorKind::ReadTimeout { replicas, data_present }
        }
        ErrorKind::WriteFailure { replicas, write_type, .. } if version < Version::V4 => {
            ErrorKind::WriteTimeout { replicas, write_type, contentions: 0 }
        }
        ErrorKind::FunctionFailure { .. } if version < Version::V4 => ErrorKind::Invalid,
        ErrorKind::CasWriteUnknown { replicas } if version < Version::V5 => {
            ErrorKind::WriteTimeout { replicas, write_type: WriteType::Cas, contentions: 0 }
        }
        _ => kind.clone(),
    }
}

fn write_type_name(write_type: WriteType) -> &'static str {
    match write_type {
        WriteType::Simple => "SIMPLE",
        WriteType::Batch => "BATCH",
        WriteType::UnloggedBatch => "UNLOGGED_BATCH",
        WriteType::Counter => "COUNTER",
        WriteType::BatchLog => "BATCH_LOG",
        WriteType::Cas => "CAS",
    }
}
