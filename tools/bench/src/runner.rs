//! Runs one workload: the warm-up, then the measured part.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use scylla::client::session::Session;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::client::{self, FIELDS, Table};
use crate::keys::{Distribution, Keys, key_of, mix};
use crate::series::{self, Series};
use crate::values::Values;
use crate::workload::{Operation, Workload};
use crate::{Arguments, Latency, Report, cpu};

const MAX_SCAN_ROWS: u8 = 100;

/// A workload stops early after this many failures.
const MAX_FAILURES: u64 = 1000;

pub(crate) struct Runner<'a> {
    arguments: &'a Arguments,
    session: Arc<Session>,
    values: Values,
    keys: Arc<Keys>,
    /// Of the time series. Point 0 stands for none.
    points: Arc<Keys>,
    /// Gives each phase its own random choices.
    phases: AtomicU64,
}

#[derive(Clone, Copy)]
enum Length {
    Operations(u64),
    Seconds(u32),
}

impl<'a> Runner<'a> {
    pub async fn connect(arguments: &'a Arguments) -> Result<Self> {
        cpu::used_by(&arguments.server_pids)?;
        let session = Arc::new(client::connect(arguments).await?);
        client::check_replication(&session, arguments)?;
        let values = Values::new(arguments.field_bytes as usize);
        let (keys, points) = (Arc::new(Keys::new(arguments.rows)), Arc::new(Keys::new(1)));
        Ok(Self { arguments, session, values, keys, points, phases: 0.into() })
    }

    pub async fn run(&self, workload: Workload) -> Result<Report> {
        let Arguments { keyspace, rows, operations, seconds, warm_up, .. } = self.arguments;
        let table =
            format!("{keyspace}.{}", if workload == Workload::Series { "series" } else { "usertable" });
        if *warm_up > 0 {
            let own_table = (workload == Workload::Load).then(|| format!("{table}_warm_up"));
            let report =
                self.phase(workload, own_table.as_ref().unwrap_or(&table), Length::Seconds(*warm_up)).await?;
            if let Some(own_table) = own_table {
                client::run(&self.session, format!("DROP TABLE {own_table}")).await?;
            }
            if report.failures > 0 {
                return Ok(report);
            }
        }
        let length = match (workload, seconds) {
            (Workload::Load, _) => Length::Operations(*rows),
            (_, Some(seconds)) => Length::Seconds(*seconds),
            (_, None) => Length::Operations(operations.unwrap_or(*rows)),
        };
        self.phase(workload, &table, length).await
    }

    async fn phase(&self, workload: Workload, table: &str, length: Length) -> Result<Report> {
        let arguments = self.arguments;
        let number = self.phases.fetch_add(1, Ordering::Relaxed);
        match workload {
            Workload::Load => {
                client::create_table(&self.session, arguments, table, &client::columns()).await?
            }
            Workload::Series => {
                client::create_table(&self.session, arguments, table, series::COLUMNS).await?
            }
            _ => {}
        }
        if let Some(options) =
            arguments.table_options.as_ref().filter(|_| number == 0 || workload == Workload::Load)
        {
            client::run(&self.session, format!("ALTER TABLE {table} WITH {options}")).await?;
        }
        let (session, values) = (self.session.clone(), self.values);
        let target = match workload {
            Workload::Series => {
                Target::Series(Box::new(Series::prepare(session, values, table).await?), self.points.clone())
            }
            _ => Target::Rows(Box::new(Table::prepare(session, values, table).await?)),
        };
        let cpu_before = cpu::used_by(&arguments.server_pids)?;
        let phase = Arc::new(Phase {
            workload,
            target,
            keys: self.keys.clone(),
            distribution: arguments.distribution.unwrap_or(workload.distribution()),
            update_percent: arguments.update_percent,
            certain_rows: if arguments.consistency.sees_every_write() { u64::MAX } else { arguments.rows },
            length,
            interval_seconds: arguments.rate.map(|rate| 1.0 / f64::from(rate)),
            start: Instant::now(),
            started: 0.into(),
            failures: 0.into(),
        });
        let seed = |worker| mix(arguments.seed) ^ mix(number << 16 | u64::from(worker));
        let mut workers: JoinSet<_> =
            (0..arguments.in_flight).map(|worker| phase.clone().work(seed(worker))).collect();
        let mut total = Tally::default();
        while let Some(tally) = workers.join_next().await {
            total.add(tally??)?;
        }
        let seconds = phase.start.elapsed().as_secs_f64();
        let cpu = cpu::used_by(&arguments.server_pids)?.saturating_sub(cpu_before);
        let operations: u64 = total.latencies.values().map(Histogram::len).sum();
        let has_cpu = !arguments.server_pids.is_empty() && operations > 0;
        Ok(Report {
            workload: workload.name(),
            operations,
            seconds,
            operations_per_second: operations as f64 / seconds,
            failures: phase.failures.load(Ordering::Relaxed),
            first_failure: total.first_failure,
            server_cpu_micros_per_operation: has_cpu.then(|| cpu.as_micros() as f64 / operations as f64),
            latency_micros: total
                .latencies
                .iter()
                .map(|(kind, all)| (kind.name(), Latency::of(all)))
                .collect(),
        })
    }
}

enum Target {
    Rows(Box<Table>),
    Series(Box<Series>, Arc<Keys>),
}

/// What the workers of one phase share.
struct Phase {
    workload: Workload,
    target: Target,
    keys: Arc<Keys>,
    distribution: Distribution,
    update_percent: Option<u8>,
    /// A read must find the rows below this. At a weak level a row just inserted may not be seen yet.
    certain_rows: u64,
    length: Length,
    /// Between the starts of two operations, at a fixed rate.
    interval_seconds: Option<f64>,
    start: Instant,
    started: AtomicU64,
    failures: AtomicU64,
}

impl Phase {
    async fn work(self: Arc<Self>, seed: u64) -> Result<Tally> {
        let (mut random, mut tally) = (SmallRng::seed_from_u64(seed), Tally::default());
        loop {
            let (number, now) = (self.started.fetch_add(1, Ordering::Relaxed), Instant::now());
            let due = |interval| self.start + Duration::from_secs_f64(interval * number as f64);
            let mut start = self.interval_seconds.map_or(now, due);
            let is_over = match self.length {
                Length::Operations(operations) => number >= operations,
                Length::Seconds(seconds) => start - self.start >= Duration::from_secs(seconds.into()),
            };
            if is_over || self.failures.load(Ordering::Relaxed) >= MAX_FAILURES {
                return Ok(tally);
            }
            // An operation that is overdue was held up by the server. A timer that fires late is the client's fault.
            if start > now {
                tokio::time::sleep_until(start).await;
                start = Instant::now();
            }
            let operation = self.workload.operation(random.random_range(0..100), self.update_percent);
            match self.perform(operation, number, &mut random).await {
                Ok(()) => tally.histogram(operation).record(start.elapsed().as_micros() as u64)?,
                Err(error) if self.failures.fetch_add(1, Ordering::Relaxed) == 0 => {
                    tally.first_failure = Some(format!("{}: {error:#}", operation.name()));
                }
                Err(_) => {}
            }
        }
    }

    async fn perform(&self, operation: Operation, number: u64, random: &mut SmallRng) -> Result<()> {
        let table = match &self.target {
            Target::Rows(table) => table,
            Target::Series(series, points) if operation == Operation::Append => {
                let point = points.start_insert();
                return series.append(point).await.inspect(|()| points.finish_insert(point));
            }
            Target::Series(series, points) => {
                let point = points.pick(Distribution::Uniform, random);
                let is_certain = point > 0 && self.certain_rows == u64::MAX;
                ensure!(series.read_newest(point).await? || !is_certain, "point {point} is missing");
                return Ok(());
            }
        };
        if self.workload == Workload::Load {
            return table.insert(&key_of(number)).await;
        }
        if operation == Operation::Insert {
            let row = self.keys.start_insert();
            return table.insert(&key_of(row)).await.inspect(|()| self.keys.finish_insert(row));
        }
        let row = self.keys.pick(self.distribution, random);
        let key = key_of(row);
        let found = match operation {
            Operation::Read | Operation::ReadModifyWrite => table.read(&key).await?,
            Operation::Scan => table.scan(&key, random.random_range(1..=MAX_SCAN_ROWS)).await?,
            _ => true,
        };
        ensure!(
            found || row >= self.certain_rows,
            "row {row}, {key}, is missing (were this many --rows loaded?)"
        );
        if matches!(operation, Operation::Update | Operation::ReadModifyWrite) {
            table.update(&key, random.random_range(0..FIELDS), random.random()).await?;
        }
        Ok(())
    }
}

#[derive(Default)]
struct Tally {
    latencies: BTreeMap<Operation, Histogram<u64>>,
    first_failure: Option<String>,
}

impl Tally {
    fn histogram(&mut self, operation: Operation) -> &mut Histogram<u64> {
        self.latencies
            .entry(operation)
            .or_insert_with(|| Histogram::new(2).expect("two digits are a valid precision"))
    }

    fn add(&mut self, other: Self) -> Result<()> {
        for (operation, histogram) in other.latencies {
            self.histogram(operation).add(histogram)?;
        }
        self.first_failure = self.first_failure.take().or(other.first_failure);
        Ok(())
    }
}
