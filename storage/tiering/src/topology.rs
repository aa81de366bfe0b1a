//! Tiering's part when nodes come, go and are replaced.
//!
//! No segment changes meanwhile, so a node that takes over a range needs only to install the same ones. A
//! segment that a new token cuts through stays as it is, and the replicas of both ranges install it. Where a chunk
//! lies is a fact of the catalog, so chunks are copied whole, and no parity that survives is computed again.

use std::sync::Arc;

use firn_cluster::{Keyspace, Metadata, Node, Placement};
use firn_model::catalog::Chunk;
use firn_model::{NodeId, TableDescriptor, TokenRange};

use crate::plan::Layout;
use crate::rpc::Rebuild;
use crate::{Error, Result, Tiering};

/// The nodes of a datacenter that take the writes of any of these tokens.
pub(crate) fn holders(
    metadata: &Metadata,
    keyspace: &Keyspace,
    datacenter: &str,
    tokens: TokenRange,
) -> Vec<NodeId> {
    let mut nodes = Vec::new();
    for node in metadata.ring.split(tokens).flat_map(|(range, _)| keyspace.placement(range).holders()) {
        if metadata.nodes[node].datacenter == datacenter && !nodes.contains(node) {
            nodes.push(*node);
        }
    }
    nodes
}

/// Whether the chunk lay on a host that has since been replaced.
pub(crate) fn is_wiped(metadata: &Metadata, chunk: &Chunk) -> bool {
    !chunk.offloaded && metadata.node(chunk.home).is_some_and(|home| chunk.id.operation < home.replaced_at)
}

/// Whether sealing must wait.
pub(crate) fn is_moving(metadata: &Metadata) -> bool {
    metadata.moving.is_some() || metadata.nodes.values().any(|node| node.is_departing() || node.is_rebuilding)
}

impl Tiering {
    /// Installs the segments of every range that this node holds now.
    pub async fn follow_catalog(self: &Arc<Self>) -> Result<()> {
        for table in Vec::from_iter(self.cluster.metadata().tables().map(|(_, table)| table.key)) {
            self.subtract(table).await?;
        }
        Ok(())
    }

    /// Returns once this node, as a replacement, has every chunk that the nodes which are up can give it.
    pub async fn rebuild_chunks(&self) -> Result<()> {
        let metadata = self.cluster.metadata();
        if !metadata
            .catalog
            .stripes()
            .flat_map(|stripe| stripe.chunks())
            .any(|chunk| is_wiped(&metadata, chunk))
        {
            return Ok(());
        }
        let request = Rebuild { epoch: metadata.epoch, node: self.cluster.id() };
        self.ask_leader(&request).await
    }

    pub(crate) async fn on_rebuild(self: Arc<Self>, Rebuild { epoch, node }: Rebuild) -> Result<()> {
        let metadata = self.cluster.catch_up(epoch).await?;

        if !self.cluster.is_up(node) {
            return Err(Error::NodeDown(metadata.address_of(node)));
        }
        for (table, _) in metadata.catalog.tables() {
            let _turn = self.take_turn(table).await?;
            match self.repair_all(table).await {
                Err(error @ (Error::Lost { .. } | Error::OutOfReach { .. })) => {
                    tracing::warn!("a chunk cannot be rebuilt now: {error}")
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Why the stripes of some table could not do without a node, and what to do about it.
    pub fn obstacle_to_removal(&self, metadata: &Metadata, going: &Node) -> Option<String> {
        let obstacle = |(keyspace, table): (&Keyspace, &TableDescriptor)| {
            let (datacenter, options) = (going.datacenter.as_str(), &table.options.tiering);
            let stripes =
                metadata.catalog.table(table.key)?.stripes().filter(|stripe| stripe.datacenter == datacenter);
            // Stripes that no replica will read are dropped, and need no nodes.
            let has_replicas = |placement: &Placement| {
                placement
                    .next()
                    .unwrap_or(placement.replicas())
                    .iter()
                    .any(|node| metadata.nodes[node].datacenter == datacenter)
            };
            keyspace.placements().iter().any(has_replicas).then_some(())?;
            let widest = stripes.map(|stripe| stripe.data_chunks).max()?;
            let layout = Layout::of(metadata, (keyspace, table), datacenter, Some(going.id));
            let k = widest.min(options.data_chunks.unwrap_or(u32::MAX)) as usize;
            let (name, Layout { m, room, .. }) =
                (format!("{}.{}", keyspace.descriptor.name, table.name), &layout);
            let mut entries = vec![format!("'saving_target': {}", self.target_of(table))];
            entries
                .extend(options.cold_after_seconds.map(|seconds| format!("'cold_after_seconds': {seconds}")));
            let fewer = (*m).min(room.saturating_sub(1));
            entries.push(format!("'data_chunks': {}, 'parity_chunks': {fewer}", room - fewer));
            let advice = match fewer {
                0 => format!("ALTER TABLE {name} WITH tiering = {{}}; and then firn settle"),
                _ => format!("ALTER TABLE {name} WITH tiering = {{{}}};", entries.join(", ")),
            };
            // Stripes without parities are narrowed unasked, since that costs neither space nor safety.
            (k + m > *room && (*m > 0 || *room == 0)).then(|| {
                format!("the {k}+{m} stripes of {name} need {} nodes, and {room} would be left for them; first run {advice}", k + m)
            })
        };
        metadata.tables().find_map(obstacle)
    }
}
