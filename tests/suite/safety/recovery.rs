//! Three of five nodes are destroyed, and the Raft majority with them.

use std::fs;

use firn::LocalNode;
use firn_cluster::{Metadata, Survivor};
use firn_io::Io;
use firn_model::catalog::{Chunk, Stripe};
use firn_model::{NodeId, Token};
use scylla::client::session::Session;
use scylla::statement::Consistency::{All, One, Quorum};

use super::{insert, keys, objects, replication};
use crate::damage::copy_directory;
use crate::harness::{TestCluster, at, create_table, eventually, firn, run};
use crate::tiering::rows::*;

/// It is stopped early, and misses the last changes of the schema.
const BEHIND: usize = 4;
const AHEAD: usize = 3;
const SEALED: std::ops::Range<i32> = 0..400;
const HOT: std::ops::Range<i32> = 400..500;

/// The keys of `ks.t` that the survivors and the store still hold, by the catalog and the ring alone.
fn still_held(metadata: &Metadata, survivors: [NodeId; 2]) -> Versions {
    let (keyspace, table) =
        metadata.tables().find(|(it, table)| it.descriptor.name == "ks" && table.name == "t").unwrap();
    let catalog = metadata.catalog.table(table.key).unwrap();
    let is_left = |chunk: &Chunk| chunk.offloaded || survivors.contains(&chunk.home);
    let decodes =
        |stripe: &Stripe| stripe.chunks().filter(|chunk| is_left(chunk)).count() >= stripe.members.len();
    let is_held = |key: &i32| {
        let token = Token::of(&key.to_be_bytes());
        match catalog.segments().find(|segment| SEALED.contains(key) && segment.tokens.contains(token)) {
            Some(segment) => {
                catalog.members(segment.id).all(|(stripe, member)| is_left(&member.chunk) || decodes(stripe))
            }
            None => {
                keyspace.replicas(metadata.ring.index_of(token)).iter().any(|node| survivors.contains(node))
            }
        }
    };
    SEALED.chain(HOT).filter(is_held).map(|key| (key, 0)).collect()
}

/// More may be served, since the end of a lost chunk decodes where the other lost chunks are shorter.
async fn assert_served(session: &Session, expected: &Versions) {
    let found = scan(session, All).await;
    assert_eq!(Vec::from_iter(expected.keys().filter(|key| !found.contains_key(key))), [&0; 0]);
    assert!(found.iter().all(|(key, found)| *found == value(*key, 0)));
}

fn recover(node: &LocalNode, flags: &[&str]) -> Result<(), String> {
    let output = firn(&[&["recover", "--data-dir", node.directory.to_str().unwrap()], flags].concat());
    if output.status.success() { Ok(()) } else { Err(String::from_utf8(output.stderr).unwrap()) }
}

async fn recover_from_the_node_that_is_furthest_behind(saving_target: f64, has_stored_copies: bool) {
    let mut cluster = TestCluster::new(5);
    cluster.set("file_cache_size", "0B");
    cluster.set("num_tokens", "4");
    cluster.start().await.unwrap();
    let session = create(&cluster, &format!("{{'saving_target': {saving_target}}}")).await;
    write(&session, SEALED, 0).await;
    settle(&cluster).await;
    write(&session, HOT, 0).await;
    cluster.nodes[BEHIND].stop().await.unwrap();
    cluster.until_sees_up(0, 4).await;
    run(
        &session,
        cluster.via(AHEAD, One, &format!("CREATE KEYSPACE late WITH {}", replication("'datacenter1': 5"))),
    )
    .await;
    run(&session, cluster.via(AHEAD, One, "CREATE TABLE late.t (k int PRIMARY KEY)")).await;
    run(&session, cluster.via(AHEAD, Quorum, "INSERT INTO late.t (k) VALUES (7)")).await;
    eventually("a survivor has the row", async || {
        !keys(&session, cluster.via(AHEAD, One, "SELECT k FROM late.t")).await.is_empty()
    })
    .await;
    assert!(recover(&cluster.nodes[AHEAD], &["--yes"]).unwrap_err().contains("stop it first"));
    cluster.nodes.iter_mut().for_each(|node| node.kill());

    // Their disks are kept aside, only to see later that they do no harm.
    let mut lost = TestCluster::on(&Vec::from_iter(cluster.nodes[..3].iter().map(|node| node.endpoints)));
    for (kept, node) in lost.nodes.iter_mut().zip(&cluster.nodes) {
        copy_directory(&node.directory, &kept.directory);
        kept.arguments = node.arguments.clone();
        fs::remove_dir_all(&node.directory).unwrap();
    }
    for copy in
        crate::damage::files_below(&cluster.cold_directory, "metadata").iter().filter(|_| !has_stored_copies)
    {
        fs::remove_file(copy).unwrap();
    }
    let [ahead, behind] =
        [AHEAD, BEHIND].map(|node| Survivor::open(&Io::real(), &cluster.nodes[node].directory).unwrap());
    assert!(behind.metadata().epoch < ahead.metadata().epoch);
    let expected = still_held(&ahead.metadata(), [ahead.node.id, behind.node.id]);
    println!("{} of {} rows are still held", expected.len(), HOT.end);
    // The lost nodes may have committed later operations, of which these files would be all that is left.
    let name = format!("{}_0-00.chunk", ahead.metadata().epoch + 1000);
    let in_store = objects(&cluster).first().map(|object| object.with_file_name(&name));
    let unlisted = Vec::from_iter(
        in_store.into_iter().chain([cluster.nodes[AHEAD].directory.join("data/chunks").join(&name)]),
    );
    unlisted.iter().for_each(|path| fs::write(path, "of another history").unwrap());
    cluster.set("cold_delete_after", "0s");
    drop((ahead, behind));

    assert!(recover(&cluster.nodes[BEHIND], &[]).unwrap_err().contains("--yes"));
    recover(&cluster.nodes[BEHIND], &["--yes"]).unwrap();
    cluster.start_only(BEHIND..5).await;
    cluster.start_only(AHEAD..BEHIND).await;
    cluster.until_sees_up(BEHIND, 2).await;
    assert_eq!(keys(&cluster.session().await, cluster.via(AHEAD, One, "SELECT k FROM late.t")).await, [7]);

    for node in 0..3 {
        let replace = format!("--replace={}", cluster.nodes[node].endpoints.internode);
        let seeds = format!("--set=seeds={}", cluster.nodes[BEHIND].endpoints.internode);
        cluster.nodes[node].arguments.extend([replace, seeds]);
        cluster.nodes[node].spawn().unwrap();
    }
    cluster.until_sees_up(BEHIND, 5).await;
    eventually("the replacements serve", async || {
        let _ = cluster.command(BEHIND, &["accept-loss", "--yes"]).await;
        cluster.nodes.iter().all(|node| node.admin().is_ready())
    })
    .await;
    let session = cluster.session().await;
    assert_served(&session, &expected).await;
    assert_eq!(keys(&session, at(All, "SELECT k FROM late.t")).await, [7]);

    // The three are a majority of the old voters, and have the same cold store.
    cluster.nodes[..3].iter_mut().for_each(|node| node.kill());
    let before = objects(&cluster);
    lost.set("cold_delete_after", "0s");
    lost.nodes.iter_mut().for_each(|node| node.spawn().unwrap());
    for node in &mut lost.nodes {
        eventually("a lost node stops", async || node.poll_exit().is_some()).await;
        assert!(fs::read_to_string(node.log_path()).unwrap().contains("empty data directory"));
    }
    assert!(objects(&cluster).is_superset(&before));
    cluster.start().await.unwrap();
    let session = cluster.session().await;
    for command in ["scrub", "settle", "repair"] {
        cluster.command(0, &[command]).await.unwrap();
    }
    assert_served(&session, &expected).await;
    assert!(unlisted.iter().all(|path| path.exists()));
    run(&session, "DROP TABLE ks.t").await;
    run(&session, "CREATE TABLE ks.t (k int PRIMARY KEY, v int)").await;
    insert(&session, 0..3).await;
}

#[tokio::test]
async fn a_recovery_serves_all_that_the_survivors_and_the_store_hold() {
    recover_from_the_node_that_is_furthest_behind(0.97, true).await;
}

#[tokio::test]
async fn a_recovery_takes_the_newest_survivors_metadata_and_loses_only_what_cannot_be_decoded() {
    recover_from_the_node_that_is_furthest_behind(0.43, false).await;
}

#[tokio::test]
async fn a_recovery_goes_on_without_a_store_and_the_lost_nodes_can_be_removed() {
    let mut cluster = TestCluster::started(3).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    insert(&session, 0..20).await;
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    recover(&cluster.nodes[2], &["--yes"]).unwrap();

    // The store's folder holds a file where the copies of the metadata should be.
    let copies = crate::damage::files_below(&cluster.cold_directory, "metadata");
    let unreadable = cluster.cold_directory.join("00000000-0000-0000-0000-000000000001.metadata");
    copies.iter().for_each(|copy| fs::remove_file(copy).unwrap());
    fs::write(unreadable, "").unwrap();
    let refusal = cluster.nodes[2].start().await.unwrap_err().to_string();
    assert!(refusal.contains("cannot be read") && refusal.contains("without cold_store"), "{refusal}");
    cluster.nodes[2].arguments.retain(|argument| !argument.contains("cold_store"));
    cluster.start_only(2..3).await;

    let session = cluster.session().await;
    run(
        &session,
        cluster.via(2, One, &format!("ALTER KEYSPACE ks WITH {}", replication("'datacenter1': 1"))),
    )
    .await;
    let lost = [0, 1].map(|node| cluster.nodes[node].endpoints.internode.to_string());
    cluster.command(2, &["removenode", &lost[0], &lost[1]]).await.unwrap();
    assert_eq!(keys(&session, cluster.via(2, All, "SELECT k FROM ks.t")).await, Vec::from_iter(0..20));
}
