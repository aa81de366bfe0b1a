//! A power cut at every step of every operation on sealed data, on each node in turn.
//!
//! A step is a creation, fsync, rename or removal on the node's disk. Outside a campaign only some are tried.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use firn_cluster::Metadata;
use firn_config::{CommitlogSync, Settings};
use firn_io::Random;
use firn_model::Token;
use scylla::statement::Consistency::{All, One};

use super::invariants::assert_no_garbage;
use super::world::World;
use crate::harness::short_or_full;

const NODES: usize = 4;
const ROWS: i32 = 32;

struct Table {
    world: World,
    versions: BTreeMap<i32, i64>,
    /// Whether a parity log has been seen since this was cleared.
    had_log: Cell<bool>,
}

#[test]
fn a_crash_at_any_step_of_sealing_offloading_rewriting_folding_or_unsealing_loses_nothing() {
    let crash_through = |victim: usize| {
        let (mut table, stride) = (Table::new(victim as u64), short_or_full(41, 1));
        let cycles = (victim * 7 % stride..).step_by(stride).map(|step| table.cycle(victim, step as u64));
        let crashes: usize = cycles.take_while(|crashes| *crashes > 0).sum();
        println!("node {victim} crashed {crashes} times");
        assert!(crashes >= short_or_full(2, 100), "{crashes}");
    };
    std::thread::scope(|scope| (0..NODES).for_each(|victim| _ = scope.spawn(move || crash_through(victim))));
}

fn count(metadata: &Metadata, is_counted: impl Fn(&firn_model::catalog::Parity) -> bool) -> usize {
    metadata.catalog.stripes().flat_map(|stripe| &stripe.parities).filter(|parity| is_counted(parity)).count()
}

impl Table {
    fn new(seed: u64) -> Self {
        let settings = Settings {
            num_tokens: 1,
            commitlog_sync: CommitlogSync::Batch,
            file_cache_size: 0,
            cold_cache_size: 0,
            tiering_interval: Duration::from_secs(86_400),
            background_repair_enabled: false,
            ..Settings::default()
        };
        let mut world = World::started(seed, NODES, &settings);
        world.query(
            0,
            One,
            "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3}",
        );
        world.query(0, One, "CREATE TABLE ks.t (k int PRIMARY KEY, v bigint, padding text)");
        let mut table = Self { world, versions: BTreeMap::new(), had_log: Cell::new(false) };
        (0..ROWS).for_each(|key| table.write(key));
        table
    }

    /// Takes the table through each operation and back, and gives the number of those that reached `step`.
    fn cycle(&mut self, victim: usize, step: u64) -> usize {
        let mut crashes = 0;
        let mut operate = |table: &mut Self, target: f64| {
            table.world.query(
                0,
                One,
                &format!("ALTER TABLE ks.t WITH tiering = {{'saving_target': {target}}}"),
            );
            crashes += usize::from(table.settle_with_crash(victim, step));
            table.world.metadata().unwrap()
        };
        let sealed = operate(self, 0.3);
        assert!(count(&sealed, |_| true) > 0, "it seals");
        let offloaded = operate(self, 0.5);
        assert!(count(&offloaded, |parity| parity.chunk.offloaded) > 0, "it offloads");

        // One member of a full stripe changes, so its parities follow by delta.
        let catalog = offloaded.catalog.tables().next().unwrap().1;
        let member = &catalog.stripes().find(|stripe| stripe.members.len() == 2).unwrap().members[0];
        let tokens = catalog.segment(member.segment).unwrap().tokens;
        self.write((0..ROWS).find(|key| tokens.contains(Token::of(&key.to_be_bytes()))).unwrap());
        self.had_log.set(false);
        let rewritten = operate(self, 0.5);
        assert!(
            self.had_log.get() && count(&rewritten, |parity| parity.log.is_some()) == 0,
            "it logs, and folds the log"
        );

        assert_eq!(count(&operate(self, 0.0), |_| true), 0, "it unseals");
        crashes
    }

    fn write(&mut self, key: i32) {
        let version = *self.versions.entry(key).and_modify(|version| *version += 1).or_default();
        let padding: String = (0..128).map(|_| format!("{:016x}", self.world.random.next_u64())).collect();
        self.world.query(
            0,
            All,
            &format!("INSERT INTO ks.t (k, v, padding) VALUES ({key}, {version}, '{padding}')"),
        );
    }

    /// Says whether the victim reached its step.
    fn settle_with_crash(&mut self, victim: usize, step: u64) -> bool {
        let disk = self.world.machines[victim].disk.borrow().clone();
        disk.fail_after_steps(Some(step));
        self.settle((victim + 1) % NODES, || disk.has_failed());
        let has_crashed = disk.has_failed();
        disk.fail_after_steps(None);
        if has_crashed {
            self.world.cut_power(victim);
            self.world.start_all();
            self.settle(victim, || false);
        }
        assert_no_garbage(&mut self.world);
        let expected = Vec::from_iter(
            self.versions.iter().map(|(key, version)| vec![Some((*key).into()), Some(*version)]),
        );
        for node in [victim, (victim + 2) % NODES] {
            let mut found = self.world.query(node, One, "SELECT k, v FROM ks.t");
            found.sort();
            assert_eq!(found, expected, "after step {step} on node {victim}");
        }
        has_crashed
    }

    fn settle(&mut self, node: usize, is_cut_short: impl Fn() -> bool) {
        let settled = self.world.spawn_inside(node, async |node| node.settle(Default::default()).await);
        self.world.run_until("settle ends", |world| {
            self.had_log
                .update(|had| had || count(&world.metadata().unwrap(), |parity| parity.log.is_some()) > 0);
            settled.borrow().is_some() || is_cut_short()
        });
        settled.take().filter(|_| !is_cut_short()).transpose().unwrap();
    }
}
