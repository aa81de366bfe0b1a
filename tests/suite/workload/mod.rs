//! Random work for clients, and the checks of every answer, for simulated and real clusters alike.

pub mod atomic;
mod conditions;
pub mod driver;
pub mod history;
pub mod rows;
mod tallies;

use std::cell::{Cell, RefCell};
use std::time::Duration;

use firn_io::Random;
use scylla::statement::Consistency::{self, All, Quorum};

use self::history::History;
use self::rows::RowModel;
use self::tallies::Tallies;

pub const CLIENTS: i64 = 4;
pub const ALL_ROWS: &str = "SELECT p, c, v FROM ks.rows";

/// Rows of integers. Booleans count as 0 and 1.
pub type Rows = Vec<Vec<Option<i64>>>;

pub trait Client {
    /// The error is one that faults explain, and the statement may have taken effect. Any other panics.
    async fn query(&mut self, node: usize, consistency: Consistency, cql: &str) -> Result<Rows, String>;

    /// Repeats a statement until it succeeds.
    async fn insist(&mut self, node: usize, consistency: Consistency, cql: &str) -> Rows {
        let mut failures = 0;
        loop {
            match self.query(node, consistency, cql).await {
                Ok(rows) => return rows,
                Err(error) => assert!(failures < 120, "{cql}: {error}"),
            }
            failures += 1;
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Rows,
    /// Reads of those rows through an index.
    Index,
    Conditions,
    Counters,
    Batches,
    Treas,
    Oreas,
}

pub const EVERY_KIND: &[Kind] = &[
    Kind::Rows,
    Kind::Rows,
    Kind::Index,
    Kind::Conditions,
    Kind::Counters,
    Kind::Batches,
    Kind::Treas,
    Kind::Oreas,
];

/// What all clients of one run have asked for and been told.
#[derive(Default)]
pub struct Workload {
    kinds: Vec<Kind>,
    /// The nodes that clients talk to.
    pub nodes: RefCell<Vec<usize>>,
    pub stop: Cell<bool>,
    pub rows: RowModel,
    conditions: History,
    treas: History,
    oreas: History,
    tallies: Tallies,
    /// The guarantees that were broken.
    pub violations: RefCell<Vec<String>>,
}

impl Workload {
    /// A kind that is named twice is done twice as often.
    pub fn new(kinds: &[Kind], nodes: usize) -> Self {
        Self { kinds: kinds.into(), nodes: RefCell::new((0..nodes).collect()), ..Self::default() }
    }

    /// `factors` are those of the plain tables. The atomic ones get `atomic_replicas` in the first datacenter.
    pub async fn create(
        &self,
        client: &mut impl Client,
        factors: &str,
        tiering: &str,
        atomic_replicas: usize,
    ) {
        let keyspace = |name, factors: &str| {
            format!(
                "CREATE KEYSPACE IF NOT EXISTS {name} WITH replication = {{'class': 'NetworkTopologyStrategy', {factors}}}"
            )
        };
        let mut statements =
            vec![keyspace("ks", factors), keyspace("coded", &format!("'datacenter1': {atomic_replicas}"))];
        for kind in &self.kinds {
            let table = match kind {
                Kind::Rows => format!("{} WITH tiering = {tiering}", rows::TABLE),
                Kind::Index => {
                    statements.push(rows::INDEX.into());
                    continue;
                }
                Kind::Conditions => conditions::TABLE.into(),
                Kind::Counters => format!("{} WITH tiering = {tiering}", tallies::COUNTERS),
                Kind::Batches => tallies::PARTS.into(),
                Kind::Treas => atomic::table("treas", atomic_replicas),
                Kind::Oreas => atomic::table("oreas", atomic_replicas),
            };
            statements.push(format!("CREATE TABLE IF NOT EXISTS {table}"));
        }
        statements.dedup();
        for cql in statements {
            client.insist(0, Quorum, &cql).await;
        }
    }

    /// The work of one of the [`CLIENTS`], until it is told to stop.
    pub async fn work(&self, number: i64, mut client: impl Client, random: &dyn Random) {
        let pick = |count: usize| random.below(count as u64) as usize;
        while !self.stop.get() {
            let index = pick(self.nodes.borrow().len());
            let (node, client) = (self.nodes.borrow()[index], &mut client);
            let outcome = match self.kinds[pick(self.kinds.len())] {
                Kind::Rows => self.rows.step(number, client, node, random).await,
                Kind::Index => self.rows.probe(number, client, node, random).await,
                Kind::Conditions => conditions::step(&self.conditions, client, node, random).await,
                Kind::Counters => self.tallies.count(client, node, random).await,
                Kind::Batches => self.tallies.send_batch(client, node, random).await,
                Kind::Treas => atomic::step(&self.treas, "treas", client, node, random).await,
                Kind::Oreas => atomic::step(&self.oreas, "oreas", client, node, random).await,
            };
            self.judge(outcome);
            tokio::time::sleep(Duration::from_millis(random.below(60))).await;
        }
    }

    pub fn judge(&self, outcome: Result<(), String>) {
        self.violations.borrow_mut().extend(outcome.err());
    }

    /// The checks of the end of a run, once the clients have stopped and all nodes are up. It waits a while for
    /// batches to be completed.
    pub async fn check(&self, client: &mut impl Client) {
        let (node, has) = (self.nodes.borrow()[0], |kind| self.kinds.contains(&kind));
        if has(Kind::Rows) {
            self.judge(self.rows.check(&client.insist(node, Quorum, ALL_ROWS).await, |_| true));
        }
        if has(Kind::Conditions) {
            conditions::read_all(&self.conditions, client, node).await;
        }
        if has(Kind::Counters) {
            self.judge(
                self.tallies
                    .check_counters(&client.insist(node, Quorum, "SELECT k, n FROM ks.counters").await),
            );
        }
        for (kind, history, table) in
            [(Kind::Treas, &self.treas, "treas"), (Kind::Oreas, &self.oreas, "oreas")]
        {
            if has(kind) {
                self.judge(atomic::read_all(history, table, client, node).await);
            }
        }
        [&self.conditions, &self.treas, &self.oreas].iter().for_each(|history| self.judge(history.check()));
        for attempts_left in (0..15).rev().filter(|_| has(Kind::Batches)) {
            match self.tallies.check_batches(&client.insist(node, All, "SELECT id FROM ks.parts").await) {
                Err(_) if attempts_left > 0 => tokio::time::sleep(Duration::from_secs(2)).await,
                outcome => return self.judge(outcome),
            }
        }
    }

    /// Lets the clients work again after a [check](Self::check). It empties the one table that would grow without end.
    pub async fn resume(&self, client: &mut impl Client) {
        let node = self.nodes.borrow()[0];
        client.insist(node, All, "TRUNCATE ks.parts").await;
        self.tallies.forget_batches();
        [&self.conditions, &self.treas, &self.oreas].into_iter().for_each(History::forget_the_past);
        self.stop.set(false);
    }

    /// Whether some write of each kind has been acknowledged, without which the checks would be empty.
    pub fn has_done_everything(&self) -> bool {
        self.kinds.iter().all(|kind| match kind {
            Kind::Rows | Kind::Index => !self.rows.acknowledged().is_empty(),
            Kind::Conditions => self.conditions.has_a_change(),
            Kind::Counters => self.tallies.has_counted(),
            Kind::Batches => self.tallies.has_a_batch(),
            Kind::Treas => self.treas.has_a_change(),
            Kind::Oreas => self.oreas.has_a_change(),
        })
    }
}
