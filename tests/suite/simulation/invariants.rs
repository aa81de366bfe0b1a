//! The invariants of tiering, checked on the simulated disks and on each replica's own storage.
//!
//! After every step: all nodes share one history of the metadata, each chunk that the catalog names is durable where it says, each stripe's parities are those
//! of its members on different nodes, and each segment's metadata is durable on enough nodes. On request: each
//! acknowledged write is on a quorum of replicas, and no garbage is left.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use firn_cluster::Metadata;
use firn_model::catalog::{Chunk, ObjectId, Stripe};
use firn_model::{NodeId, PartitionKey, Read, Scope, TokenRange};
use firn_types::{CqlType, Order};

use firn_tiering::{ColdStore, MemoryStore};

use super::machine::Machine;
use super::world::{World, address};
use crate::workload::rows::RowModel;

const DATA: &str = "/node/data";

#[derive(Default)]
pub struct Invariants {
    pub violations: Vec<String>,
    /// The newest that any node has had, whether it serves, is starting or has stopped. Every sweep goes by this
    /// or an older one, so nothing that it names may be gone.
    metadata: Option<Arc<Metadata>>,
    /// The epoch, and the count of changes to file names and objects, at the last check.
    checked: (u64, u64),
    /// The stripes whose bytes have been checked, by their chunks. Those never change.
    verified: BTreeSet<Vec<ObjectId>>,
    /// The metadata of each epoch, as the first node to reach it had it.
    history: BTreeMap<u64, bytes::Bytes>,
    /// Each machine's epoch at the last step.
    epochs: BTreeMap<usize, u64>,
}

impl Invariants {
    pub fn newest_epoch(&self) -> u64 {
        self.metadata.as_ref().map_or(0, |metadata| metadata.epoch)
    }

    /// Nodes at the same epoch must have the same metadata.
    fn check_history(&mut self, world: &World) {
        for (node, machine) in world.machines.iter().enumerate() {
            let Some(metadata) = machine.metadata.borrow().as_ref().map(|it| it.borrow().clone()) else {
                continue;
            };
            if self.epochs.insert(node, metadata.epoch) != Some(metadata.epoch) && self.violations.is_empty()
            {
                let own = metadata.to_bytes();
                if *self.history.entry(metadata.epoch).or_insert_with(|| own.clone()) != own {
                    self.violations.push(format!(
                        "node {node} has other metadata than its peers at epoch {}",
                        metadata.epoch
                    ));
                }
            }
        }
    }

    pub fn check_step(&mut self, world: &World) {
        self.check_history(world);
        let known =
            world.machines.iter().filter_map(|it| Some(it.metadata.borrow().as_ref()?.borrow().clone()));
        self.metadata = known.chain(self.metadata.take()).max_by_key(|metadata| metadata.epoch);
        let Some(metadata) = self.metadata.clone().filter(|_| self.violations.is_empty()) else { return };
        let name_changes: u64 =
            world.machines.iter().map(|machine| machine.disk.borrow().name_changes()).sum();
        let now = (metadata.epoch, name_changes + cold_store(world).changes());
        if now != self.checked {
            self.checked = now;
            self.violations = Vec::from_iter(self.check(world, &metadata).err());
        }
    }

    fn check(&mut self, world: &World, metadata: &Metadata) -> Result<(), String> {
        for stripe in metadata.catalog.stripes() {
            let chunks = Vec::from_iter(stripe.chunks().map(|chunk| chunk.id));
            let is_new = !self.verified.contains(&chunks);
            let mut bytes = BTreeMap::new();
            for chunk in stripe.chunks().filter(|chunk| !is_taken_away(world, metadata, chunk)) {
                let found = stored(world, metadata, chunk, is_new);
                bytes.insert(
                    chunk.id,
                    found.ok_or_else(|| {
                        format!("chunk {} of stripe {} is not durable", chunk.id, stripe.id)
                    })?,
                );
            }
            if is_new && bytes.len() == chunks.len() {
                check_code(stripe, &bytes)?;
                self.verified.insert(chunks);
            }
        }
        for (table, catalog) in metadata.catalog.tables() {
            let keyspace = metadata.table(table).unwrap().0;
            for segment in catalog.segments() {
                let path = PathBuf::from(format!("{DATA}/{table}/{}.segment", segment.id));
                let keeps = |node: &&NodeId| {
                    let machine = machine(world, metadata, **node);
                    let is_durable =
                        |path: &Path| machine.disk.borrow().inspect_durable(path, |_| ()).is_some();
                    // A file that the test has rotted is set aside at the next start.
                    is_durable(&path)
                        || is_wiped(world, metadata, **node, segment.id)
                        || machine.forgotten_files.borrow().contains(&path)
                        || machine
                            .disk
                            .borrow()
                            .rotten_files()
                            .contains(&path.with_added_extension("damaged"))
                };
                let replicas = metadata
                    .replicas_in(keyspace, metadata.ring.index_of(segment.tokens.end), &segment.datacenter)
                    .count();
                let needed = catalog
                    .members(segment.id)
                    .map(|(stripe, _)| stripe.parities.len() + 1)
                    .fold(replicas, usize::min);
                if metadata.nodes.keys().filter(keeps).take(needed).count() < needed {
                    return Err(format!(
                        "the metadata of segment {} is durable on fewer than {needed} nodes",
                        segment.id
                    ));
                }
            }
        }
        Ok(())
    }
}

fn index_of(world: &World, metadata: &Metadata, node: NodeId) -> usize {
    let ip = metadata.nodes[&node].addresses.internode.ip();
    (0..world.nodes()).find(|index| address(*index) == ip).unwrap()
}

fn machine<'a>(world: &'a World, metadata: &Metadata, node: NodeId) -> &'a Machine {
    &world.machines[index_of(world, metadata, node)]
}

/// The test's own view of the store, which none of its faults touch.
fn cold_store(world: &World) -> &MemoryStore {
    world.machines[0].cold_store.memory().unwrap()
}

/// Whether the test itself has destroyed the chunk.
fn is_taken_away(world: &World, metadata: &Metadata, chunk: &Chunk) -> bool {
    match chunk.offloaded {
        true => cold_store(world).is_harmed(&ColdStore::path_of(metadata.cluster_id, chunk)),
        false => {
            is_wiped(world, metadata, chunk.home, chunk.id)
                || machine(world, metadata, chunk.home)
                    .forgotten_files
                    .borrow()
                    .contains(&Path::new(DATA).join("chunks").join(chunk.name()))
        }
    }
}

/// Whether the test has taken away the disk on which the node had this object.
fn is_wiped(world: &World, metadata: &Metadata, node: NodeId, object: ObjectId) -> bool {
    let replaced_at = metadata.nodes[&node].replaced_at;
    let wiped_at = machine(world, metadata, node).wiped_at_epoch.get();
    wiped_at.is_some_and(|wiped_at| replaced_at <= wiped_at || object.operation < replaced_at)
}

/// The chunk's bytes if they are `wanted`, and else none of them.
fn stored(world: &World, metadata: &Metadata, chunk: &Chunk, wanted: bool) -> Option<Vec<u8>> {
    let take = |bytes: &[u8]| {
        (bytes.len() as u64 == chunk.length).then(|| if wanted { bytes.into() } else { Vec::new() })
    };

    match chunk.offloaded {
        true => take(&cold_store(world).contents(&ColdStore::path_of(metadata.cluster_id, chunk))?),
        false => {
            let home = machine(world, metadata, chunk.home);
            home.disk.borrow().inspect_durable(&Path::new(DATA).join("chunks").join(chunk.name()), take)?
        }
    }
}

/// With the right parities on different nodes, any m of those may be lost.
fn check_code(stripe: &Stripe, bytes: &BTreeMap<ObjectId, Vec<u8>>) -> Result<(), String> {
    let is_right = stripe.parities.iter().all(|parity| {
        let mut sum = vec![0; bytes.values().map(Vec::len).max().unwrap_or(0)];
        parity.parts().for_each(|part| firn_erasure::accumulate(1, &bytes[&part.id], &mut sum));
        for member in &stripe.members {
            firn_erasure::accumulate(
                firn_erasure::weight(parity.row, member.column).unwrap(),
                &bytes[&member.chunk.id],
                &mut sum,
            );
        }
        sum.iter().all(|byte| *byte == 0)
    });
    let is_spread = BTreeSet::from_iter(stripe.homes()).len() == stripe.homes().count();
    if is_right && is_spread {
        Ok(())
    } else {
        Err(format!("stripe {} could not be decoded: {stripe:?}", stripe.id))
    }
}

/// Reads `ks.rows` from each replica's own storage, while all are up and no range moves.
pub fn check_replicas(world: &mut World, model: &RowModel) -> Result<(), String> {
    // The clients work on, so only what was acknowledged before the reads counts.
    let acknowledged = model.acknowledged();

    let metadata = world.metadata().unwrap();
    let (keyspace, table) = metadata.tables().find(|(_, table)| table.name == "rows").unwrap();
    let read =
        Arc::new(Read { max_bytes: u32::MAX, ..Read::new(table.key, Scope::Tokens(TokenRange::ALL), 0) });
    let start = |node: &NodeId| {
        let read = read.clone();
        let page = world.spawn_inside(index_of(world, &metadata, *node), async move |node| {
            loop {
                match node.engine.read(&read).await {
                    Ok(page) => return page,
                    Err(_) => tokio::time::sleep(std::time::Duration::from_millis(200)).await,
                }
            }
        });
        (*node, page)
    };
    let reads: Vec<_> = metadata.nodes.keys().map(start).collect();
    let pages = BTreeMap::from_iter(reads.into_iter().map(|(node, page)| (node, world.finish(page))));
    acknowledged.into_iter().try_for_each(|((partition, row), timestamp)| {
        let (key, mut clustering) =
            (PartitionKey::new((partition as i32).to_be_bytes().to_vec().into()), Vec::new());
        CqlType::Int.encode_ordered(&(row as i32).to_be_bytes(), Order::Ascending, &mut clustering).unwrap();
        // A delete that has been purged leaves nothing behind, or only older tombstones.
        let may_be_purged =
            table.options.gc_grace_seconds < 60 && model.was_deleted_since((partition, row), timestamp);
        let has_it = |node: &&NodeId| {
            let Some(partition) = pages[node].partitions.iter().find(|it| it.key == key) else {
                return may_be_purged;
            };
            let row = partition.rows.iter().find(|(other, _)| *other == clustering).map(|(_, row)| row);
            let deleted = partition.head.covering(&clustering).max(row.and_then(|row| row.deletion()));
            let (deleted, written) =
                (deleted.map(|it| it.timestamp), row.and_then(|row| Some(row.liveness()?.timestamp)));
            deleted.max(written) >= Some(timestamp) || may_be_purged && written <= deleted
        };
        let replicas = keyspace.replicas(metadata.ring.index_of(key.token));
        match replicas.iter().filter(has_it).count() {
            count if count * 2 > replicas.len() => Ok(()),
            count => Err(format!(
                "the write of {timestamp} to row {:?} is on only {count} of {replicas:?}",
                (partition, row)
            )),
        }
    })
}

/// Fails unless the disks and the cold store hold just what the catalog and the manifests list.
pub fn assert_no_garbage(world: &mut World) {
    let metadata = world.metadata().unwrap();
    let chunks = || metadata.catalog.stripes().flat_map(Stripe::chunks);
    let objects = cold_store(world).paths().into_iter().filter(|path| path.ends_with(".chunk"));
    assert_eq!(
        BTreeSet::from_iter(objects),
        chunks()
            .filter(|chunk| chunk.offloaded)
            .map(|it| ColdStore::path_of(metadata.cluster_id, it))
            .collect()
    );
    for &id in metadata.nodes.keys() {
        let node = index_of(world, &metadata, id);
        let tables = world.inside(node, async |node| node.engine.tables());
        let mut expected: BTreeSet<_> =
            chunks().filter(|it| !it.offloaded && it.home == id).map(Chunk::name).collect();
        expected.extend(
            tables
                .iter()
                .flat_map(|table| table.installed_segments())
                .map(|(it, _)| format!("{}.segment", it.id)),
        );
        let files = world.machines[node].disk.borrow().files(DATA.as_ref());
        let names = files.iter().map(|(path, _)| path.file_name().unwrap().to_str().unwrap().to_owned());
        let (sstables, others): (Vec<_>, Vec<_>) =
            names.filter(|name| name != "manifest").partition(|name| name.ends_with(".sstable"));
        assert_eq!(BTreeSet::from_iter(others), expected, "node {node}");
        assert_eq!(
            sstables.len(),
            tables.iter().map(|table| table.usage().sstables).sum::<usize>(),
            "node {node}"
        );
    }
}
