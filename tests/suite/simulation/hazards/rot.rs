//! Stored bytes go bad, and `firn scrub` mends them.

use std::path::Path;

use firn_io::Random;

use super::Scene;
use crate::simulation::changes::until_whole;

impl Scene<'_> {
    pub(super) fn rot_one_node(&mut self) {
        let victim = self.any_node();
        self.delete_some();
        // The victim may then be the last to have some tombstones.
        if self.plan.short_grace.is_some() && self.world.one_in(2) {
            until_whole(self.world);
            self.command(victim, async |node| node.flush(Default::default()).await);
            self.command(victim, async |node| node.repair(Default::default()).await);
            self.purge_on_all_but(Some(victim));
        }
        self.rot(victim, 2, Reach::Blocks);
        self.plan.faults.inflict(self.world);
        self.scrub();
    }

    pub(super) fn rot_in_turn(&mut self) {
        self.maybe_inflict();
        until_whole(self.world);
        for victim in self.world.members() {
            self.rot(victim, 1, Reach::Anywhere);
            self.world.run_up_to(500);
            self.scrub();
        }
    }

    /// Damages one in so many of a node's stored files.
    fn rot(&mut self, node: usize, one_in: u64, reach: Reach) {
        self.command(node, async |node| node.flush(Default::default()).await);
        let disk = self.world.machines[node].disk.borrow();
        for (path, size) in disk.files("/node/data".as_ref()) {
            let blocks = || disk.inspect_durable(&path, blocks_of_sstable).flatten();
            let bytes = match (kind_of(&path), reach) {
                ("sstable", Reach::Blocks) => blocks().unwrap_or_default(),
                ("sstable", _) => blocks().map_or(0..0, |blocks| blocks.start..size),
                ("chunk", _) | ("segment" | "manifest", Reach::Anywhere) => 0..size,
                _ => 0..0,
            };
            if !bytes.is_empty() && self.world.one_in(one_in) {
                crate::simulation::client::expect_errors_about(&path);
                disk.rot(&path, bytes.start + self.world.random.below(bytes.end - bytes.start));
            }
        }
    }
}

/// Which bytes may rot.
#[derive(Clone, Copy)]
enum Reach {
    /// The blocks of SSTables, and chunks.
    Blocks,
    /// Also what a node reads only when it starts.
    Anywhere,
}

fn kind_of(path: &Path) -> &str {
    path.extension().or(path.file_name()).and_then(|it| it.to_str()).unwrap()
}

/// Where the blocks lie in an SSTable's file, if it is complete. They follow a header, and its last word says
/// where they end.
fn blocks_of_sstable(file: &[u8]) -> Option<std::ops::Range<u64>> {
    const HEADER_BYTES: u64 = 16;
    let end = u64::from_le_bytes(*file.last_chunk()?);
    (end < file.len() as u64).then_some(HEADER_BYTES..end)
}
