//! Atomic tables at chosen moments. The campaign tries them at random ones.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_config::Settings;
use firn_model::{Read, Scope, TokenRange};
use futures::FutureExt;
use scylla::statement::Consistency::One;
use tokio::time::Instant;

use super::changes::until_at_rest;
use super::client::Connections;
use super::world::World;
use crate::workload::history::History;
use crate::workload::{Client, Kind, Workload, atomic};

/// Five replicas, of which one may be down and two decode.
struct Registers {
    world: World,
    history: Rc<History>,
}

impl Registers {
    fn new() -> Self {
        let settings = Settings { num_tokens: 1, background_repair_enabled: false, ..Settings::default() };
        let mut world = World::started(1, 5, &settings);
        world.block_on(async {
            Workload::new(&[Kind::Oreas], 5)
                .create(&mut Connections::default(), "'datacenter1': 1", "", 5)
                .await
        });
        Self { world, history: Rc::default() }
    }

    fn write(&mut self, node: usize, value: Option<i64>) -> bool {
        let history = self.history.clone();
        self.world.block_on(async move {
            atomic::write(&history, "oreas", &mut Connections::default(), node, 0, value).await
        })
    }

    /// The coordinator reaches only itself and `also`, and then dies.
    fn write_midway(&mut self, node: usize, also: Option<usize>, value: i64) {
        self.world.mute(node, (0..5).filter(|other| Some(*other) != also));
        assert!(!self.write(node, Some(value)));
        self.world.cut_power(node);
        self.world.mute(node, []);
        self.world.start_all();
    }

    /// `None` if the read failed.
    fn read(&mut self, node: usize) -> Option<Option<i64>> {
        let history = self.history.clone();
        let read =
            async move { atomic::read(&history, "oreas", &mut Connections::default(), node, Some(0)).await };
        self.world.block_on(read).unwrap().map(|rows| rows.first().and_then(|row| row[1]))
    }

    /// Keeps node 0 busy, so that it asks fewer than a quorum. Gives each value, and how long its read took.
    fn read_busily(&mut self, table: &'static str) -> Vec<(Option<i64>, Duration)> {
        self.world.block_on(async move {
            let (mut client, mut answers) = (Connections::default(), Vec::new());
            for _ in 0..8 {
                let started = Instant::now();
                let rows =
                    client.query(0, One, &format!("SELECT v FROM coded.{table} WHERE k = 0")).await.unwrap();
                answers.push((rows[0][0], started.elapsed()));
            }
            answers
        })
    }

    fn repair(&mut self) {
        self.world.inside(0, async |node| node.repair(Default::default()).await.unwrap());
    }

    /// The slots of the elements that a replica holds of `v`.
    fn slots(&mut self, node: usize) -> Vec<u8> {
        self.world.inside(node, async |node| {
            let table = node.cluster.metadata().tables().next().unwrap().1.key;
            let page = node.engine.read(&Read::new(table, Scope::Tokens(TokenRange::ALL), 0)).await.unwrap();
            let cells =
                page.partitions.iter().flat_map(|partition| &partition.rows).map(|(_, row)| &row.cells()[0]);
            let registers = cells.filter_map(|cell| cell.register());
            registers
                .flat_map(|register| register.into_owned().elements)
                .map(|element| element.slot)
                .collect()
        })
    }
}

#[test]
fn the_checker_catches_a_skipped_write_back() {
    for is_planted in [false, true] {
        let mut registers = Registers::new();
        assert!(registers.write(0, Some(1)));
        registers.write_midway(0, Some(1), 2);
        for cluster in (0..5).filter(|_| is_planted).filter_map(|node| registers.world.cluster(node)) {
            for verb in [firn_atomic::WRITE_BACK, firn_atomic::COMMIT] {
                cluster.replace_handler(verb, Arc::new(|_| async { Ok(Bytes::new()) }.boxed()));
            }
        }
        registers.world.kill(4);
        assert_eq!(registers.read(0), Some(Some(2)));
        registers.world.start_all();
        registers.world.kill(1);
        assert!(registers.read(2).is_some());
        assert_eq!(registers.history.check().is_err(), is_planted);
    }
}

#[test]
fn many_writers_that_crash_midway_leave_the_last_value_readable() {
    let mut registers = Registers::new();
    assert!(registers.write(0, Some(1)));
    (0..10).for_each(|writer| registers.write_midway(writer % 5, None, 10 + writer as i64));
    assert_eq!(registers.slots(3).len(), 3);
    for down in 0..5 {
        registers.world.kill(down);
        assert_eq!(registers.read((down + 1) % 5), Some(Some(1)));
        registers.world.start_all();
    }
    assert!(registers.write(1, Some(2)));
    registers.world.run_for(Duration::from_millis(200));
    assert!((0..5).all(|node| registers.slots(node).len() == 1), "a completed write frees the rest");
}

#[test]
fn a_quiet_read_takes_one_round_even_from_a_replica_that_missed_the_write() {
    const LATENCY: Duration = Duration::from_millis(80);
    let mut registers = Registers::new();
    registers.world.kill(0);
    assert!(registers.write(1, Some(1)));
    registers.world.start_all();
    registers.world.set_latency(LATENCY);
    let mut rounds = |cql: &'static str| {
        registers.world.block_on(async move {
            let mut client = Connections::default();
            client.query(0, One, "SELECT rack FROM system.local WHERE key = 'other'").await.unwrap();
            let started = Instant::now();
            client.query(0, One, cql).await.unwrap();
            started.elapsed().as_millis() / (2 * LATENCY.as_millis())
        })
    };
    // This one opens the connections.
    rounds("SELECT v FROM coded.oreas WHERE k = 2");
    assert_eq!(rounds("SELECT v FROM coded.oreas WHERE k = 0"), 1);
    assert_eq!(rounds("UPDATE coded.oreas SET v = 2 WHERE k = 1"), 1);
    rounds("ALTER TABLE coded.oreas WITH atomic = {'protocol': 'treas'}");
    assert_eq!(rounds("UPDATE coded.oreas SET v = 3 WHERE k = 1"), 2);
}

#[test]
fn reads_of_fewer_replicas_keep_what_they_return_and_stop_once_more_than_f_hang() {
    let mut registers = Registers::new();
    assert!(registers.write(0, Some(1)));
    registers.world.query(0, One, "ALTER TABLE coded.oreas WITH speculative_retry = '20ms'");
    let answered = Rc::new(std::cell::RefCell::new(Vec::new()));
    let (history, log) = (registers.history.clone(), answered.clone());
    // Node 0 is kept busy, so that it asks three replicas.
    for _ in 0..3 {
        let (history, log) = (history.clone(), log.clone());
        registers.world.spawn(async move {
            let mut client = Connections::default();
            loop {
                let rows = atomic::read(&history, "oreas", &mut client, 0, Some(0)).await.unwrap();
                log.borrow_mut().push(rows.map(|rows| rows[0][1]));
            }
        });
    }
    registers.world.run_for(Duration::from_secs(1));

    // Only three replicas get this write, so it never completes. Once it is read, a quorum must have it.
    registers.world.mute(1, [3, 4]);
    assert!(!registers.write(1, Some(2)));
    assert_eq!(answered.borrow().last(), Some(&Some(Some(2))));
    registers.world.cut_power(1);
    registers.world.mute(1, []);
    registers.world.start_all();
    registers.world.kill(2);
    assert_eq!(registers.read(4), Some(Some(2)));
    registers.world.start_all();

    [3, 4].into_iter().for_each(|node| registers.world.isolate(node));
    registers.world.run_for(Duration::from_millis(500));
    answered.take();
    registers.world.run_for(Duration::from_secs(7));
    let answers = answered.take();
    assert!(!answers.is_empty() && answers.iter().all(Option::is_none), "{answers:?}");
}

#[test]
fn a_busy_read_does_not_wait_for_a_replica_that_it_can_do_without() {
    let mut registers = Registers::new();
    assert!(registers.write(0, Some(1)));
    registers.world.query(0, One, "ALTER TABLE coded.oreas WITH speculative_retry = '300ms'");
    let first_asked = (1..5).min_by_key(|node| registers.slots(*node)).unwrap();
    registers.world.mute(first_asked, [0]);
    let answers = registers.read_busily("oreas");
    assert!(answers.iter().any(|(_, took)| *took < Duration::from_millis(300)), "{answers:?}");
}

#[test]
fn a_busy_read_does_not_trust_f_replicas_even_if_they_decode() {
    let mut registers = Registers::new();
    let create = "CREATE TABLE coded.whole (k int PRIMARY KEY, v bigint, twin bigint) \
                  WITH atomic = {'protocol': 'oreas', 'failures': 1, 'concurrent_writes': 2}";
    registers.world.query(0, One, create);
    registers.world.query(0, One, "INSERT INTO coded.whole (k, v) VALUES (0, 1)");
    // The old value must come back as committed, or a read would doubt it anyway.
    registers.world.run_for(Settings::default().commitlog_sync_period + Duration::from_secs(1));
    registers.world.kill(0);
    registers.world.query(1, One, "INSERT INTO coded.whole (k, v) VALUES (0, 2)");
    registers.world.start_all();
    let answers = registers.read_busily("whole");
    assert!(answers.iter().all(|(value, _)| *value == Some(2)), "{answers:?}");
}

#[test]
fn reads_that_meet_writes_on_their_way_write_nothing_back() {
    let mut registers = Registers::new();
    let write_backs = Arc::new(std::sync::atomic::AtomicUsize::new(0));
    for cluster in (0..5).filter_map(|node| registers.world.cluster(node)) {
        let write_backs = write_backs.clone();
        let count = move |_| {
            write_backs.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            async { Err("no write-back is expected".into()) }.boxed()
        };
        cluster.replace_handler(firn_atomic::WRITE_BACK, Arc::new(count));
    }
    for node in 1..5 {
        let history = registers.history.clone();
        registers.world.spawn(async move {
            let mut client = Connections::default();
            loop {
                atomic::read(&history, "oreas", &mut client, node, Some(0)).await.unwrap();
            }
        });
    }
    assert!((1..8).all(|value| registers.write(0, Some(value))));
    assert_eq!(write_backs.load(std::sync::atomic::Ordering::Relaxed), 0);
    assert_eq!(registers.history.check(), Ok(()));
}

#[test]
fn repair_and_a_replacement_give_a_replica_its_own_element() {
    let mut registers = Registers::new();
    assert!(registers.write(0, Some(1)));
    let slots = [0, 1, 2, 3, 4].map(|node| registers.slots(node));
    assert_eq!(std::collections::BTreeSet::from_iter(slots.concat()), [0, 1, 2, 3, 4].into());

    registers.world.kill(4);
    assert!(registers.write(0, None) && registers.write(0, Some(2)));
    registers.world.start_all();
    registers.repair();
    // Only elements that were rebuilt are left in the end.
    for node in 0..4 {
        registers.world.wipe(node);
        until_at_rest(&mut registers.world);
    }
    assert_eq!([0, 1, 2, 3, 4].map(|node| registers.slots(node)), slots);
    assert_eq!(registers.read(0), Some(Some(2)));
}

#[test]
fn a_null_goes_only_after_repair_has_seen_it_everywhere_and_its_grace_has_passed() {
    let mut registers = Registers::new();
    registers.world.query(0, One, "ALTER TABLE coded.oreas WITH gc_grace_seconds = 5");
    let elements_after_grace = |registers: &mut Registers| {
        registers.world.run_for(Duration::from_secs(7));
        (0..5).for_each(|node| {
            registers.world.inside(node, async |node| node.compact(Default::default()).await.unwrap())
        });
        (0..5).map(|node| registers.slots(node).len()).sum::<usize>()
    };
    assert!(registers.write(0, Some(1)));
    registers.world.kill(4);
    assert!(registers.write(0, None));
    registers.world.start_all();
    assert_eq!(elements_after_grace(&mut registers), 5);
    registers.repair();
    assert_eq!(elements_after_grace(&mut registers), 5, "the first pass only brings it to the fifth");
    registers.repair();
    assert_eq!(elements_after_grace(&mut registers), 0);
    assert_eq!(registers.read(4), Some(None));
}
