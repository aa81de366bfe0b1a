//! The status page. It has no script and loads nothing, and every name goes through [`Text`].

use std::fmt::{self, Display, Write};
use std::time::Duration;

use super::Operations;
use super::status::{NodeStatus, Status, TableStatus};
use crate::monitor::{Counts, KINDS};

pub const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";

/// Shown as it is, whatever markup it holds.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '<' | '>' | '&' | '"' | '\'' => write!(formatter, "&#{};", u32::from(character)),
            plain => formatter.write_char(plain),
        })
    }
}

impl Operations {
    pub async fn page(&self) -> String {
        let (status, style) = (self.overview.recent_status(self).await, include_str!("page.css"));
        let (name, local, version) = (
            Text(&status.cluster_name),
            self.cluster.described().addresses.internode,
            env!("CARGO_PKG_VERSION"),
        );
        let latencies =
            KINDS.iter().zip(&self.monitor.latencies).map(|(kind, it)| latency(kind, it.recent()));
        let alerts = [
            (self.engine.is_disk_full(), "This node's disk is full, and it refuses writes."),
            (status.moving, "Ranges are changing hands."),
        ];
        let alerts = alerts.iter().filter(|alert| alert.0).map(|alert| alert.1);
        let alerts = alerts.chain(status.warnings.iter().map(String::as_str));
        let alerts = String::from_iter(alerts.map(|alert| format!("<p class=bad>{}</p>", Text(alert))));
        let nodes =
            table("Node|Health|Datacenter|Rack|Owns|Raft|Hints", status.nodes.iter().enumerate().map(node));
        let tables = match status.tables.is_empty() {
            true => "There are no tables yet.".into(),
            false => table(
                "Table|Disk against plain replication|Saved|Target|<i class=replicated></i>Replicated|<i class=sealed></i>Sealed|<i class=parity></i>Parity|Cold",
                status.tables.iter().map(saving),
            ),
        };
        let (ring, latencies) = (self.ring(&status), table("Requests|Count|Median|95%|99%|99.9%", latencies));
        format!(
            "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
             <meta http-equiv=refresh content=10><title>{name} · Firn</title><style>{style}</style>\
             <header><h1>{name}</h1><p>Firn {version}, as {local} sees it</p></header>{alerts}\
             <section><h2>Ring</h2><div class=ring>{ring}{nodes}</div></section>\
             <section><h2>Tables <small>the mark shows the target</small></h2>{tables}</section>\
             <section><h2>Latency <small>on this node, in up to the last minute</small></h2>{latencies}</section></html>"
        )
    }

    /// Each range as an arc, in the colour of the node whose token ends it.
    fn ring(&self, status: &Status) -> String {
        let metadata = self.cluster.metadata();
        let tokens = status.nodes.iter().enumerate().flat_map(|(index, node)| {
            let tokens = metadata.node_by_host_id(node.host_id).into_iter().flat_map(|node| &node.tokens);
            tokens.map(move |token| (token.0, index))
        });
        let mut tokens = Vec::from_iter(tokens);
        tokens.sort();
        let arc = |(&(end, index), &(start, _)): (&(i64, usize), &(i64, usize))| {
            let turns = |width: i64| width as u64 as f64 / u64::MAX as f64;
            // An arc that ends where it starts is not drawn.
            let (from, length) = (
                turns(start.wrapping_sub(i64::MIN)),
                turns(end.wrapping_sub(start).wrapping_sub(1)).min(0.9999),
            );
            let point = |turns: f64| {
                let (y, x) = (turns * std::f64::consts::TAU).sin_cos();
                format!("{:.3} {:.3}", 80.0 * x, 80.0 * y)
            };
            format!(
                "<path stroke='{}' opacity={} d='M{} A80 80 0 {} 1 {}'></path>",
                colour(index),
                if status.nodes[index].up { 1.0 } else { 0.2 },
                point(from),
                u8::from(length > 0.5),
                point(from + length)
            )
        };
        let arcs = String::from_iter(tokens.iter().zip(tokens.last().into_iter().chain(&tokens)).map(arc));
        format!(
            "<svg width=200 height=200 viewBox='-100 -100 200 200' role=img aria-label='The token ring'>\
             <g fill=none stroke-width=26 transform='rotate(-90)'>{arcs}</g><text y=5>{} of {} up</text></svg>",
            status.nodes.iter().filter(|node| node.up).count(),
            status.nodes.len()
        )
    }
}

fn colour(node: usize) -> String {
    format!("hsl({} 55% 55%)", (205 + node * 137) % 360)
}

fn table(header: &str, rows: impl Iterator<Item = String>) -> String {
    format!("<table><tr><th>{}{}</table>", header.replace('|', "<th>"), String::from_iter(rows))
}

fn row(cells: impl IntoIterator<Item = String>) -> String {
    format!("<tr><td>{}", Vec::from_iter(cells).join("<td>"))
}

fn node((index, node): (usize, &NodeStatus)) -> String {
    let (class, health) = if node.up { ("good", "up") } else { ("bad", "down") };
    row([
        format!("<i style='background: {}'></i>{}", colour(index), node.name()),
        format!("<span class={class}>{health}</span>, {}", node.state),
        Text(&node.datacenter).to_string(),
        Text(&node.rack).to_string(),
        percent(node.owns),
        node.raft.into(),
        size(node.hint_bytes),
    ])
}

fn saving(TableStatus { tiering: table, .. }: &TableStatus) -> String {
    let parts = [
        ("replicated", table.replicated_bytes),
        ("sealed", table.sealed_bytes),
        ("parity", table.parity_bytes + table.parity_log_bytes),
    ];
    let (used, on_nodes) =
        ((1.0 - table.saving).clamp(0.0, 1.0), parts.iter().map(|part| part.1).sum::<u64>().max(1));
    let bar = parts.map(|(class, bytes)| {
        format!(
            "<span class={class} style='width: {}'></span>",
            percent(used * bytes as f64 / on_nodes as f64)
        )
    });
    let cells = [
        format!("{}.{}", Text(&table.keyspace), Text(&table.table)),
        format!(
            "<div class=bar>{}<b style='right: {}'></b></div>",
            bar.concat(),
            percent(table.saving_target)
        ),
        percent(table.saving),
        percent(table.saving_target),
    ];
    let note = table
        .note
        .as_ref()
        .map_or(String::new(), |note| format!("<tr><td class=note colspan=8>{}", Text(note)));
    row(cells.into_iter().chain(parts.map(|part| size(part.1))).chain([size(table.cold_bytes)])) + &note
}

fn latency(kind: &str, counts: Counts) -> String {
    let time = |took: Duration| format!("≤ {:.2} ms", took.as_secs_f64() * 1e3);
    let times = [0.5, 0.95, 0.99, 0.999].map(|share| counts.percentile(share).map_or("–".into(), time));
    row([kind.into(), counts.count().to_string()].into_iter().chain(times))
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

fn size(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10).min(5) {
        0 => format!("{bytes} B"),
        power => format!(
            "{:.1} {}",
            bytes as f64 / 1024_f64.powi(power as i32),
            ["KiB", "MiB", "GiB", "TiB", "PiB"][power as usize - 1]
        ),
    }
}
