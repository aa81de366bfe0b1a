//! Damaged files give an error that names them, and never a wrong or partial answer.

use std::time::Duration;

use firn_io::SeededRandom;
use firn_lsm::{CommitLogSync, Error};
use firn_model::codec::Format;

use crate::node::{Node, TABLE, put};

async fn with_rows(count: u32) -> Node {
    let node = Node::new().started().await;
    for number in 0..count {
        node.write(put(number, 0, 1, "value")).await.unwrap();
    }
    node
}

#[tokio::test(start_paused = true)]
async fn no_flipped_bit_in_an_sstable_or_manifest_changes_an_answer() {
    let mut node = with_rows(24).await;
    node.engine().flush(TABLE).await.unwrap();
    let (expected, intact) = (node.everything().await.unwrap(), node.disk.copy());
    for (path, size) in [node.files(".sstable").remove(0), node.files("manifest").remove(0)] {
        for offset in 0..size {
            node.disk.kill_process();
            node.disk = intact.copy();
            node.flip(&path, offset);
            let answer = async {
                node.restart().await?;
                node.everything().await
            };
            match answer.await {
                Ok(answer) => assert_eq!(answer, expected),
                // Either the error names the file, or the file has been set aside.
                Err(error) => assert!(
                    error.to_string().contains(path.to_str().unwrap())
                        || node.files(".damaged").iter().any(|(aside, _)| aside.with_extension("") == path),
                    "{error}"
                ),
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn sstables_without_a_manifest_are_not_taken_for_garbage() {
    let mut node = with_rows(5).await;
    node.engine().flush(TABLE).await.unwrap();
    let sstables = node.files(".sstable");
    node.disk.mount().remove(&node.files("manifest")[0].0).unwrap();
    for _ in 0..2 {
        node.restart().await.unwrap();
        assert!(node.everything().await.unwrap_err().to_string().contains("this replica is incomplete"));
    }
    assert_eq!(node.files(".sstable"), sstables);
}

#[tokio::test(start_paused = true)]
async fn damage_to_the_synced_commit_log_stops_the_start_but_a_torn_tail_does_not() {
    let mut node = with_rows(5).await;
    let (path, size) = node.files(".log").remove(0);
    node.flip(&path, 40);
    assert!(node.restart().await.unwrap_err().to_string().contains(path.to_str().unwrap()));
    node.flip(&path, 40);

    node.disk.mount().open(&path).unwrap().set_size(size - 3).unwrap();
    for round in 0..2 {
        node.restart().await.unwrap();
        assert_eq!(node.everything().await.unwrap().len(), 4 + round);
        node.write(put(100 + round as u32, 0, 1, "later")).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn power_cuts_in_periodic_mode_keep_what_was_synced_and_always_restart() {
    for seed in 0..40 {
        let mut node = Node::new();
        node.options.commitlog_sync = CommitLogSync::Periodic(Duration::from_secs(3600));
        let mut node = node.started().await;
        for number in 0..seed as u32 * 3 + 20 {
            node.write(put(number, 0, 1, "value")).await.unwrap();
            if number == 9 {
                node.engine().sync().await.unwrap();
            }
        }
        node.disk.cut_power(&SeededRandom::new(seed));
        node.restart().await.unwrap();
        let found = node.everything().await.unwrap();
        assert!((0..10).all(|number| found.contains(&put(number, 0, 1, "value"))), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_fsync_stops_the_writes_but_not_the_reads() {
    let node = with_rows(3).await;
    node.disk.fail_after(1);
    assert!(matches!(node.write(put(3, 0, 1, "value")).await, Err(Error::WritesStopped(_))));
    node.disk.fail_after(u64::MAX);
    assert!(matches!(node.write(put(4, 0, 1, "value")).await, Err(Error::WritesStopped(_))));
    assert!(node.everything().await.unwrap().contains(&put(2, 0, 1, "value")));
}

#[tokio::test(start_paused = true)]
async fn files_of_a_newer_release_are_refused_by_name() {
    for (ending, name, magic) in [(".log", "commit log", *b"FLOG"), ("manifest", "manifest", *b"FMAN")] {
        let mut node = with_rows(3).await;
        node.engine().flush(TABLE).await.unwrap();
        node.write(put(9, 0, 1, "value")).await.unwrap();
        node.disk
            .mount()
            .replace(&node.files(ending)[0].0, &Format { name, magic, version: 9 }.wrap(&[]))
            .unwrap();
        assert!(
            node.restart().await.unwrap_err().to_string().contains(&format!("{name} version 9 is unknown"))
        );
    }
}
