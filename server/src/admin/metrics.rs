//! `/metrics`, in Prometheus's text format. docs/monitoring.md lists the names.

use std::fmt::{Display, Write};
use std::sync::atomic::{AtomicU64, Ordering};

use super::Operations;
use super::status::Status;
use crate::monitor::KINDS;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    /// A counter's name ends in `_total`. Each sample has its labels, as [`labels`] writes them.
    fn family<T: Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, T)>) {
        self.describe(name, help, if name.ends_with("_total") { "counter" } else { "gauge" });
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn describe(&mut self, name: &str, help: &str, kind: &str) {
        let _ = writeln!(self.0, "# HELP firn_{name} {help}\n# TYPE firn_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let _ = writeln!(self.0, "firn_{name}{labels} {value}");
    }
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let escape = |value: &str| value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    let pairs = pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", escape(value)));
    format!("{{{}}}", Vec::from_iter(pairs).join(","))
}

impl Operations {
    pub async fn metrics(&self) -> String {
        let mut out = Exposition::default();
        self.request_metrics(&mut out);
        let usage = Vec::from_iter(self.engine.tables().iter().map(|table| table.usage()));
        out.single(
            "memtable_bytes",
            "Memory held by memtables.",
            usage.iter().map(|it| it.memtable_bytes).sum::<u64>(),
        );
        out.single(
            "sstables",
            "SSTables in this node's own trees.",
            usage.iter().map(|it| it.sstables).sum::<usize>(),
        );
        out.single(
            "disk_full",
            "1 while writes are refused for lack of room.",
            u8::from(self.engine.is_disk_full()),
        );
        out.family("build_info", "Always 1.", [(labels(&[("version", env!("CARGO_PKG_VERSION"))]), 1)]);

        self.trouble_metrics(&mut out);
        if let Some(status) = self.overview.prompt_status(self).await {
            status_metrics(&status, &mut out);
        }
        for (name, count) in self.overview.counters() {
            out.single(&format!("cluster_{name}_total"), "As in firn status: summed over the nodes.", count);
        }
        out.0
    }

    /// These ask no other node, so they are fresh whatever hangs.
    fn trouble_metrics(&self, out: &mut Exposition) {
        let (cluster, metadata) = (&self.cluster, self.cluster.metadata());
        let nodes = || {
            metadata.nodes.values().map(|node| {
                (node_labels(&node.addresses.internode.to_string(), &node.datacenter, &node.rack), node.id)
            })
        };
        let up = nodes().map(|(labels, node)| (labels, u8::from(cluster.is_up(node))));
        out.family("cluster_node_up", "1 if this node can reach it.", up);
        let skews = nodes()
            .filter_map(|(labels, node)| Some((labels, cluster.clock_skew_micros(node)? as f64 / 1e6)));
        out.family("cluster_clock_skew_seconds", "How far a node's clock is ahead of the cluster's.", skews);
        out.single("cluster_format_version", "The format that the cluster writes.", metadata.format_version);
        let deaths = cluster.io().supervisor.deaths().into_iter();
        let deaths = deaths.map(|death| (labels(&[("task", death.task)]), death.count));
        out.family("task_panics_total", "Panics of this node's tasks.", deaths);
        let expiries = self.overview.certificates.expiries.iter();
        let expiries = expiries.map(|(file, expiry)| (labels(&[("file", &file.to_string_lossy())]), expiry));
        out.family(
            "certificate_expiry_timestamp_seconds",
            "When a file's first certificate expires.",
            expiries,
        );
    }

    fn request_metrics(&self, out: &mut Exposition) {
        let monitor = &self.monitor;
        out.describe(
            "request_duration_seconds",
            "CQL requests that this node coordinated with success.",
            "histogram",
        );
        for (kind, latencies) in KINDS.into_iter().zip(&monitor.latencies) {
            let counts = latencies.since_start();
            let buckets =
                counts.cumulative().skip(4).map(|(end, count)| (end.as_secs_f64().to_string(), count));
            for (end, count) in buckets.chain([("+Inf".into(), counts.count())]) {
                out.sample(
                    "request_duration_seconds_bucket",
                    &labels(&[("kind", kind), ("le", &end)]),
                    count,
                );
            }
            out.sample(
                "request_duration_seconds_sum",
                &labels(&[("kind", kind)]),
                latencies.total().as_secs_f64(),
            );
            out.sample("request_duration_seconds_count", &labels(&[("kind", kind)]), counts.count());
        }
        let errors = monitor
            .errors
            .lock()
            .clone()
            .into_iter()
            .map(|(code, count)| (labels(&[("code", &format!("{code:#06x}"))]), count));
        out.family("request_errors_total", "CQL requests that failed, by the protocol's error code.", errors);
        let read = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        out.single(
            "slow_requests_total",
            "Requests that took slow_query_log_timeout or longer.",
            read(&monitor.slow_requests),
        );
        out.single("failed_logins_total", "Logins that were refused.", read(&monitor.failed_logins));
        out.single(
            "refused_connections_total",
            "CQL connections past the limit.",
            read(&monitor.refused_connections),
        );
        out.single("connections", "Open CQL connections.", monitor.clients.count());
    }
}

fn node_labels(name: &str, datacenter: &str, rack: &str) -> String {
    labels(&[("node", name), ("datacenter", datacenter), ("rack", rack)])
}

fn status_metrics(status: &Status, out: &mut Exposition) {
    let nodes =
        || status.nodes.iter().map(|node| (node_labels(&node.name(), &node.datacenter, &node.rack), node));
    out.family(
        "cluster_hint_bytes",
        "Writes that are kept for a node.",
        nodes().map(|(labels, node)| (labels, node.hint_bytes)),
    );
    out.single("cluster_moving", "1 while ranges change hands.", u8::from(status.moving));
    let tables = || {
        status.tables.iter().map(|table| {
            (labels(&[("keyspace", &table.tiering.keyspace), ("table", &table.tiering.table)]), table)
        })
    };
    let sizes = status.tables.iter().map(|table| &table.tiering).flat_map(|it| {
        it.sizes().map(|(kind, bytes)| {
            (
                labels(&[
                    ("keyspace", &it.keyspace),
                    ("table", &it.table),
                    ("kind", kind.trim_end_matches("_bytes")),
                ]),
                bytes,
            )
        })
    });
    out.family("table_bytes", "What a table takes, in the whole cluster.", sizes);
    out.family(
        "table_saving_ratio",
        "The share of node disk that is saved.",
        tables().map(|(labels, it)| (labels, it.tiering.saving)),
    );
    out.family(
        "table_saving_target_ratio",
        "The share that should be.",
        tables().map(|(labels, it)| (labels, it.tiering.saving_target)),
    );
    out.family(
        "table_degraded_stripes",
        "Stripes that lack a chunk.",
        tables().map(|(labels, it)| (labels, it.tiering.degraded_stripes)),
    );
    out.family(
        "table_spare_nodes",
        "How many more nodes may be lost before data is.",
        tables().map(|(labels, it)| (labels, it.tiering.spare_nodes)),
    );
    let repaired = tables().filter_map(|(labels, table)| Some((labels, table.last_repaired?)));
    out.family("table_repaired_timestamp_seconds", "When all replicas last agreed.", repaired);
}
