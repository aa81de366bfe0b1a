//! The format that the cluster writes, and how it rises once every node knows a later one.

use firn_config::Settings;
use futures::future::join_all;

use crate::Cluster;
use crate::metadata::{Metadata, Node, NodeState, RaiseFormat, Step};

/// The newest format that this release reads and writes. docs/formats.md says what each has.
pub const NEWEST_FORMAT: u32 = 2;

/// What a node runs.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Release {
    #[prost(string, tag = "1")]
    pub version: String,
    #[prost(uint32, tag = "2")]
    pub newest_format: u32,
    /// It has `hold_formats` set.
    #[prost(bool, tag = "3")]
    pub holds_formats: bool,
}

impl Release {
    pub(crate) fn local(settings: &Settings) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            newest_format: NEWEST_FORMAT,
            holds_formats: settings.hold_formats,
        }
    }
}

fn members(metadata: &Metadata) -> impl Iterator<Item = &Node> {
    metadata.nodes.values().filter(|node| node.state != NodeState::Removing)
}

/// Each node that keeps the cluster from a format, and why.
fn obstacles(cluster: &Cluster, metadata: &Metadata, format: u32) -> Vec<String> {
    let obstacle = |node: &Node| {
        let reason = match cluster.release_of(node.id) {
            Some(release) if release.newest_format < format => format!("runs {}", release.version),
            Some(release) if release.holds_formats => "has hold_formats set".into(),
            Some(_) if cluster.is_up(node.id) => return None,
            _ => "is down".into(),
        };
        Some(format!("{} {reason}", node.addresses.internode))
    };
    members(metadata).filter_map(obstacle).collect()
}

/// See [`Cluster::require_format`].
pub fn require(cluster: &Cluster, format: u32) -> Result<(), String> {
    let metadata = cluster.metadata();
    if metadata.format_version >= format {
        return Ok(());
    }
    let advice = match obstacles(cluster, &metadata, format).join(", ") {
        none if none.is_empty() => "every node is ready for it, so try again in a moment".into(),
        nodes => format!("{nodes}; finish the upgrade first"),
    };
    Err(format!(
        "this needs format {format}, and the cluster still writes format {}: {advice}",
        metadata.format_version
    ))
}

/// On the leader, the step that raises the format, if it is due.
pub async fn raise(cluster: &Cluster, metadata: &Metadata) -> Option<Step> {
    let is_due =
        || metadata.format_version < NEWEST_FORMAT && obstacles(cluster, metadata, NEWEST_FORMAT).is_empty();
    if !is_due() {
        return None;
    }
    // There is no way back from this step, so it rests on fresh answers alone.
    let peers = members(metadata).filter(|node| node.id != cluster.id());
    let answers = join_all(peers.map(|node| cluster.vitals.exchange(node.id, false))).await;
    let raise = RaiseFormat { format_version: NEWEST_FORMAT, placement_version: metadata.placement_version };
    (answers.iter().all(|answer| *answer == Ok(true)) && is_due()).then_some(Step::RaiseFormat(raise))
}
