//! Decodes the body of each request. As in Cassandra, bytes after the last field are ignored.

use bytes::Bytes;
use cassandra_protocol::frame::{Flags, Opcode};

use super::reader::Reader;
use crate::event::EventKind;
use crate::{
    Batch, BatchEntry, BatchKind, BatchStatement, Error, Parameters, Request, Value, Values, Version,
};

const VALUES: i32 = 0x01;
const SKIP_METADATA: i32 = 0x02;
const PAGE_SIZE: i32 = 0x04;
const PAGING_STATE: i32 = 0x08;
const SERIAL_CONSISTENCY: i32 = 0x10;
const TIMESTAMP: i32 = 0x20;
const VALUE_NAMES: i32 = 0x40;
const KEYSPACE: i32 = 0x80;
const NOW_IN_SECONDS: i32 = 0x100;

pub(super) fn decode(version: Version, flags: Flags, opcode: u8, body: &Bytes) -> Result<Request, Error> {
    let reader = &mut Reader::new(body);
    if flags.contains(Flags::CUSTOM_PAYLOAD) {
        if version < Version::V4 {
            return Err(Error::protocol("A custom payload needs protocol version 4 or later"));
        }
        // A payload is for server extensions. Like Cassandra without any, Firn reads past it.
        reader.list("the custom payload", |reader| {
            reader.string("a key of the custom payload")?;
            reader.bytes("a value of the custom payload").map(drop)
        })?;
    }
    let opcode = Opcode::try_from(opcode).map_err(|_| Error::protocol(format!("Unknown opcode {opcode}")))?;
    Ok(match opcode {
        Opcode::Execute => Request::Execute {
            id: reader.short_bytes("the statement's id")?,
            result_metadata_id: (version >= Version::V5)
                .then(|| reader.short_bytes("the id of the result's metadata"))
                .transpose()?,
            parameters: parameters(reader, version)?,
        },
        Opcode::Query => Request::Query {
            text: reader.long_string("the query")?,
            parameters: parameters(reader, version)?,
        },
        Opcode::Prepare => {
            let text = reader.long_string("the query")?;
            let has_keyspace = version >= Version::V5 && reader.int("the flags")? & 1 != 0;
            Request::Prepare {
                text,
                keyspace: has_keyspace.then(|| reader.string("the keyspace")).transpose()?,
            }
        }
        Opcode::Batch => Request::Batch(batch(reader, version)?),
        Opcode::Options => Request::Options,
        Opcode::Startup => Request::Startup(reader.list("the options", |reader| {
            Ok((reader.string("the name of an option")?, reader.string("the value of an option")?))
        })?),
        Opcode::Register => Request::Register(reader.list("the event types", event_kind)?),
        Opcode::AuthResponse => Request::AuthResponse(reader.bytes("the token")?),
        other => {
            return Err(Error::protocol(format!("{other} is a message for a server to send, not a client")));
        }
    })
}

fn event_kind(reader: &mut Reader) -> Result<EventKind, Error> {
    let name = reader.string("an event type")?;
    let kinds = [EventKind::TopologyChange, EventKind::StatusChange, EventKind::SchemaChange];
    let known = kinds.into_iter().find(|kind| kind.as_str().eq_ignore_ascii_case(&name));
    known.ok_or_else(|| Error::protocol(format!("Unknown event type '{name}'")))
}

fn parameters(reader: &mut Reader, version: Version) -> Result<Parameters, Error> {
    let consistency = reader.consistency("the consistency level")?;
    let flags =
        if version >= Version::V5 { reader.int("the flags")? } else { reader.byte("the flags")?.into() };
    let has = |flag| flags & flag != 0;
    let mut parameters =
        Parameters { consistency, skip_metadata: has(SKIP_METADATA), ..Parameters::default() };
    if has(VALUES) {
        parameters.values = values(reader, version, has(VALUE_NAMES))?;
    }
    if has(PAGE_SIZE) {
        parameters.page_size = u32::try_from(reader.int("the page size")?).ok().filter(|&rows| rows > 0);
    }
    if has(PAGING_STATE) {
        parameters.paging_state = reader.bytes("the paging state")?;
    }
    if has(SERIAL_CONSISTENCY) {
        parameters.serial_consistency = Some(reader.consistency("the serial consistency level")?);
    }
    if has(TIMESTAMP) {
        parameters.timestamp = match reader.long("the timestamp")? {
            i64::MIN => return Err(Error::protocol(format!("The timestamp must be above {}", i64::MIN))),
            timestamp => Some(timestamp),
        };
    }
    if has(KEYSPACE) {
        parameters.keyspace = Some(reader.string("the keyspace")?);
    }
    if has(NOW_IN_SECONDS) {
        parameters.now_in_seconds = Some(reader.int("the current time")? as u32);
    }
    Ok(parameters)
}

fn values(reader: &mut Reader, version: Version, named: bool) -> Result<Values, Error> {
    let mut names = named.then(Vec::new);
    let values = reader.list("the number of values", |reader| {
        if let Some(names) = &mut names {
            names.push(reader.string("the name of a value")?);
        }
        match reader.int("the length of a value")? {
            length @ 0.. => reader.slice(length as usize, "a value").map(Value::Set),
            -1 => Ok(Value::Null),
            _ if version < Version::V4 => Ok(Value::Null),
            -2 => Ok(Value::Unset),
            length => Err(Error::protocol(format!("The length of a value is negative: {length}"))),
        }
    })?;
    Ok(Values { values, names })
}

fn batch(reader: &mut Reader, version: Version) -> Result<Batch, Error> {
    let kind = match reader.byte("the batch's type")? {
        0 => BatchKind::Logged,
        1 => BatchKind::Unlogged,
        2 => BatchKind::Counter,
        other => return Err(Error::protocol(format!("Unknown batch type {other}"))),
    };
    let entries = reader.list("the number of statements", |reader| {
        let statement = match reader.byte("the kind of a statement")? {
            0 => BatchStatement::Text(reader.long_string("a query")?),
            1 => BatchStatement::Prepared(reader.short_bytes("a statement's id")?),
            other => return Err(Error::protocol(format!("Unknown kind {other} of statement in a batch"))),
        };
        Ok(BatchEntry { statement, values: values(reader, version, false)? })
    })?;
    Ok(Batch { kind, entries, parameters: parameters(reader, version)? })
}
