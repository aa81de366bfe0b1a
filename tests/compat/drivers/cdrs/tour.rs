//! What an application does with cdrs-tokio. Arguments: host, keyspace and the number of nodes.

use std::time::{Duration, Instant};

use cdrs_tokio::cluster::NodeTcpConfigBuilder;
use cdrs_tokio::cluster::session::{SessionBuilder, TcpSessionBuilder};
use cdrs_tokio::cluster::topology::ReplicationStrategy::{NetworkTopologyStrategy, SimpleStrategy};
use cdrs_tokio::consistency::Consistency;
use cdrs_tokio::error::Result;
use cdrs_tokio::load_balancing::TopologyAwareLoadBalancingStrategy;
use cdrs_tokio::query::BatchQueryBuilder;
use cdrs_tokio::query_values;
use cdrs_tokio::types::ByName;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let [_, host, keyspace, nodes] = &std::env::args().collect::<Vec<_>>()[..] else { panic!("arguments") };
    let contact =
        NodeTcpConfigBuilder::new().with_contact_point(format!("{host}:9042").into()).build().await?;
    let balancing = TopologyAwareLoadBalancingStrategy::new(None, false);
    let session = TcpSessionBuilder::new(balancing, contact).build().await.unwrap();

    // The driver knows the ring and each keyspace's replication, and nothing of tables.
    let cluster = session.cluster_metadata();
    assert_eq!(cluster.nodes().len().to_string(), *nodes);
    assert!(
        cluster.nodes().values().all(|node| node.datacenter() == "datacenter1" && !node.tokens().is_empty())
    );
    let factor = |keyspace: &str| match &session.cluster_metadata().keyspace(keyspace)?.replication_strategy {
        SimpleStrategy { replication_factor } => Some(*replication_factor),
        NetworkTopologyStrategy { datacenter_replication_factor } => {
            datacenter_replication_factor.get("datacenter1").copied()
        }
        _ => None,
    };
    assert_eq!(factor(keyspace), Some(3));

    // It follows changes by the events that it has registered for.
    let other = format!("{keyspace}_other");
    let simple = |factor| {
        format!("{other} WITH replication = {{'class': 'SimpleStrategy', 'replication_factor': {factor}}}")
    };
    for (change, expected) in [
        (format!("CREATE KEYSPACE {}", simple(1)), Some(1)),
        (format!("ALTER KEYSPACE {}", simple(2)), Some(2)),
        (format!("DROP KEYSPACE {other}"), None),
    ] {
        session.query(&change).await?;
        let deadline = Instant::now() + Duration::from_secs(60);
        while factor(&other) != expected {
            assert!(Instant::now() < deadline, "the driver did not hear of {change}");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    let insert = session.prepare(format!("INSERT INTO {keyspace}.tour (k, c, v) VALUES (?, ?, ?)")).await?;
    let mut batch = BatchQueryBuilder::new().with_consistency(Consistency::All);
    for c in 0..25 {
        batch = batch.add_query_prepared(&insert, query_values!(c / 20, c, format!("v{c}")));
    }
    session.batch(batch.build()?).await?;

    let mut pager = session.paged(7);
    let mut pages = pager.query(format!("SELECT v FROM {keyspace}.tour WHERE k = 0"));
    let mut rows = pages.next().await?;
    assert_eq!(rows.len(), 7);
    while pages.has_more() {
        rows.extend(pages.next().await?);
    }
    let values = rows.iter().map(|row| row.r_by_name("v")).collect::<Result<Vec<String>>>()?;
    assert_eq!(values, (0..20).map(|c| format!("v{c}")).collect::<Vec<_>>());

    let swap = format!("UPDATE {keyspace}.tour SET v = 'new' WHERE k = 0 AND c = 0 IF v = ?");
    let swap = session.prepare(swap).await?;
    for expected in [true, false] {
        let answer = session.exec_with_values(&swap, query_values!("v0")).await?;
        assert_eq!(answer.response_body()?.into_rows().unwrap()[0].r_by_name::<bool>("[applied]")?, expected);
    }
    println!("toured");
    Ok(())
}
