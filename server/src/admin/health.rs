//! `/health`, and the warnings that it shares with the status.

use axum::Json;
use axum::http::StatusCode;
use firn_io::Death;
use serde_json::{Value, json};

use super::Operations;

/// A node is degraded for a minute after one of its tasks has panicked.
pub fn health(node: &Operations) -> (StatusCode, Json<Value>) {
    let deaths = Vec::from_iter(node.cluster.io().supervisor.deaths().into_iter().filter(Death::is_recent));
    let (code, mut answer) = if deaths.is_empty() {
        (StatusCode::OK, json!({"status": "ready"}))
    } else {
        // Anyone may ask, so the cause, which may quote data, stays in the log and the status.
        let tasks = Vec::from_iter(deaths.iter().map(|death| death.task));
        let error = format!("these tasks have panicked, and the log has the cause: {}", tasks.join(", "));
        (StatusCode::SERVICE_UNAVAILABLE, json!({"status": "degraded", "tasks": tasks, "error": error}))
    };
    let warnings = node.overview.certificates.warnings();
    if !warnings.is_empty() {
        answer["warnings"] = warnings.into();
    }
    (code, Json(answer))
}

/// What an operator should see to, as this node knows it.
pub fn warnings(node: &Operations) -> Vec<String> {
    let (cluster, metadata) = (&node.cluster, node.cluster.metadata());
    let mut warnings = node.overview.certificates.warnings();
    for Death { task, cause, count, .. } in cluster.io().supervisor.deaths() {
        warnings.push(format!(
            "the task '{task}' has panicked on this node ({count} in all), last with: {cause}"
        ));
    }
    for id in metadata.nodes.keys().copied().filter(|id| cluster.is_clock_astray(*id)) {
        let (address, seconds) =
            (metadata.address_of(id), cluster.clock_skew_micros(id).unwrap_or(0) / 1_000_000);
        warnings.push(format!("the clock of {address} is {seconds:+} s from the other nodes'; set it right"));
    }
    if metadata.is_gathering() {
        let awaited =
            Vec::from_iter(metadata.awaited_survivors().into_iter().map(|id| metadata.address_of(id)));
        warnings.push(format!(
            "the cluster is being recovered, and has not heard from {}; start those that survive, and only then \
             remove or replace the others",
            awaited.join(", ")
        ));
    }
    warnings
}
