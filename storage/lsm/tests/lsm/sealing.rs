//! Segments, exact subtraction, and deletes above sealed data.

use std::time::Duration;

use firn_lsm::Error;
use firn_model::*;

use crate::node::{Node, TABLE, delete, key, put};

async fn two_replicas() -> (Node, Node) {
    let primary = Node::new().started().await;
    let mut secondary = Node::new();
    secondary.chunks = primary.chunks.clone();
    (primary, secondary.started().await)
}

async fn seal(primary: &Node, replicas: &[&Node]) {
    let (segment, metadata) = primary.cut(TokenRange::ALL, i64::MAX).await.unwrap().unwrap();
    replicas.iter().for_each(|replica| replica.install(segment, &metadata).unwrap());
}

async fn live(node: &Node) -> Vec<Partition> {
    node.everything()
        .await
        .unwrap()
        .into_iter()
        .map(|it| it.into_live(0))
        .filter(|it| !it.is_empty())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_secondary_keeps_exactly_the_cell_that_its_primary_missed() {
    let (primary, mut secondary) = two_replicas().await;
    for number in 0..50 {
        primary.write(put(number, 0, 20, "both")).await.unwrap();
        secondary.write(put(number, 0, 20, "both")).await.unwrap();
    }
    // The missed cell is older than the row's newest, so a list of timestamps would drop it.
    secondary.write(put(7, 1, 10, "missed")).await.unwrap();
    primary.write(put(8, 0, 30, "newer")).await.unwrap();
    primary.write(delete(9, 30)).await.unwrap();

    seal(&primary, &[&primary, &secondary]).await;
    assert_eq!(primary.subtract().await.unwrap(), []);
    let forwarded = secondary.subtract().await.unwrap();
    assert_eq!(forwarded, [Mutation { table: TABLE, partition: put(7, 1, 10, "missed") }]);
    assert_eq!((primary.table().usage().sstables, secondary.table().usage().sstables), (0, 1));

    secondary.restart().await.unwrap();
    let mut expected = put(7, 0, 20, "both");
    expected.merge(put(7, 1, 10, "missed"));
    let seen = live(&secondary).await;
    assert!(seen.contains(&expected) && seen.contains(&put(8, 0, 30, "newer")) && seen.len() == 49);

    primary.write(forwarded[0].partition.clone()).await.unwrap();
    seal(&primary, &[&primary, &secondary]).await;
    secondary.subtract().await.unwrap();
    assert_eq!((secondary.table().usage().sstables, live(&secondary).await), (0, seen));
}

#[tokio::test(start_paused = true)]
async fn fingerprints_read_no_segment_and_agree_only_if_the_pages_do() {
    let (primary, secondary) = two_replicas().await;
    for number in 0..50 {
        primary.write(put(number, 0, 20, "sealed")).await.unwrap();
    }
    let scan = Read { max_rows: 10, ..Read::new(TABLE, Scope::Tokens(TokenRange::ALL), 0) };
    let point = |number| Read::new(TABLE, Scope::Partition(key(number)), 0);
    let agree = async |read: &Read| {
        let (page, fingerprint) = primary.engine().read_fingerprinted(read).await.unwrap();
        assert_eq!(page, primary.engine().read(read).await.unwrap());
        let before = primary.chunks.bytes_read();
        let agree = fingerprint == Some(secondary.engine().fingerprint(read).await.unwrap());
        assert_eq!(primary.chunks.bytes_read(), before);
        agree
    };
    let (segment, metadata) = primary.cut(TokenRange::ALL, i64::MAX).await.unwrap().unwrap();
    primary.install(segment, &metadata).unwrap();
    primary.subtract().await.unwrap();
    assert!(!agree(&point(1)).await, "only one has the segment");
    secondary.install(segment, &metadata).unwrap();
    assert!(agree(&point(1)).await && agree(&scan).await);

    secondary.write(delete(1, 30)).await.unwrap();
    assert!(!agree(&point(1)).await && !agree(&scan).await && agree(&point(2)).await);
    primary.write(delete(1, 30)).await.unwrap();
    assert!(agree(&point(1)).await && agree(&scan).await);

    // Rows that the segment deletes fill a replica's own page, which then ends before the real one.
    for number in 100..150 {
        primary.write(delete(number, 50)).await.unwrap();
    }
    seal(&primary, &[&primary, &secondary]).await;
    for node in [&primary, &secondary] {
        node.subtract().await.unwrap();
        for number in 100..150 {
            node.write(put(number, 0, 40, "late")).await.unwrap();
        }
    }
    assert_eq!(primary.engine().read_fingerprinted(&Read { max_rows: 30, ..scan }).await.unwrap().1, None);
}

#[tokio::test(start_paused = true)]
async fn a_scans_fingerprint_speaks_for_its_page_and_not_for_rows_far_beyond() {
    const ROWS: usize = 5;
    let (primary, secondary) = two_replicas().await;
    let mut numbers = Vec::from_iter(0..120);
    numbers.sort_by_key(|number| key(*number));
    for number in &numbers {
        primary.write(put(*number, 0, 20, "sealed")).await.unwrap();
    }
    for tokens in [TokenRange::new(Token::MIN, Token(0)), TokenRange::new(Token(0), Token::MAX)] {
        let (segment, metadata) = primary.cut(tokens, i64::MAX).await.unwrap().unwrap();
        [&primary, &secondary].iter().for_each(|node| node.install(segment, &metadata).unwrap());
    }
    primary.subtract().await.unwrap();
    // Scans that begin shortly before these rows, or among them, pass their horizon.
    let (deleted, differing) = (20..50, [52, 100]);
    for number in &numbers[deleted.clone()] {
        primary.write(delete(*number, 30)).await.unwrap();
        secondary.write(delete(*number, 30)).await.unwrap();
    }
    for index in differing {
        secondary.write(put(numbers[index], 0, 30, "newer")).await.unwrap();
    }
    for (index, number) in numbers.iter().enumerate() {
        let all = Read { max_rows: ROWS as u32, ..Read::new(TABLE, Scope::Tokens(TokenRange::ALL), 0) };
        let rest = Scope::Tokens(TokenRange::new(key(*number).token, Token::MAX));
        for read in
            [Read { scope: rest, ..all.clone() }, Read { after: Some(key(*number).at(Place::End)), ..all }]
        {
            let (page, fingerprint) = primary.engine().read_fingerprinted(&read).await.unwrap();
            let agree = fingerprint == Some(secondary.engine().fingerprint(&read).await.unwrap());
            assert!(!agree || page == secondary.engine().read(&read).await.unwrap(), "after {index}");
            let is_far_from_both = index + ROWS < deleted.start || (52..70).contains(&index) || index >= 100;
            assert!(agree || !is_far_from_both, "after {index}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_page_that_a_write_overtakes_has_no_fingerprint() {
    let node = Node::new().started().await;
    node.write(put(1, 0, 10, "sealed")).await.unwrap();
    seal(&node, &[&node]).await;
    node.subtract().await.unwrap();
    node.write(put(1, 1, 20, "above")).await.unwrap();
    let read = Read::new(TABLE, Scope::Partition(key(1)), 0);
    let mut reading = std::pin::pin!(node.engine().read_fingerprinted(&read));
    assert!(futures::poll!(&mut reading).is_pending(), "it waits for the segment's block");
    node.write(put(1, 0, 30, "overtaking")).await.unwrap();
    assert_eq!(reading.await.unwrap().1, None);
}

#[tokio::test(start_paused = true)]
async fn a_tombstone_outlives_its_grace_while_a_segment_may_hold_what_it_deletes() {
    let (primary, mut secondary) = two_replicas().await;
    secondary.setup.descriptor.options.gc_grace_seconds = 0;
    secondary.configure();
    primary.write(put(1, 0, 10, "doomed")).await.unwrap();
    secondary.fence(&[TokenRange::ALL]);
    let (segment, metadata) = primary.cut(TokenRange::ALL, i64::MAX).await.unwrap().unwrap();

    secondary.write(delete(1, 20)).await.unwrap();
    tokio::time::sleep(Duration::from_secs(5)).await;
    secondary.engine().compact(TABLE).await.unwrap();
    secondary.install(segment, &metadata).unwrap();
    secondary.subtract().await.unwrap();
    secondary.engine().compact(TABLE).await.unwrap();
    assert_eq!(secondary.everything().await.unwrap(), [delete(1, 20)]);
}

#[tokio::test(start_paused = true)]
async fn only_cold_rows_are_sealed_though_compaction_mixed_them_with_hot_ones() {
    let node = Node::new().started().await;
    for (numbers, second) in [(0..200, 0), (200..400, 100)] {
        tokio::time::sleep(Duration::from_secs(second)).await;
        for number in numbers {
            node.write(put(number, 0, second as i64 * 1_000_000, "value")).await.unwrap();
        }
    }
    node.engine().compact(TABLE).await.unwrap();
    assert_eq!(node.table().measure(&[TokenRange::ALL], -1)[0].cold_bytes, 0);
    let extent = node.table().measure(&[TokenRange::ALL], 50_000_000)[0];
    assert!((25..75).contains(&(extent.cold_bytes * 100 / extent.bytes)), "{extent:?}");

    let (segment, metadata) = node.cut(TokenRange::ALL, 50_000_000).await.unwrap().unwrap();
    node.install(segment, &metadata).unwrap();
    assert_eq!(node.subtract().await.unwrap(), [], "hot rows are not forwarded");
    assert_eq!(live(&node).await.len(), 400);
    node.table().install_segments(&[]).unwrap();
    assert!(
        live(&node).await.iter().all(|it| it.rows[0].1.cells()[0].timestamp > 0)
            && live(&node).await.len() == 200
    );
}

#[tokio::test(start_paused = true)]
async fn metadata_can_be_rebuilt_from_the_data() {
    let node = Node::new().started().await;
    for number in 0..100 {
        node.write(if number % 9 == 0 { delete(number, 5) } else { put(number, 0, 1, "value") })
            .await
            .unwrap();
    }
    let (segment, metadata) = node.cut(TokenRange::ALL, i64::MAX).await.unwrap().unwrap();
    let data = node.chunks.0.lock().unwrap()[&segment.id].clone();
    node.table().stage_segment_from_data(segment.id, &data).unwrap();
    assert_eq!(node.table().staged_metadata(segment.id).unwrap(), metadata);
    assert!(node.table().stage_segment_from_data(segment.id, &data.slice(..data.len() - 1)).is_err());
}

#[tokio::test(start_paused = true)]
async fn a_read_of_a_replaced_segment_waits_for_its_successor_or_fails() {
    let (primary, secondary) = two_replicas().await;
    primary.write(put(1, 0, 1, "value")).await.unwrap();
    seal(&primary, &[&primary, &secondary]).await;
    let (successor, metadata) = primary.cut(TokenRange::ALL, i64::MAX).await.unwrap().unwrap();
    primary.chunks.0.lock().unwrap().pop_first();
    assert!(matches!(secondary.everything().await, Err(Error::Retired(_))));

    let install = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        secondary.install(successor, &metadata).unwrap();
    };
    assert_eq!(tokio::join!(live(&secondary), install).0, [put(1, 0, 1, "value")]);
}
