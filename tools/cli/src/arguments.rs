//! The command line. Scripts rely on these names.

use clap::{Parser, Subcommand};

use crate::admin::{NodeArguments, TableArguments};
use crate::loss;
use crate::{cluster, demo, import, recover, serve, snapshot};

const FIRST_STEPS: &str = "\
First steps:
  firn demo                      see what it does, in under a minute
  firn serve                     one node; then connect with cqlsh or any Cassandra driver
  firn import --from HOST shop   copy the keyspace shop from a running Cassandra
  firn status                    the nodes, and the disk saved; also at http://127.0.0.1:7180

To save disk, in CQL:
  ALTER TABLE shop.orders WITH tiering = {'saving_target': 0.6};

`firn help COMMAND` says more about each.";

const SERVE: &str = "\
Examples:
  firn serve
  firn serve --config /etc/firn/firn.yaml --listen 10.0.0.2 --seeds 10.0.0.1,10.0.0.2
  firn serve --cold-store s3://bucket/firn --set default_saving_target=0.6

Flags beat FIRN_* variables, which beat the file. Off loopback a node needs server_encryption_options, or
--set allow_unauthenticated_internode=true. `SELECT * FROM system_views.settings` lists every setting.";

const SNAPSHOT: &str = "\
Examples:
  firn snapshot --to s3://backups/monday      every keyspace, and the roles
  firn snapshot --tag before-upgrade shop     one keyspace, kept in this node's data directory

One node does it for the whole cluster. Unlike with nodetool, there is no need to run it on each.";

const RESTORE: &str = "\
Examples:
  firn restore --from s3://backups/monday
  firn restore --tag dropped-1790000000-shop-1f2e shop orders

The cluster may have any size. For another replication, create the keyspace first.";

const IMPORT: &str = "\
Examples:
  firn import --from 10.0.0.9 shop
  FIRN_FROM_PASSWORD=... firn import --from 10.0.0.9 --from-user reader shop orders

Stop the writes to the source first. If it is cut short, run it again in the same folder.";

/// A database that speaks Cassandra's protocol and needs half the disk.
#[derive(Parser)]
#[command(name = "firn", bin_name = "firn", version, after_help = FIRST_STEPS)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run one node
    #[command(after_help = SERVE)]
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
        /// The dead node's host id, as `firn status` shows it, or its address. Name all that are dead
        #[arg(value_name = "ID", required = true)]
        ids: Vec<String>,
    },
    /// On a stopped survivor, after most voters are lost for good: begin a new incarnation of the cluster
    Recover(recover::Arguments),
    /// List the tokens that have no copy left. With --yes, give them up so that everything else goes on
    AcceptLoss(loss::Arguments),
    /// Name this cluster as the owner of its cold store, after a copy of the cluster has claimed it too
    ClaimStore {
        #[command(flatten)]
        node: NodeArguments,
        /// Take a store that holds nothing of this cluster: the old one is lost for good
        #[arg(long)]
        empty: bool,
    },
    /// Rewrite now what the whole cluster stores in older formats
    Upgradesstables(TableArguments),
    /// Call off every join, decommission and removal that has not finished
    Abort(NodeArguments),
    /// Make one node finish its requests, flush everything and stop
    Drain(NodeArguments),
    /// Copy the schema and every row of the whole cluster to a folder or an object store
    #[command(after_help = SNAPSHOT)]
    Snapshot(snapshot::Save),
    /// Bring a snapshot back, into this cluster or any other
    #[command(after_help = RESTORE)]
    Restore(snapshot::Restore),
    /// Show the snapshots in one node's data directory, those of DROP and TRUNCATE too
    Listsnapshots(NodeArguments),
    /// Delete snapshots from one node's data directory
    Clearsnapshot(snapshot::Clear),
    /// Copy a keyspace from a running Cassandra, with its write times and TTLs, and verify it
    #[command(after_help = IMPORT)]
    Import(import::Arguments),
    /// Print a shell's completions, as in `source <(firn completions bash)`
    Completions { shell: clap_complete::Shell },
    /// Put YCSB-shaped load on any CQL server
    Bench(firn_bench::Arguments),
}

pub fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE, such as commitlog_sync=batch")?;
    Ok((key.into(), value.into()))
}
