//! A YCSB-shaped load generator for any CQL server.
//!
//! It loads YCSB's table and runs its core workloads A to F through prepared, token-aware statements.
//! A fixed number of workers each send one request at a time: at once, or when a fixed rate says that it is due.
//! Every value that is read is checked, so a fast wrong answer counts as a failure.

mod arguments;
mod client;
mod cpu;
mod keys;
mod login;
mod report;
mod runner;
mod series;
mod values;
mod workload;

use std::io::{Write, stdout};

use anyhow::{Result, bail};

pub use arguments::{Arguments, Level};
pub use login::Login;
pub use report::{Latency, Report};

/// Runs the workloads and prints their reports. Any failed or wrong operation is an error.
pub async fn run(arguments: Arguments) -> Result<()> {
    let reports = measure(&arguments, |report| {
        if !arguments.json {
            // A reader that has gone away is no reason to stop a load.
            let _ = writeln!(stdout(), "{report}");
        }
    })
    .await?;
    if arguments.json {
        writeln!(stdout(), "{:#}", serde_json::json!({ "workloads": reports }))?;
    }
    match reports.iter().find(|report| report.failures > 0) {
        Some(Report { workload, failures, first_failure, .. }) => {
            let first = first_failure.as_deref().unwrap_or_default();
            bail!("{failures} operations of workload {workload} failed; the first: {first}")
        }
        None => Ok(()),
    }
}

/// Runs the workloads in turn, up to the first that has a failure, and shows each report to `done`.
pub async fn measure(arguments: &Arguments, mut done: impl FnMut(&Report)) -> Result<Vec<Report>> {
    let runner = runner::Runner::connect(arguments).await?;
    let mut reports = Vec::new();
    for &workload in &arguments.workloads {
        let report = runner.run(workload).await?;
        done(&report);
        let failed = report.failures > 0;
        reports.push(report);
        if failed {
            break;
        }
    }
    Ok(reports)
}
