//! The command line of `firn bench`.

use std::num::{NonZeroU8, NonZeroUsize};

use clap::{ValueEnum, value_parser};
use scylla::statement::Consistency;

use crate::keys::Distribution;
use crate::workload::Workload;

#[derive(Clone, clap::Args)]
pub struct Arguments {
    /// Nodes to contact first, each with an optional port
    #[arg(long, value_name = "ADDR,...", value_delimiter = ',', default_value = "127.0.0.1")]
    pub(crate) host: Vec<String>,

    /// The workloads to run, in order; `a` to `f` need the rows to be loaded
    #[arg(
        long,
        value_name = "NAME,...",
        value_delimiter = ',',
        ignore_case = true,
        default_value = "load,a,c"
    )]
    pub(crate) workloads: Vec<Workload>,

    /// Rows in the table
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(1..=1 << 40))]
    pub(crate) rows: u64,

    /// Operations in each workload but `load` [default: as many as rows]
    #[arg(long, value_parser = value_parser!(u64).range(1..))]
    pub(crate) operations: Option<u64>,

    /// Run each workload but `load` for this long, and not for a number of operations
    #[arg(long, conflicts_with = "operations", value_parser = value_parser!(u32).range(1..))]
    pub(crate) seconds: Option<u32>,

    /// Run each workload unmeasured for this long first; `load` warms up on a table that it then drops
    #[arg(long, default_value_t = 0, value_name = "SECONDS")]
    pub(crate) warm_up: u32,

    /// Requests in flight
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..=30_000))]
    pub(crate) in_flight: u16,

    /// Connections to each node
    #[arg(long, default_value = "1")]
    pub(crate) connections: NonZeroU8,

    /// Threads of this client [default: half the cores]
    #[arg(long)]
    threads: Option<NonZeroU8>,

    /// Start this many operations each second, and count the time that one waits for its turn as latency
    #[arg(long, value_name = "PER_SECOND", value_parser = value_parser!(u32).range(1..))]
    pub(crate) rate: Option<u32>,

    /// Which rows are picked [default: latest for `d`, and zipfian for the rest]
    #[arg(long, ignore_case = true)]
    pub(crate) distribution: Option<Distribution>,

    /// The share of updates in `a` and `b` [default: 50 and 5]
    #[arg(long, value_parser = value_parser!(u8).range(0..=100))]
    pub(crate) update_percent: Option<u8>,

    /// The consistency level of reads and writes
    #[arg(long, ignore_case = true, default_value = "quorum")]
    pub(crate) consistency: Level,

    /// The keyspace of `usertable`; `load` creates both if they are missing
    #[arg(long, default_value = "firn_bench", value_parser = keyspace_name)]
    pub(crate) keyspace: String,

    /// Replicas of each row [default: the number of nodes, up to 3]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    pub(crate) replication_factor: Option<u16>,

    /// What follows WITH for the table, such as "tiering = {'saving_target': 0.6}"
    #[arg(long, value_name = "CQL")]
    pub(crate) table_options: Option<String>,

    /// Bytes in each of a row's ten fields
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(16..=1 << 20))]
    pub(crate) field_bytes: u32,

    /// Server processes on this machine, to report their CPU time per operation (Linux)
    #[arg(long, value_name = "PID,...", value_delimiter = ',')]
    pub(crate) server_pids: Vec<u32>,

    /// Seeds the choice of operations and rows
    #[arg(long, default_value_t = 1)]
    pub(crate) seed: u64,

    /// Print the reports as JSON
    #[arg(long)]
    pub(crate) json: bool,

    #[command(flatten)]
    pub(crate) login: crate::Login,
}

impl Arguments {
    /// A server on the same machine needs the other cores.
    pub fn threads(&self) -> usize {
        let half = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get).div_ceil(2);
        self.threads.map_or_else(half, |threads| threads.get().into())
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Level {
    One,
    Two,
    Three,
    Quorum,
    All,
    LocalOne,
    LocalQuorum,
    EachQuorum,
}

impl Level {
    pub fn for_driver(self) -> Consistency {
        match self {
            Self::One => Consistency::One,
            Self::Two => Consistency::Two,
            Self::Three => Consistency::Three,
            Self::Quorum => Consistency::Quorum,
            Self::All => Consistency::All,
            Self::LocalOne => Consistency::LocalOne,
            Self::LocalQuorum => Consistency::LocalQuorum,
            Self::EachQuorum => Consistency::EachQuorum,
        }
    }

    /// Whether a read must see every acknowledged write, whatever the replication and the datacenter.
    pub(crate) fn sees_every_write(self) -> bool {
        matches!(self, Self::Quorum | Self::All | Self::EachQuorum)
    }
}

fn keyspace_name(name: &str) -> Result<String, &'static str> {
    let plain = name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    plain.then(|| name.to_ascii_lowercase()).ok_or("use a letter, and then letters, digits and underscores")
}
