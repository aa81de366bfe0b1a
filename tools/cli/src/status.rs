//! `firn status`.

use std::collections::BTreeSet;
use std::time::Duration;

use firn_io::{Clock, SystemClock};
use indicatif::{HumanBytes, HumanDuration};
use serde_json::Value;

use crate::{AdminClient, terminal};

pub fn run(client: &AdminClient, json: bool) -> anyhow::Result<()> {
    let status = client.status()?;
    let text = if json { format!("{status:#}\n") } else { render(&status) };
    Ok(terminal::print(&text)?)
}

fn render(status: &Value) -> String {
    let mut out = format!(
        "Cluster: {}\nFormat: {}\n\n{}",
        text(&status["cluster_name"]),
        status["format_version"].as_u64().unwrap_or(1),
        nodes(items(&status["nodes"]))
    );
    let tables = items(&status["tables"]);
    if !tables.is_empty() {
        out += &format!("\n{}", self::tables(tables));
    }
    for table in tables.iter().filter(|table| table["note"].is_string()) {
        out += &format!("{}: {}\n", table_name(table), text(&table["note"]));
    }
    for warning in
        items(&status["warnings"]).iter().chain([&status["cold_store"]["note"]]).filter_map(Value::as_str)
    {
        out += &format!("Warning: {warning}\n");
    }
    out
}

fn nodes(nodes: &[Value]) -> String {
    let addresses: BTreeSet<_> = nodes.iter().map(|node| text(&node["address"])).collect();
    let row = |node: &Value| {
        let port =
            if addresses.len() < nodes.len() { format!(":{}", node["storage_port"]) } else { String::new() };
        vec![
            text(&node["address"]) + &port,
            if node["up"] == true { "up" } else { "DOWN" }.into(),
            text(&node["state"]),
            text(&node["datacenter"]),
            text(&node["rack"]),
            percent(&node["owns"]),
            text(&node["raft"]),
            HumanBytes(node["hint_bytes"].as_u64().unwrap_or(0)).to_string(),
            text(&node["host_id"]),
            text(&node["version"]),
            node["clock_skew_seconds"].as_f64().map_or("-".into(), |seconds| format!("{seconds:+.1} s")),
        ]
    };
    let header = [
        "Address",
        "Status",
        "State",
        "Datacenter",
        "Rack",
        "Owns",
        "Raft",
        "Hints",
        "Host ID",
        "Version",
        "Clock",
    ];
    with_header(&header, nodes.iter().map(row))
}

fn tables(tables: &[Value]) -> String {
    let row = |table: &Value| {
        let bytes =
            |fields: &[&str]| HumanBytes(fields.iter().filter_map(|field| table[field].as_u64()).sum());
        let shapes = table["stripes"].as_object().into_iter().flatten();
        let stripes: Vec<_> = shapes.map(|(shape, count)| format!("{count} of {shape}")).collect();
        vec![
            table_name(table),
            percent(&table["saving_target"]),
            percent(&table["saving"]),
            bytes(&["replicated_bytes"]).to_string(),
            bytes(&["sealed_bytes"]).to_string(),
            bytes(&["parity_bytes", "parity_log_bytes"]).to_string(),
            bytes(&["cold_bytes"]).to_string(),
            if stripes.is_empty() { "-".into() } else { stripes.join(", ") },
            table["degraded_stripes"].to_string(),
            table["spare_nodes"]
                .as_u64()
                .map_or("-".into(), |nodes| format!("{nodes} / {}", table["spare_racks"])),
            ago(&table["last_repaired"]),
        ]
    };
    let header = [
        "Table",
        "Target",
        "Saved",
        "Replicated",
        "Sealed",
        "Parity",
        "Cold",
        "Stripes",
        "Degraded",
        "Spare nodes / racks",
        "Repaired",
    ];
    with_header(&header, tables.iter().map(row))
}

pub fn with_header(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let header = header.iter().map(ToString::to_string).collect();
    terminal::table(&std::iter::once(header).chain(rows).collect::<Vec<_>>())
}

fn table_name(table: &Value) -> String {
    format!("{}.{}", text(&table["keyspace"]), text(&table["table"]))
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or("-").into()
}

pub fn ago(seconds: &Value) -> String {
    let age = |seconds: i64| Duration::from_secs((SystemClock.now_seconds() - seconds).max(0) as u64);
    seconds.as_i64().map_or("-".into(), |seconds| format!("{} ago", HumanDuration(age(seconds))))
}

fn percent(share: &Value) -> String {
    share.as_f64().map_or("-".into(), |share| format!("{:.1}%", share * 100.0))
}
