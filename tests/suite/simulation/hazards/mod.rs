//! What the world does to a database besides crashes and partitions: disks rot or are rolled back, clocks jump,
//! nodes stay away, the factor dips, and the cold store fails.
//!
//! A hazard destroys at most one copy of anything, and has it mended before the next goes. A passing fault often
//! strikes in the middle.

mod clock;
mod deletes;
mod old_disk;
mod rot;
mod store;

use std::time::Duration;

use firn_server::Operations;

use super::archive::Archive;
use super::changes::until_whole;
use super::clients::Clients;
use super::plan::Plan;
use super::world::World;

const COMMAND_ATTEMPTS: u32 = 60;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hazard {
    /// One node's SSTables and chunks rot, and stay so through a passing fault.
    Rot,
    /// Every node's files rot, one node after another, and each is scrubbed before the next.
    RotInTurn,
    /// One clock is a year off, for seconds or for good.
    ClockJump,
    /// A node stays away for longer than `gc_grace_seconds`, while the others delete rows and compact.
    LongAbsence,
    /// The replication factor goes to 1 and back to 3, with deletes in between.
    FactorDip,
    /// The cold store is away, slow or not mounted, refuses, errs, or acknowledges what it has not stored.
    StoreTrouble,
    /// The cold store loses or damages one object of several stripes.
    LostObjects,
    /// A node is started from an older copy of its disk.
    OldDisk,
}

impl Hazard {
    /// Whether it takes away a copy or a replica, which must not meet the loss of another disk.
    pub fn needs_every_copy(self) -> bool {
        !matches!(self, Self::ClockJump | Self::StoreTrouble)
    }
}

/// What the hazards act on.
pub struct Scene<'a> {
    pub world: &'a mut World,
    pub plan: &'a Plan,
    pub archive: &'a mut Archive,
    pub clients: &'a mut Clients,
}

impl Scene<'_> {
    pub fn suffer(&mut self, hazard: Hazard) {
        match hazard {
            Hazard::Rot => self.rot_one_node(),
            Hazard::RotInTurn => self.rot_in_turn(),
            Hazard::ClockJump => self.jump_a_clock(),
            Hazard::LongAbsence => self.keep_a_node_away(),
            Hazard::FactorDip => self.dip_the_factor(),
            Hazard::StoreTrouble => self.trouble_the_store(),
            Hazard::LostObjects => self.lose_objects(),
            Hazard::OldDisk => self.start_an_old_disk(),
        }
    }

    /// Runs `firn scrub` until it succeeds. No damage may outlast that, except in files that are about to go.
    fn scrub(&mut self) {
        until_whole(self.world);
        self.command(self.any_node(), async |node| node.scrub(Default::default()).await);
        let rotten = |world: &World| {
            let disks = world.members().into_iter().map(|node| world.machines[node].disk.borrow().clone());
            // A file that a start has set aside stays for the operator.
            Vec::from_iter(
                disks
                    .flat_map(|disk| disk.rotten_files())
                    .filter(|path| path.extension().is_none_or(|it| it != "damaged")),
            )
        };
        let what = format!("these files are gone, which scrub left damaged: {:?}", rotten(self.world));
        self.world.run_until(&what, |world| rotten(world).is_empty());
    }

    /// Waits out `gc_grace_seconds`, and has nodes compact, so that they purge whatever they think they may.
    fn purge_on_all_but(&mut self, spared: Option<usize>) {
        self.world.run_for(self.plan.short_grace.unwrap() + Duration::from_secs(2));
        for node in self.world.staying().into_iter().filter(|node| Some(*node) != spared) {
            // A compaction may need a chunk of the node that is away.
            self.world.inside(node, async |node| drop(node.compact(Default::default()).await));
        }
    }

    fn maybe_inflict(&mut self) {
        if self.world.one_in(2) {
            self.plan.faults.inflict(self.world);
        }
    }

    fn delete_some(&mut self) {
        self.archive.delete_some(self.world, self.any_node());
    }

    fn any_node(&self) -> usize {
        self.world.pick(&self.world.staying())
    }

    /// Repeats an operator's command until it succeeds.
    fn command<E: std::fmt::Debug>(
        &mut self,
        node: usize,
        command: impl AsyncFn(Operations) -> Result<(), E> + 'static,
    ) {
        let outcome = self.world.inside(node, async move |node| {
            for _ in 1..COMMAND_ATTEMPTS {
                match command(node.clone()).await {
                    Ok(()) => return Ok(()),
                    Err(_) => tokio::time::sleep(Duration::from_secs(1)).await,
                }
            }
            command(node).await.map_err(|error| format!("{error:?}"))
        });
        assert_eq!(outcome, Ok(()), "seed {}: a command on node {node} keeps failing", self.world.seed);
    }
}
