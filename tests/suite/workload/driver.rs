//! The workloads' client for real processes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use scylla::client::session::Session;
use scylla::errors::{DbError, ExecutionError, RequestAttemptError};
use scylla::statement::Consistency;
use scylla::value::{CqlValue, Row};

use super::{Client, Rows};
use crate::harness::{TestCluster, to_node};

#[derive(Clone)]
pub struct Driver {
    session: Arc<Session>,
    nodes: Vec<SocketAddr>,
}

impl Driver {
    pub async fn connect(cluster: &TestCluster) -> Self {
        let nodes = cluster.nodes.iter().map(|node| node.endpoints.cql).collect();
        Self { session: Arc::new(cluster.session().await), nodes }
    }
}

impl Client for Driver {
    async fn query(&mut self, node: usize, consistency: Consistency, cql: &str) -> Result<Rows, String> {
        let mut statement = to_node(self.nodes[node], consistency, cql);
        statement.set_request_timeout(Some(Duration::from_secs(
            if cql.starts_with("CREATE") || cql.starts_with("TRUNCATE") { 60 } else { 5 },
        )));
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
