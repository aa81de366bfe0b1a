//! Writes that are fsynced whatever the mode.

use std::time::Duration;

use firn_io::SeededRandom;
use firn_lsm::{CommitLogSync, Result};
use firn_model::Mutation;
use futures::future::try_join_all;
use tokio::time::{Instant, sleep};

use crate::node::{Node, TABLE, put};

const WINDOW: Duration = Duration::from_millis(50);

async fn node_with(mode: CommitLogSync) -> Node {
    let mut node = Node::new();
    node.options.commitlog_sync = mode;
    node.started().await
}

async fn write(node: &Node, number: u32) -> Result<()> {
    node.engine()
        .write_durably(&Mutation { table: TABLE, partition: put(number, 0, 1, "value") }.encode())
        .await
}

#[tokio::test(start_paused = true)]
async fn they_outlive_a_power_cut() {
    for mode in [CommitLogSync::Periodic(WINDOW), CommitLogSync::Group(WINDOW), CommitLogSync::Batch] {
        let mut node = node_with(mode).await;
        for round in 1..5 {
            try_join_all((0..5).map(|number| write(&node, round * 5 + number))).await.unwrap();
            node.disk.cut_power(&SeededRandom::new(round.into()));
            node.restart().await.unwrap();
            assert_eq!(node.everything().await.unwrap().len() as u32, round * 5, "{mode:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_group_stays_unseen_until_its_one_fsync() {
    let (node, start) = (&node_with(CommitLogSync::Group(WINDOW)).await, Instant::now());
    let writes = (0..5).map(|number| async move {
        sleep(WINDOW / 5 * number).await;
        assert_eq!(node.everything().await.unwrap(), []);
        write(node, number).await
    });
    try_join_all(writes).await.unwrap();
    assert_eq!((node.everything().await.unwrap().len(), start.elapsed()), (5, WINDOW));
}

#[tokio::test(start_paused = true)]
async fn a_failed_fsync_fails_the_whole_group() {
    let node = node_with(CommitLogSync::Group(WINDOW)).await;
    write(&node, 0).await.unwrap();
    node.disk.fail_after(1);
    let outcomes = tokio::join!(write(&node, 1), write(&node, 2));
    assert!(matches!(outcomes, (Err(_), Err(_))), "{outcomes:?}");
}
