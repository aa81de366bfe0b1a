//! What a server tells its registered clients unasked, and short ways to build each kind.

use std::net::SocketAddr;

pub use cassandra_protocol::frame::events::{
    SchemaChange, SchemaChangeOptions, SchemaChangeTarget, SchemaChangeType, ServerEvent as Event,
    SimpleServerEvent as EventKind,
};
use cassandra_protocol::frame::events::{StatusChange, StatusChangeType, TopologyChange, TopologyChangeType};

pub fn keyspace_change(change_type: SchemaChangeType, keyspace: &str) -> SchemaChange {
    let options = SchemaChangeOptions::Keyspace(keyspace.to_owned());
    SchemaChange { change_type, target: SchemaChangeTarget::Keyspace, options }
}

pub fn table_change(change_type: SchemaChangeType, keyspace: &str, table: &str) -> SchemaChange {
    let options = SchemaChangeOptions::TableType(keyspace.to_owned(), table.to_owned());
    SchemaChange { change_type, target: SchemaChangeTarget::Table, options }
}

pub fn type_change(change_type: SchemaChangeType, keyspace: &str, name: &str) -> SchemaChange {
    SchemaChange { target: SchemaChangeTarget::Type, ..table_change(change_type, keyspace, name) }
}

/// The node that serves CQL at `address` answers again.
pub fn node_up(address: SocketAddr) -> Event {
    Event::StatusChange(StatusChange { change_type: StatusChangeType::Up, addr: address })
}

pub fn node_down(address: SocketAddr) -> Event {
    Event::StatusChange(StatusChange { change_type: StatusChangeType::Down, addr: address })
}

pub fn node_added(address: SocketAddr) -> Event {
    Event::TopologyChange(TopologyChange { change_type: TopologyChangeType::NewNode, addr: address })
}

pub fn node_removed(address: SocketAddr) -> Event {
    Event::TopologyChange(TopologyChange { change_type: TopologyChangeType::RemovedNode, addr: address })
}
