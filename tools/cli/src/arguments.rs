//! The command line. Scripts rely on these names.

use clap::{Parser, Subcommand};

use crate::admin::{NodeArguments, TableArguments};
use crate::{cluster, demo, serve};

/// A database that speaks Cassandra's protocol and needs half the disk.
#[derive(Parser)]
#[command(name = "firn", bin_name = "firn", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run one node
    Serve(serve::Arguments),
    /// Run several nodes on this machine, until Ctrl-C
    Cluster(cluster::Arguments),
    /// Start six nodes, show the disk saved, kill two nodes and check every row
    Demo(demo::Arguments),
    /// Show the nodes, and what each table has replicated, sealed and offloaded
    Status {
        #[command(flatten)]
        node: NodeArguments,
        /// Print JSON, for scripts
        #[arg(long)]
        json: bool,
    },
    /// Write one node's memtables to SSTables
    Flush(TableArguments),
    /// Flush one node, and merge its SSTables into the last level
    Compact(TableArguments),
    /// Bring together the replicas of every range that one node holds. This also happens by itself
    Repair(TableArguments),
    /// Flush, compact and seal on every node now, whatever the data's age, and wait until it is done
    Settle(TableArguments),
    /// Check the SSTables and chunks on every node and in the cold store, and mend what is damaged
    Scrub(TableArguments),
    /// Put YCSB-shaped load on any CQL server
    Bench(firn_bench::Arguments),
}

pub fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE, such as commitlog_sync=batch")?;
    Ok((key.into(), value.into()))
}
