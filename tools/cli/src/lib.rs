//! The `firn` command: it runs nodes, and talks to them for operators.
//!
//! It is a library so that the end-to-end tests can build the same program, and start clusters as
//! `firn cluster` and `firn demo` do.

mod admin;
mod arguments;
mod cluster;
mod demo;
mod import;
mod local;
mod loss;
mod process;
mod recover;
mod serve;
mod snapshot;
mod status;
mod terminal;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

pub use crate::admin::AdminClient;
use crate::arguments::{Arguments, Command};
pub use crate::local::{Endpoints, LocalCluster, LocalNode};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

pub fn main() -> ExitCode {
    let Arguments { command } = Arguments::parse();
    match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Serve(arguments) => process::block_on(serve::run(arguments)),
        Command::Cluster(arguments) => process::block_on(cluster::run(arguments)),
        Command::Demo(arguments) => process::block_on(demo::run(arguments)),
        Command::Status { node, json } => status::run(&node.client()?, json),
        Command::Flush(tables) => tables.run("flush", "Flushing"),
        Command::Compact(tables) => tables.run("compact", "Compacting"),
        Command::Repair(tables) => tables.run("repair", "Repairing"),
        Command::Settle(tables) => tables.run("settle", "Settling"),
        Command::Scrub(tables) => tables.run("scrub", "Scrubbing"),
        Command::Cleanup(tables) => tables.run("cleanup", "Cleaning up"),
        Command::Decommission(node) => node.run("decommission", &[], "Handing over"),
        Command::Removenode { node, ids } => node.remove(&ids),
        Command::Recover(arguments) => recover::run(arguments),
        Command::AcceptLoss(arguments) => loss::run(arguments),
        Command::ClaimStore { node, empty } => {
            node.run("claim-store", &[("empty", &empty.to_string())], "Claiming")
        }
        Command::Upgradesstables(tables) => tables.run("upgradesstables", "Rewriting"),
        Command::Abort(node) => node.run("abort", &[], "Aborting"),
        Command::Drain(node) => node.run("drain", &[], "Draining"),
        Command::Snapshot(arguments) => snapshot::save(arguments),
        Command::Restore(arguments) => snapshot::restore(arguments),
        Command::Listsnapshots(node) => snapshot::list(&node),
        Command::Clearsnapshot(arguments) => snapshot::clear(arguments),
        Command::Import(arguments) => process::block_on(import::run(arguments)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "firn", &mut script);
            Ok(terminal::print(&String::from_utf8(script)?)?)
        }
        Command::Bench(arguments) => {
            process::block_on_threads(Some(arguments.threads()), firn_bench::run(arguments))
        }
    }
}
