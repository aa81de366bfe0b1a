//! What one workload measured. The field names are the JSON output's.

use std::collections::BTreeMap;
use std::fmt;

use hdrhistogram::Histogram;
use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub workload: &'static str,
    /// Operations that succeeded.
    pub operations: u64,
    pub seconds: f64,
    pub operations_per_second: f64,
    /// Operations that got an error, a wrong value or no row.
    pub failures: u64,
    pub first_failure: Option<String>,
    /// User and system time of the server's processes, their background work included.
    pub server_cpu_micros_per_operation: Option<f64>,
    /// By kind of operation.
    pub latency_micros: BTreeMap<&'static str, Latency>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub count: u64,
    pub mean: u64,
    pub p50: u64,
    pub p95: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

impl Latency {
    pub(crate) fn of(histogram: &Histogram<u64>) -> Self {
        let [p50, p95, p99, p999] =
            [0.5, 0.95, 0.99, 0.999].map(|quantile| histogram.value_at_quantile(quantile));
        Self {
            count: histogram.len(),
            mean: histogram.mean() as u64,
            p50,
            p95,
            p99,
            p999,
            max: histogram.max(),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { workload, operations, seconds, operations_per_second, failures, .. } = self;
        write!(
            formatter,
            "{workload}: {operations} operations in {seconds:.1} s, {operations_per_second:.0} per second"
        )?;
        if let Some(micros) = self.server_cpu_micros_per_operation {
            write!(formatter, ", {micros:.1} µs of server CPU each")?;
        }
        write!(formatter, ", {failures} failed\n  {:<18}{:>10}", "latency, µs", "count")?;
        ["mean", "p50", "p95", "p99", "p99.9", "max"]
            .iter()
            .try_for_each(|title| write!(formatter, "{title:>10}"))?;
        for (operation, &Latency { count, mean, p50, p95, p99, p999, max }) in &self.latency_micros {
            write!(formatter, "\n  {operation:<18}")?;
            [count, mean, p50, p95, p99, p999, max]
                .iter()
                .try_for_each(|number| write!(formatter, "{number:>10}"))?;
        }
        Ok(())
    }
}
