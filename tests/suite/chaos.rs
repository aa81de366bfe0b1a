//! The simulator's workloads and checks, through a real driver, on real processes that are killed and stopped.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use firn_io::{Random, SeededRandom};
use futures::future::join_all;
use rustix::process::Signal;
use scylla::client::session::Session;
use scylla::errors::{DbError, ExecutionError, RequestAttemptError};
use scylla::statement::Consistency;
use scylla::value::{CqlValue, Row};
use tokio::time::sleep;

use crate::harness::{TestCluster, eventually, short_or_full, to_node};
use crate::workload::{CLIENTS, Client, Kind, Rows, Workload};

const NODES: usize = 5;

#[derive(Clone)]
struct Driver {
    session: Arc<Session>,
    nodes: Vec<SocketAddr>,
}

impl Client for Driver {
    async fn query(&mut self, node: usize, consistency: Consistency, cql: &str) -> Result<Rows, String> {
        let mut statement = to_node(self.nodes[node], consistency, cql);
        statement.set_request_timeout(Some(Duration::from_secs(if cql.starts_with("CREATE") {
            60
        } else {
            5
        })));
        let result = self.session.query_unpaged(statement, ()).await.map_err(|error| match error {
            ExecutionError::LastAttemptError(RequestAttemptError::DbError(
                DbError::Invalid | DbError::SyntaxError | DbError::ServerError | DbError::ConfigError,
                message,
            )) => panic!("{cql}: {message}"),
            other => other.to_string(),
        })?;
        let integer = |value: Option<CqlValue>| {
            value.map(|value| match value {
                CqlValue::Boolean(truth) => truth.into(),
                CqlValue::Int(number) => number.into(),
                CqlValue::Counter(counter) => counter.0,
                other => other.as_bigint().unwrap(),
            })
        };
        let Ok(rows) = result.into_rows_result() else { return Ok(Rows::new()) };
        Ok(rows
            .rows::<Row>()
            .unwrap()
            .map(|row| row.unwrap().columns.into_iter().map(integer).collect())
            .collect())
    }
}

#[tokio::test]
async fn every_guarantee_holds_while_processes_are_killed_and_stopped() {
    let mut cluster = TestCluster::new(NODES);
    cluster.set("write_request_timeout", "2s");
    cluster.set("read_request_timeout", "3s");
    cluster.start().await.unwrap();
    let nodes = cluster.nodes.iter().map(|node| node.endpoints.cql).collect();
    let mut driver = Driver { session: Arc::new(cluster.session().await), nodes };
    let kinds =
        [Kind::Rows, Kind::Rows, Kind::Conditions, Kind::Counters, Kind::Batches, Kind::Treas, Kind::Oreas];
    let (workload, random) = (Workload::new(&kinds, NODES), SeededRandom::new(1));
    workload
        .create(&mut driver, "'datacenter1': 3", "{'saving_target': 0.6, 'cold_after_seconds': 1}", NODES)
        .await;

    let faults = async {
        eventually("the clients have done some of everything", async || workload.has_done_everything()).await;
        for round in 0..short_or_full(5, 60) {
            let (victim, pause) =
                (random.below(NODES as u64) as usize, Duration::from_millis(500 + random.below(2500)));
            match round % 5 {
                0 | 2 => {
                    cluster.nodes[victim].signal(Signal::STOP).unwrap();
                    sleep(2 * pause).await;
                    cluster.nodes[victim].signal(Signal::CONT).unwrap();
                }
                1 => cluster.nodes[victim].kill(),
                3 => [victim, (victim + 1) % NODES].into_iter().for_each(|node| cluster.nodes[node].kill()),
                _ => cluster.wipe(victim),
            }
            sleep(pause / 2).await;
            cluster.start().await.unwrap();
            sleep(pause / 2).await;
        }
        workload.stop.set(true);
    };
    tokio::join!(faults, join_all((0..CLIENTS).map(|number| workload.work(number, driver.clone(), &random))));
    driver.session = Arc::new(cluster.session().await);
    workload.check(&mut driver).await;
    assert_eq!(workload.violations.take(), [""; 0]);
}
