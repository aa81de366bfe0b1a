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
    /// Delete now the rows of ranges that one node no longer holds. This also happens by itself
    Cleanup(TableArguments),
    /// Hand a node's data over to the others, and take it out of the cluster. The node then stops
    Decommission(NodeArguments),
    /// Take a dead node out of the cluster, and restore its data's redundancy on the others
    Removenode {
        #[command(flatten)]
        node: NodeArguments,
        /// The dead node's host id, as `firn status` shows it, or its address
        id: String,
    },
    /// Call off every join, decommission and removal that has not finished
    Abort(NodeArguments),
    /// Put YCSB-shaped load on any CQL server
    Bench(firn_bench::Arguments),
}

pub fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE, such as commitlog_sync=batch")?;
    Ok((key.into(), value.into()))
}
