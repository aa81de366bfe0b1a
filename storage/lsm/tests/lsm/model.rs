//! Random writes, flushes, compactions, sealing and crashes: every read must answer as the model does.

use std::sync::Arc;
use std::time::Duration;

use firn_io::{Clock, SeededRandom};
use firn_lsm::{CommitLogSync, Result};
use firn_model::*;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::index::{ByValue, matching};
use crate::node::{Node, TABLE};
use crate::workload::{self, live_rows};

const STEPS: i64 = 400;

struct Run {
    seed: u64,
    random: StdRng,
    node: Node,
    model: MemoryTable,
    /// Purging is only invisible if no write arrives with an older timestamp than a purged tombstone.
    purges: bool,
    /// A write that failed may or may not have been stored, so it is repeated after the restart.
    unacknowledged: Option<Partition>,
}

impl Run {
    async fn new(seed: u64) -> Self {
        let (mut random, mut node) = (StdRng::seed_from_u64(seed), Node::new());
        let purges = random.random();
        let options = &mut node.setup.descriptor.options;
        options.gc_grace_seconds = if purges { 0 } else { u32::MAX };
        options.compression.codec = (seed % 5) as i32;
        node.options.commitlog_sync = match seed % 3 {
            0 => CommitLogSync::Periodic(Duration::from_millis(200)),
            1 => CommitLogSync::Group(Duration::from_millis(1)),
            _ => CommitLogSync::Batch,
        };
        Self {
            seed,
            random,
            node: node.started().await,
            model: MemoryTable::default(),
            purges,
            unacknowledged: None,
        }
    }

    async fn step(&mut self, step: i64) -> Result<()> {
        let (node, random) = (&mut self.node, &mut self.random);
        match random.random_range(0..100) {
            0..4 => node.engine().flush(TABLE).await?,
            4 => node.engine().compact(TABLE).await?,
            5..9 => tokio::time::sleep(Duration::from_millis(random.random_range(0..3000))).await,
            9 => {
                node.setup.boundaries =
                    (0..random.random_range(0..4)).map(|_| Token(random.random())).collect();
                node.setup.boundaries.sort();
                node.configure();
            }
            10..13 => {
                let ends = [Token::MIN, Token(i64::MIN / 2), Token(0), Token(i64::MAX / 2)];
                node.purges_segments = random.random();
                if node.purges_segments {
                    let all = Vec::from_iter(node.table().installed_segments().iter().map(|it| it.0.id));
                    node.table().repeat_subtraction(&all)?;
                    node.subtract().await?;
                }
                let at = random.random_range(0..3);
                let cold_up_to = if random.random() { i64::MAX } else { step - 50 };
                if let Some((segment, metadata)) =
                    node.cut(TokenRange::new(ends[at], ends[at + 1]), cold_up_to).await?
                {
                    node.install(segment, &metadata)?;
                }
            }
            13..16 => drop(node.subtract().await?),
            31 => {
                let mut segments =
                    Vec::from_iter(node.table().installed_segments().into_iter().map(|it| it.0));
                if let Some(last) = segments.pop() {
                    node.subtract().await?;
                    node.table().unseal(last.id).await?;
                    node.table().install_segments(&segments)?;
                    node.fence(&[]);
                }
            }
            16 => node.disk.fail_after(random.random_range(0..40)),
            17 => self.crash().await,
            26 => {
                node.setup.indexes = vec![Arc::new(ByValue(step as u32))];
                node.configure();
            }
            27..31 => self.check_probe().await,
            18..26 => self.check().await,
            _ => {
                let timestamp = if self.purges { step } else { step - random.random_range(0..100) };
                let mutation = workload::mutation(random, timestamp, node.clock.now_seconds());
                self.write(mutation).await?;
            }
        }
        Ok(())
    }

    async fn write(&mut self, mutation: Partition) -> Result<()> {
        self.model.apply(mutation.clone());
        self.unacknowledged = Some(mutation.clone());
        // With a failing disk no flush frees memory, and the writer waits for good.
        let write = tokio::time::timeout(Duration::from_secs(60), self.node.write(mutation));
        write.await.map_err(|_| firn_lsm::Error::Unavailable("stalled".into()))??;
        self.unacknowledged = None;
        Ok(())
    }

    async fn crash(&mut self) {
        if self.random.random() {
            // The periodic mode promises nothing after a power cut, beyond what it has synced.
            let periodic = matches!(self.node.options.commitlog_sync, CommitLogSync::Periodic(_));
            if !periodic || self.node.engine().sync().await.is_ok() {
                self.node.disk.cut_power(&SeededRandom::new(self.random.random()));
            }
        }
        self.node.restart().await.unwrap_or_else(|error| panic!("seed {}: {error}", self.seed));
        if let Some(mutation) = self.unacknowledged.take() {
            self.write(mutation).await.unwrap();
        }
    }

    async fn check(&mut self) {
        let read = workload::read(&mut self.random, self.node.clock.now_seconds());
        // A read that repeats goes through the cache.
        for _ in 0..2 {
            self.compare(read.clone()).await;
        }
    }

    async fn check_probe(&mut self) {
        let Some(indexer) = self.node.setup.indexes.first() else { return };
        let first: u8 = self.random.random();
        let end = first.checked_add(self.random.random_range(1..80)).map(|end| vec![end].into());
        let probe = Probe { index: indexer.id(), terms: Slice { start: vec![first].into(), end } };
        let plain = workload::read(&mut self.random, self.node.clock.now_seconds());
        let read = Read { probe: Some(probe.clone()), ..plain.clone() };
        let found = live_rows(read, async |read| self.node.engine().read(read).await.unwrap()).await;
        let all = live_rows(plain, async |read| self.model.read(read)).await;
        assert_eq!(matching(found, &probe.terms), matching(all, &probe.terms), "seed {}", self.seed);
    }

    async fn compare(&self, read: Read) {
        let found = live_rows(read.clone(), async |read| self.node.engine().read(read).await.unwrap()).await;
        let whole = Read { max_rows: u32::MAX, max_bytes: u32::MAX, ..read.clone() };
        assert_eq!(
            found,
            live_rows(whole, async |read| self.model.read(read)).await,
            "seed {}: {read:?}",
            self.seed
        );
    }
}

/// `FIRN_SEEDS` runs more seeds than the default.
#[tokio::test(start_paused = true)]
async fn the_engine_answers_as_the_model_does_through_crashes() {
    for seed in 0..std::env::var("FIRN_SEEDS").map_or(30, |seeds| seeds.parse().unwrap()) {
        let mut run = Run::new(seed).await;
        for step in 0..STEPS {
            if let Err(error) = run.step(step).await {
                assert!(
                    run.node.disk.has_failed(),
                    "seed {seed}, step {step}: the disk is sound, and yet: {error}"
                );
                run.crash().await;
            }
        }
        run.crash().await;
        run.compare(Read::new(TABLE, Scope::Tokens(TokenRange::ALL), run.node.clock.now_seconds())).await;
        let listed = run.node.table().usage().sstables;
        assert_eq!(run.node.files(".sstable").len(), listed, "seed {seed} leaves garbage");
    }
}
