//! The query layer's scripts, through a driver against real nodes, with the data in each of its places.

#[path = "../../cql/query/tests/query/driver.rs"]
mod driver;
#[path = "../../cql/query/tests/query/script.rs"]
mod script;

use std::path::Path;

use firn::LocalCluster;

use crate::harness::TestCluster;
use driver::Driver;
use script::{Answer, Target};

/// Runs an operation on the first node before each read that follows a write.
struct Moving<'a> {
    driver: Driver,
    cluster: &'a TestCluster,
    operation: Option<&'static str>,
    has_written: bool,
    most_sealed_bytes: u64,
}

impl Target for Moving<'_> {
    fn replication_factor(&self) -> usize {
        self.driver.replication_factor()
    }

    async fn run(&mut self, statement: &str, page_size: Option<u32>) -> Answer {
        if statement.starts_with("SELECT")
            && std::mem::take(&mut self.has_written)
            && let Some(operation) = self.operation
        {
            LocalCluster::run_on(&self.cluster.nodes[..1], operation).await.unwrap();
            let status = self.cluster.status();
            let sealed = status["tables"]
                .as_array()
                .unwrap()
                .iter()
                .map(|table| table["sealed_bytes"].as_u64().unwrap());
            self.most_sealed_bytes = self.most_sealed_bytes.max(sealed.sum());
        }
        let answer = self.driver.run(statement, page_size).await;
        let is_write = ["INSERT", "UPDATE", "DELETE", "BEGIN"].iter().any(|word| statement.starts_with(word));
        self.has_written |= is_write && !matches!(answer, Answer::Error { .. });
        answer
    }
}

/// Gives the most bytes that were ever sealed.
async fn run_scripts(mut cluster: TestCluster, operation: Option<&'static str>) -> u64 {
    cluster.start().await.unwrap();
    let driver = Driver::connect(cluster.session_builder().unwrap()).await;
    let mut target =
        Moving { driver, cluster: &cluster, operation, has_written: false, most_sealed_bytes: 0 };
    script::run_folder(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("../cql/query/tests/scripts"),
        &mut target,
    )
    .await;
    target.most_sealed_bytes
}

#[tokio::test]
async fn scripts_hold_in_memory() {
    run_scripts(TestCluster::new(1), None).await;
}

#[tokio::test]
async fn scripts_hold_when_flushed() {
    run_scripts(TestCluster::new(1), Some("flush")).await;
}

#[tokio::test]
async fn scripts_hold_when_sealed() {
    let mut cluster = TestCluster::new(3);
    cluster.set("default_saving_target", "0.6");
    assert!(run_scripts(cluster, Some("settle")).await > 0);
}
