//! What the operator does. A change begins before a fault, and is finished after it.

use firn_io::Random;
use scylla::statement::Consistency::Quorum;

use super::{FEWEST_NODES, SEEDS, Soak, VETERAN};
use crate::harness::{PROGRAM, eventually};
use crate::workload::Client;
use crate::workload::driver::Driver;

#[derive(Debug)]
pub enum Change {
    Join(usize),
    Decommission(usize),
    Remove(usize),
    Replace(usize),
    Schema(String),
}

impl Change {
    pub fn choose(soak: &Soak) -> Self {
        let members = soak.shuffled_members();
        let spare = (0..soak.cluster.nodes.len()).find(|node| !members.contains(node));
        let leaver = members.iter().copied().find(|node| *node >= SEEDS && members.len() > FEWEST_NODES);
        match (soak.random.below(12), spare, leaver) {
            (0..2, Some(node), _) => Self::Join(node),
            (2, _, Some(node)) => Self::Decommission(node),
            (3, _, Some(node)) => Self::Remove(node),
            (4, ..) => Self::Replace(members.into_iter().find(|node| *node != VETERAN).unwrap()),
            (5..8, ..) => Self::Schema(format!(
                "ALTER TABLE ks.rows WITH tiering = {{'saving_target': {}, 'data_chunks': {}, 'cold_after_seconds': 5}}",
                soak.pick(&[0.0, 0.3, 0.55, 0.6, 0.9]),
                soak.pick(&[2, 3, 4]),
            )),
            _ => Self::Schema(
                soak.pick(&[
                    "ALTER TABLE ks.rows ADD IF NOT EXISTS extra int",
                    "ALTER TABLE ks.rows DROP IF EXISTS extra",
                    "CREATE INDEX IF NOT EXISTS by_v ON ks.rows (v) USING 'sai'",
                    "DROP INDEX IF EXISTS ks.by_v",
                    "CREATE TABLE IF NOT EXISTS ks.scratch (k int PRIMARY KEY)",
                    "DROP TABLE IF EXISTS ks.scratch",
                    "ALTER TABLE ks.rows WITH compression = {'class': 'ZstdCompressor'}",
                    "ALTER TABLE ks.rows WITH compression = {'enabled': false}",
                ])
                .into(),
            ),
        }
    }

    /// Whether a node's data is destroyed. More damage at the same time could take both copies of a write.
    pub fn destroys_data(&self) -> bool {
        matches!(self, Self::Remove(_) | Self::Replace(_))
    }

    /// The node that it is about stops being a member, until the change is finished.
    pub async fn begin(&self, soak: &mut Soak) {
        match *self {
            Self::Schema(ref cql) => {
                _ = Driver::connect(&soak.cluster).await.insist(VETERAN, Quorum, cql).await
            }
            Self::Join(node) => {
                let node = &mut soak.cluster.nodes[node];
                let _ = std::fs::remove_dir_all(&node.directory);
                node.arguments.retain(|argument| !argument.starts_with("--replace"));
                node.spawn().unwrap();
            }
            Self::Decommission(node) => {
                soak.set_member(node, false);
                in_background(soak, node, &["decommission"]);
            }
            Self::Remove(node) => {
                soak.set_member(node, false);
                soak.cluster.nodes[node].kill();
                soak.until_at_rest_without(Some(node)).await;
                in_background(soak, VETERAN, &["removenode", &soak.address(node)]);
            }
            Self::Replace(node) => {
                soak.set_member(node, false);
                soak.cluster.wipe(node);
                soak.cluster.nodes[node].spawn().unwrap();
            }
        }
    }

    /// A command that a fault has stopped is given again.
    pub async fn finish(&self, soak: &mut Soak) {
        match *self {
            Self::Schema(_) => {}
            Self::Join(node) | Self::Replace(node) => soak.set_member(node, true),
            Self::Decommission(node) => {
                eventually("the node has left", async || {
                    let _ = soak.cluster.command(node, &["decommission"]).await;
                    soak.cluster.nodes[node].poll_exit().inspect(|status| assert!(status.success())).is_some()
                })
                .await;
            }
            Self::Remove(node) => {
                let address = soak.address(node);
                eventually("the node is removed", async || {
                    let _ = soak.cluster.command(VETERAN, &["removenode", &address]).await;
                    soak.cluster.status()["nodes"]
                        .as_array()
                        .unwrap()
                        .iter()
                        .all(|node| node["address"] != address)
                })
                .await;
            }
        }
    }
}

fn in_background(soak: &Soak, node: usize, arguments: &[&str]) {
    let mut command = tokio::process::Command::new(PROGRAM);
    command.args(arguments).arg(format!("--host={}", soak.cluster.nodes[node].endpoints.admin));
    tokio::spawn(command.kill_on_drop(true).output());
}
