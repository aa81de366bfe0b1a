//! Every setting with its default. docs/settings.md describes them for operators.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use crate::show::Show;
use crate::{Encryption, Secret};

const MIB: u64 = 1 << 20;

/// When the commit log is fsynced. In every mode a write reaches the operating system before it is
/// acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommitlogSync {
    /// In the background, every `commitlog_sync_period`.
    Periodic,
    /// Before the acknowledgement, at most once per `commitlog_sync_group_window`.
    Group,
    /// Before the acknowledgement, at once.
    Batch,
}

/// How the parities of a stripe follow a change of some of its members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParityUpdates {
    /// As `Logged` or as `FullStripe`, whichever moves fewer bytes.
    Auto,
    /// Every parity is read, and rewritten with the delta.
    InPlace,
    /// The stripe is encoded anew.
    FullStripe,
    /// The XOR parity is rewritten with the delta, and the others log it.
    Logged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    /// One object on each line.
    Json,
}

/// Fields are named as in the settings file. Sizes are in bytes.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub cluster_name: String,
    pub datacenter: String,
    pub rack: String,
    pub num_tokens: u32,
    pub data_dir: PathBuf,
    pub seeds: Vec<SocketAddr>,
    /// The internode address of the lost node whose place a new one takes.
    pub replace_address: Option<SocketAddr>,
    /// The node starts even if its data directory is an older copy.
    pub accept_rollback: bool,
    pub hold_formats: bool,
    pub max_clock_skew: Duration,

    pub listen_address: IpAddr,
    pub broadcast_address: Option<IpAddr>,
    pub rpc_address: Option<IpAddr>,
    pub broadcast_rpc_address: Option<IpAddr>,
    pub storage_port: u16,
    pub native_transport_port: u16,
    pub admin_port: u16,
    pub admin_address: Option<IpAddr>,
    /// Bytes per second over all bulk connections; zero means no limit.
    pub stream_throughput_outbound: u64,

    /// Whether it is `PasswordAuthenticator`.
    pub authenticator: bool,
    /// Whether it is `CassandraAuthorizer`.
    pub authorizer: bool,
    pub superuser_name: String,
    pub superuser_password: Option<Secret>,
    pub admin_token: Option<Secret>,
    pub client_encryption_options: Option<Encryption>,
    pub server_encryption_options: Option<Encryption>,
    pub allow_unauthenticated_internode: bool,

    pub native_transport_max_frame_size: u64,
    pub native_transport_max_concurrent_connections: u32,
    pub native_transport_max_request_data_in_flight: u64,
    pub native_transport_partial_frame_timeout: Duration,
    pub max_mutation_size: u64,
    pub tombstone_warn_threshold: u32,
    pub tombstone_failure_threshold: u32,
    pub batch_size_warn_threshold: u64,
    pub batch_size_fail_threshold: u64,

    pub read_request_timeout: Duration,
    pub range_request_timeout: Duration,
    pub write_request_timeout: Duration,
    pub counter_write_request_timeout: Duration,
    pub cas_contention_timeout: Duration,
    pub truncate_request_timeout: Duration,
    pub request_timeout: Duration,

    pub hinted_handoff_enabled: bool,
    pub max_hint_window: Duration,
    /// Zero means no limit.
    pub max_hints_size_per_host: u64,
    /// Bytes per second to each node; zero means no limit.
    pub hinted_handoff_throttle: u64,
    pub background_repair_enabled: bool,
    pub repair_interval: Duration,

    pub commitlog_sync: CommitlogSync,
    pub commitlog_sync_period: Duration,
    pub commitlog_sync_group_window: Duration,
    pub commitlog_segment_size: u64,
    pub commitlog_total_space: u64,
    pub memtable_heap_space: u64,
    pub file_cache_size: u64,
    pub min_free_space_per_drive: u64,

    pub auto_snapshot: bool,
    pub auto_snapshot_ttl: Option<Duration>,
    pub snapshot_store_options: BTreeMap<String, String>,

    pub log_format: LogFormat,
    pub slow_query_log_timeout: Option<Duration>,

    pub default_saving_target: Option<f64>,
    pub cold_store: Option<String>,
    pub cold_store_options: BTreeMap<String, String>,
    pub cold_cache_size: u64,
    pub cold_delete_after: Duration,
    pub tiering_interval: Duration,
    pub parity_updates: ParityUpdates,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            cluster_name: "Test Cluster".into(),
            datacenter: "datacenter1".into(),
            rack: "rack1".into(),
            num_tokens: 4,
            data_dir: "firn-data".into(),
            seeds: Vec::new(),
            replace_address: None,
            accept_rollback: false,
            hold_formats: false,
            max_clock_skew: Duration::from_secs(60),
            listen_address: Ipv4Addr::LOCALHOST.into(),
            broadcast_address: None,
            rpc_address: None,
            broadcast_rpc_address: None,
            storage_port: 7000,
            native_transport_port: 9042,
            admin_port: 7180,
            admin_address: None,
            authenticator: false,
            authorizer: false,
            superuser_name: "cassandra".into(),
            superuser_password: None,
            admin_token: None,
            client_encryption_options: None,
            server_encryption_options: None,
            allow_unauthenticated_internode: false,
            native_transport_max_frame_size: 16 * MIB,
            native_transport_max_concurrent_connections: 8192,
            native_transport_max_request_data_in_flight: 64 * MIB,
            native_transport_partial_frame_timeout: Duration::from_secs(30),
            max_mutation_size: 16 * MIB,
            tombstone_warn_threshold: 1000,
            tombstone_failure_threshold: 100_000,
            stream_throughput_outbound: 128 * MIB,
            batch_size_warn_threshold: 5 << 10,
            batch_size_fail_threshold: 50 << 10,
            read_request_timeout: Duration::from_secs(5),
            range_request_timeout: Duration::from_secs(10),
            write_request_timeout: Duration::from_secs(2),
            counter_write_request_timeout: Duration::from_secs(5),
            cas_contention_timeout: Duration::from_secs(1),
            truncate_request_timeout: Duration::from_secs(60),
            request_timeout: Duration::from_secs(10),
            hinted_handoff_enabled: true,
            max_hint_window: Duration::from_secs(3 * 3600),
            max_hints_size_per_host: 2048 * MIB,
            hinted_handoff_throttle: 16 * MIB,
            background_repair_enabled: true,
            repair_interval: Duration::from_secs(86_400),
            commitlog_sync: CommitlogSync::Periodic,
            commitlog_sync_period: Duration::from_secs(10),
            commitlog_sync_group_window: Duration::from_millis(2),
            commitlog_segment_size: 32 * MIB,
            commitlog_total_space: 1024 * MIB,
            memtable_heap_space: 128 * MIB,
            file_cache_size: 128 * MIB,
            min_free_space_per_drive: 50 * MIB,
            auto_snapshot: true,
            auto_snapshot_ttl: None,
            snapshot_store_options: BTreeMap::new(),
            log_format: LogFormat::Text,
            slow_query_log_timeout: Some(Duration::from_millis(500)),
            default_saving_target: None,
            cold_store: None,
            cold_store_options: BTreeMap::new(),
            cold_cache_size: 256 * MIB,
            cold_delete_after: Duration::from_secs(86_400),
            tiering_interval: Duration::from_secs(2),
            parity_updates: ParityUpdates::Auto,
        }
    }
}

impl Settings {
    /// Where this node listens for other nodes.
    pub fn internode_bind(&self) -> SocketAddr {
        (self.listen_address, self.storage_port).into()
    }

    /// Where other nodes reach this one.
    pub fn internode_address(&self) -> SocketAddr {
        (self.broadcast_address.unwrap_or(self.listen_address), self.storage_port).into()
    }

    /// Where this node listens for drivers.
    pub fn cql_bind(&self) -> SocketAddr {
        (self.rpc_address.unwrap_or(self.listen_address), self.native_transport_port).into()
    }

    /// Where drivers are told to reach this node.
    pub fn cql_address(&self) -> SocketAddr {
        let bound = self.rpc_address.filter(|address| !address.is_unspecified());
        let address = self.broadcast_rpc_address.or(bound).unwrap_or(self.internode_address().ip());
        (address, self.native_transport_port).into()
    }

    /// Where this node listens for operators.
    pub fn admin_bind(&self) -> SocketAddr {
        (self.admin_address.unwrap_or(self.listen_address), self.admin_port).into()
    }

    /// Each setting's name and value, without secrets.
    pub fn shown(&self) -> Vec<(&'static str, Option<String>)> {
        let class = |is_on, on: &str, off: &str| Some(if is_on { on } else { off }.to_owned());
        let value = |key: &crate::keys::Key| match key.name {
            "authenticator" => class(self.authenticator, "PasswordAuthenticator", "AllowAllAuthenticator"),
            "authorizer" => class(self.authorizer, "CassandraAuthorizer", "AllowAllAuthorizer"),
            "stream_throughput_outbound" => self.stream_throughput_outbound.show().map(|bytes| bytes + "/s"),
            _ => (key.show)(self),
        };
        crate::keys::KEYS.iter().map(|key| (key.name, value(key))).collect()
    }

    /// Checks the rules that span several settings.
    pub(crate) fn check(&self) -> Result<(), String> {
        if self.internode_address().ip().is_unspecified() {
            return Err(format!(
                "other nodes and drivers cannot reach a node at {}: set listen_address (--listen) to one of \
                 this machine's addresses, or name one in broadcast_address",
                self.internode_address().ip()
            ));
        }
        if self.cql_address().ip().is_unspecified() {
            return Err("broadcast_rpc_address must be an address that drivers can reach".into());
        }
        let ports = [
            ("storage_port", self.internode_bind()),
            ("native_transport_port", self.cql_bind()),
            ("admin_port", self.admin_bind()),
        ];
        for (index, (name, address)) in ports.iter().enumerate() {
            if let Some((other, _)) = ports[..index].iter().find(|(_, other)| other == address) {
                return Err(format!("{other} and {name} are both {}; each needs its own", address.port()));
            }
        }
        if self.commitlog_total_space < self.commitlog_segment_size {
            return Err("commitlog_total_space must be at least commitlog_segment_size".into());
        }
        if self.cold_store.is_none() && !self.cold_store_options.is_empty() {
            return Err("cold_store_options is set, but cold_store is not".into());
        }
        self.check_security()
    }

    fn check_security(&self) -> Result<(), String> {
        let checks_nodes =
            self.server_encryption_options.as_ref().is_some_and(|it| it.is_enabled && !it.is_optional);
        if !(self.listen_address.is_loopback() || checks_nodes || self.allow_unauthenticated_internode) {
            Err(format!(
                "anyone who reaches {} could join this cluster and read its data: turn on TLS between nodes with \
                 server_encryption_options, or set allow_unauthenticated_internode=true on a network that you trust",
                self.internode_bind()
            ))
        } else if !self.authenticator && (self.authorizer || self.superuser_password.is_some()) {
            Err("CassandraAuthorizer and superuser_password need `authenticator: PasswordAuthenticator`"
                .into())
        } else if self.superuser_password.is_none() && self.superuser_name != Self::default().superuser_name {
            Err("superuser_name needs a superuser_password".into())
        } else {
            Ok(())
        }
    }
}
