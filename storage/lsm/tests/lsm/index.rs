//! An index narrows a scan wherever the rows lie, and its files come and go with their SSTables.

use std::sync::Arc;
use std::time::Duration;

use firn_model::*;

use crate::node::{Node, TABLE, put};
use crate::workload::live_rows;

/// Files rows, and static rows, under the value of column 0.
#[derive(Debug)]
pub struct ByValue(pub u32);

fn value_of(row: &Row) -> Option<&[u8]> {
    if let Value::Live { bytes, .. } = &row.column(ColumnId(0)).first()?.value { Some(bytes) } else { None }
}

impl Indexer for ByValue {
    fn id(&self) -> u32 {
        self.0
    }

    fn terms(&self, _: &Key, entry: &Entry, term: &mut dyn FnMut(&[u8])) {
        let (Entry::Row(row) | Entry::Head(Head { static_row: row, .. })) = entry;
        value_of(row).map(term);
    }
}

/// What a client's filter leaves of the candidates.
pub fn matching(mut partitions: Vec<Partition>, terms: &Slice) -> Vec<Partition> {
    let matches = |row: &Row| value_of(row).is_some_and(|value| terms.contains(value));
    partitions.retain_mut(|partition| {
        let whole = matches(&partition.head.static_row);
        partition.rows.retain(|(_, row)| whole || matches(row));
        whole || !partition.rows.is_empty()
    });
    partitions
}

async fn candidates(node: &Node, term: &'static str) -> Vec<Partition> {
    let probe = Some(Probe { index: 1, terms: Slice::prefix(term.into()) });
    let read = Read { probe, ..Read::new(TABLE, Scope::Tokens(TokenRange::ALL), 0) };
    live_rows(read, async |read| node.engine().read(read).await.unwrap()).await
}

#[tokio::test(start_paused = true)]
async fn an_index_over_sealed_rows_reads_only_their_blocks() {
    let mut node = Node::new().started().await;
    for number in 0..300 {
        node.write(put(number, 0, 1, if number == 77 { "rare" } else { "common" })).await.unwrap();
    }
    let (segment, metadata) = node.cut(TokenRange::ALL, i64::MAX).await.unwrap().unwrap();
    node.install(segment, &metadata).unwrap();
    node.subtract().await.unwrap();
    node.setup.indexes = vec![Arc::new(ByValue(1))];
    node.configure();
    assert_eq!(candidates(&node, "rare").await, [put(77, 0, 1, "rare")], "before its files exist");

    tokio::time::sleep(Duration::from_secs(1)).await;
    node.restart().await.unwrap();
    let before = node.chunks.bytes_read();
    assert_eq!(candidates(&node, "rare").await, [put(77, 0, 1, "rare")]);
    assert!(node.chunks.bytes_read() - before < 400, "one block");
    assert_eq!(candidates(&node, "common").await.len(), 299);

    let (path, _) = node.files(".index").remove(0);
    node.disk.mount().open(&path).unwrap().write_at(3, b"damage").unwrap();
    assert_eq!(candidates(&node, "common").await.len(), 299);
    tokio::time::sleep(Duration::from_secs(11)).await;
    assert_eq!(node.files(".index").len(), 1, "it is built again");

    node.setup.indexes.clear();
    node.configure();
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(node.files(".index"), []);
}
