//! The simulator's workloads and checks, through a real driver, on real processes that are killed and stopped.

use std::time::Duration;

use firn_io::{Random, SeededRandom};
use futures::future::join_all;
use rustix::process::Signal;
use tokio::time::sleep;

use crate::harness::{TestCluster, eventually, short_or_full};
use crate::workload::driver::Driver;
use crate::workload::{CLIENTS, EVERY_KIND, Workload};

const NODES: usize = 5;

#[tokio::test]
async fn every_guarantee_holds_while_processes_are_killed_and_stopped() {
    let mut cluster = TestCluster::new(NODES);
    cluster.set("write_request_timeout", "2s");
    cluster.set("read_request_timeout", "3s");
    cluster.start().await.unwrap();
    let mut driver = Driver::connect(&cluster).await;
    let (workload, random) = (Workload::new(EVERY_KIND, NODES), SeededRandom::new(1));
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
    workload.check(&mut Driver::connect(&cluster).await).await;
    assert_eq!(workload.violations.take(), [""; 0]);
}
