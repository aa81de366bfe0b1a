//! Conditional writes and serial reads, by Paxos on each partition. This file is the proposer.
//!
//! 1. **Prepare.** A quorum promises a ballot, and reports the proposal that each accepted last.
//! 2. **Finish.** If the highest of those has a mutation that is not known to be on a quorum, the proposer has
//!    it accepted and applied, and starts again. So a new proposal is made only once all earlier changes are
//!    on a quorum, and a replica need remember only one.
//! 3. **Read** at a quorum, and decide.
//! 4. **Accept.** Also a decision to change nothing is proposed, which keeps any older proposal that only a
//!    minority accepted from ever being finished.
//! 5. **Commit.** The replicas apply the mutation and fsync it. Then they are told to let go of their copy.
//!
//! A ballot is a time in microseconds, and is the timestamp of the change. One from a fast clock would stay, so a
//! proposer whose clock is in doubt goes by the agreed time, and acceptors refuse one that is far ahead of them. If
//! such a ballot was stored all the same, only its own partition has to pass it.
//!
//! A proposer that is preempted in step 4 cannot tell whether a rival will finish its proposal. Each proposal
//! therefore lists the latest changes, and the proposer finds the answer there on its next attempt. Only a
//! timeout leaves the outcome unknown.

mod acceptor;

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::Metadata;
use firn_model::NodeId;
use firn_model::{Mutation, Page, PartitionKey, Read, Scope, TableKey};
use prost::Message;
use tokio::time::{Instant, sleep, timeout_at};

use self::acceptor::{Proposal, REGISTER_LIFE_SECONDS, Request, Step, decode_reply};
pub use self::acceptor::{Register, adopt, register};
use crate::message::Fault;
use crate::read::{Patience, RangeReader};
use crate::round::{Progress, Round, Setback};
use crate::route::{Nodes, Route};
use crate::{Coordinator, Error, Level, Stage, StagedError, verbs};

const HISTORY_ENTRIES: usize = 128;
const HISTORY_MICROS: i64 = 60_000_000;
/// Other replicas may have forgotten what came after a proposal this old, so it is not finished.
const ABANDONED_MICROS: i64 = REGISTER_LIFE_SECONDS as i64 * 1_000_000 / 2;
const LONGEST_BACKOFF: Duration = Duration::from_millis(250);

/// Gets the answer to the read and the timestamp for the change, and gives the change, if any.
trait Decide: FnMut(Page, i64) -> Option<Mutation> + Send {}

impl<F: FnMut(Page, i64) -> Option<Mutation> + Send> Decide for F {}

struct Transaction<'a> {
    coordinator: &'a Coordinator,
    read: &'a Read,
    key: &'a PartitionKey,
    /// Whether to read past the end of a page.
    whole: bool,
    serial: Level,
    commit: Level,
    deadline: Instant,
    /// This transaction's changes that some replica may have accepted. At most one can be chosen.
    in_doubt: Vec<Attempt>,
    stage: Stage,
    /// The time at which the present attempt began.
    now_micros: i64,
    /// The highest ballot that it has used or lost to.
    highest_ballot: i64,
}

struct Attempt {
    table: TableKey,
    origin: i64,
    seen: Page,
    mutation: Bytes,
}

impl Coordinator {
    /// Reads part of one partition and perhaps changes it, as one linearizable step. `serial` is
    /// [`Level::Quorum`] or [`Level::LocalQuorum`]. `decide` may be called several times, and its last answer
    /// is the one that took effect.
    pub async fn compare_and_set(
        &self,
        read: &Read,
        serial: Level,
        commit: Level,
        decide: impl FnMut(Page, i64) -> Option<Mutation> + Send,
    ) -> Result<(), StagedError> {
        self.transact(read, true, serial, commit, decide).await
    }

    /// One page of one partition, which reflects every conditional write before it.
    pub async fn read_serial(&self, read: &Read, serial: Level) -> Result<Page, Error> {
        let mut page = Page::default();
        let keep = |seen, _| {
            page = seen;
            None
        };
        self.transact(read, false, serial, serial, keep).await.map_err(|staged| staged.error)?;
        Ok(page)
    }

    async fn transact(
        &self,
        read: &Read,
        whole: bool,
        serial: Level,
        commit: Level,
        decide: impl Decide,
    ) -> Result<(), StagedError> {
        let Scope::Partition(key) = &read.scope else {
            return Err(Stage::Preparing.of()(Error::NotOnePartition));
        };
        let deadline =
            Instant::now() + self.settings.cas_contention_timeout + self.settings.write_request_timeout;
        let metadata = self.cluster.metadata();
        let route = self.route_read(&metadata, read.table, key.token, serial);
        let shortfall = route.map_err(Stage::Preparing.of())?.quota.shortfall();
        self.route(&metadata, read.table, key.token, commit).map_err(Stage::Applying.of())?;
        // This node's transactions take turns instead of preempting each other.
        let turn = timeout_at(deadline, self.proposing.lock(read.table.id, key.token)).await;
        let _turn = turn.map_err(|_| Stage::Preparing.of()(Error::Timeout(shortfall)))?;

        let (in_doubt, stage) = (Vec::new(), Stage::Preparing);
        let mut transaction = Transaction {
            coordinator: self,
            read,
            key,
            whole,
            serial,
            commit,
            deadline,
            in_doubt,
            stage,
            now_micros: 0,
            highest_ballot: 0,
        };
        transaction.run(decide).await.map_err(|error| match transaction.stage {
            Stage::Applying => Stage::Applying.of()(error.after_effects()),
            Stage::Preparing if transaction.in_doubt.is_empty() => Stage::Preparing.of()(error),
            Stage::Preparing => Stage::Preparing.of()(Error::OutcomeUnknown(shortfall)),
        })
    }
}

impl Transaction<'_> {
    async fn run(&mut self, mut decide: impl Decide) -> Result<(), Error> {
        let coordinator = self.coordinator;
        let mut defeats = 0;
        loop {
            let (started, metadata) = (Instant::now(), coordinator.cluster.metadata());
            let Err(setback) = self.attempt(&metadata, &mut decide).await else { return Ok(()) };
            if let Setback::Preempted { ballot, .. } = setback {
                self.highest_ballot = self.highest_ballot.max(ballot);
                // Long enough for the rival to finish, if its rounds take as long as ours.
                defeats += 1;
                let longest = (started.elapsed() * 2 + Duration::from_millis(2)) * defeats;
                let longest_micros = longest.min(LONGEST_BACKOFF).as_micros() as u64;
                sleep(Duration::from_micros(coordinator.io.random.below(longest_micros))).await;
            }
            coordinator.recover(setback, self.deadline).await?;
        }
    }

    /// The node remembers a ballot for its other transactions only if a clock that is right could have made it.
    fn next_ballot(&mut self) -> Result<i64, Error> {
        self.now_micros = self.coordinator.time_for_ordering()?;
        let (last, credible) =
            (&self.coordinator.last_ballot, self.coordinator.latest_credible_micros(self.now_micros));
        let shared = Some(last.load(Ordering::Relaxed)).filter(|last| *last <= credible);
        self.highest_ballot = self.highest_ballot.max(self.now_micros).max(shared.unwrap_or(0)) + 1;
        if shared.is_none() {
            last.store(self.now_micros, Ordering::Relaxed);
        } else if self.highest_ballot <= credible {
            last.fetch_max(self.highest_ballot, Ordering::Relaxed);
        }
        Ok(self.highest_ballot)
    }

    async fn attempt(&mut self, metadata: &Metadata, decide: &mut impl Decide) -> Result<(), Setback> {
        let route = self.coordinator.route_read(metadata, self.read.table, self.key.token, self.serial)?;
        if self.in_doubt.iter().any(|attempt| attempt.table != route.table) {
            return Err(Error::Timeout(route.quota.shortfall()).into());
        }
        let ballot = self.next_ballot()?;
        let promises = self.ask(&route, Step::Prepare(ballot)).await?;
        let is_settled =
            |origin| promises.iter().any(|other| other.origin == origin && other.mutation.is_none());
        let mut latest = promises.iter().max_by_key(|proposal| proposal.ballot).cloned().unwrap_or_default();
        let unfinished = latest.mutation.clone().filter(|_| !is_settled(latest.origin));
        let unfinished = unfinished.filter(|_| latest.ballot > ballot - ABANDONED_MICROS);
        if let Some(mutation) = &unfinished {
            self.ask(&route, Step::Accept(Proposal { ballot, ..latest.clone() })).await?;
            self.apply(&route, latest.origin, mutation.clone(), self.serial).await?;
        }

        if let Some(ours) = self.in_doubt.iter().find(|attempt| latest.history.contains(&attempt.origin)) {
            decide(ours.seen.clone(), ours.origin);
            self.stage = Stage::Applying;
            return self.apply(&route, ours.origin, ours.mutation.clone(), self.commit).await;
        } else if self.in_doubt.iter().any(|attempt| attempt.origin <= latest.forgotten) {
            return Err(Error::Timeout(route.quota.shortfall()).into());
        } else if unfinished.is_some() {
            // The ballot is spent.
            return Err(Setback::Retry { epoch: 0, shortfall: route.quota.shortfall() });
        }

        let seen = self.read(&route).await?;
        let mutation =
            decide(seen.clone(), ballot).map(|change| Mutation { table: route.table, ..change }.encode());
        let is_old = |origin: &i64| *origin < ballot - HISTORY_MICROS;
        let dropped =
            latest.history.partition_point(is_old).max(latest.history.len().saturating_sub(HISTORY_ENTRIES));
        let forgotten = latest.history.drain(..dropped).next_back().unwrap_or(latest.forgotten);
        if let Some(mutation) = &mutation {
            latest.history.push(ballot);
            self.in_doubt.push(Attempt {
                table: route.table,
                origin: ballot,
                seen,
                mutation: mutation.clone(),
            });
        }
        let proposal = Proposal {
            ballot,
            origin: ballot,
            mutation: mutation.clone(),
            history: latest.history,
            forgotten,
        };
        self.ask(&route, Step::Accept(proposal)).await?;
        let Some(mutation) = mutation else { return Ok(()) };
        self.stage = Stage::Applying;
        self.apply(&route, ballot, mutation, self.commit).await
    }

    async fn read(&self, route: &Route<'_>) -> Result<Page, Setback> {
        let patience = Patience {
            deadline: self.deadline,
            ..Patience::new(self.coordinator.settings.read_request_timeout)
        };
        let max_bytes = if self.whole { u32::MAX } else { self.read.max_bytes };
        let mut read = Read { table: route.table, max_bytes, ..self.read.clone() };
        let mut page = self.coordinator.attempt_read(&read, route, patience).await?;
        // Replicas that disagree about deletes can leave a merged page short of the rows that were asked for.
        while self.whole
            && live_rows(&page, read.now_seconds) < read.max_rows as usize
            && page.resume_after.is_some()
        {
            read.after = page.resume_after.take();
            let rest = self.coordinator.attempt_read(&read, route, patience).await?;
            page =
                Page { resume_after: rest.resume_after.clone(), ..Page::reconcile(&read, vec![page, rest]) };
        }
        Ok(page)
    }

    /// Takes one step with a quorum, and returns the proposals that it reported.
    async fn ask(&self, route: &Route<'_>, step: Step) -> Result<Vec<Proposal>, Setback> {
        let mut round = Round::new(&self.coordinator.cluster, route.quota.clone(), decode_reply);
        round.ask_all(&acceptors(route), verbs::PAXOS, route.versions, &self.request(route, step));
        let mut reported = Vec::new();
        let mut agreeing = Nodes::new();
        while !round.quota.is_met() {
            match round.next(self.deadline).await {
                Progress::Answer(node, accepted) => {
                    agreeing.push(node);
                    reported.extend(accepted);
                }
                Progress::Fault if !round.is_interrupted() || self.can_pass_over(&round, &agreeing) => {}
                Progress::Fault | Progress::Overdue | Progress::Exhausted => return Err(round.setback()),
            }
        }
        Ok(reported)
    }

    /// Whether the round was preempted only by a fast clock's ballots, and may yet have its quorum without those
    /// acceptors. To take such a ballot up would spread it to the others.
    fn can_pass_over<T>(&self, round: &Round<T>, agreeing: &[NodeId]) -> bool {
        let credible = self.coordinator.latest_credible_micros(self.now_micros).max(self.highest_ballot);
        let is_passable = |(_, fault): &(NodeId, Fault)| match fault {
            Fault::Preempted(ballot) => *ballot > credible && self.highest_ballot < credible,
            other => *other != Fault::Outdated,
        };
        round.faults.iter().all(is_passable)
            && round.quota.check_available(agreeing.iter().copied().chain(round.waiting())).is_ok()
    }

    /// Applies a chosen mutation on a quorum, and on as many replicas as `level` asks for.
    async fn apply(
        &self,
        route: &Route<'_>,
        origin: i64,
        mutation: Bytes,
        level: Level,
    ) -> Result<(), Setback> {
        let mut asked_for = route.quota_at(level);
        let mut delivery = self.coordinator.deliver_durably(mutation, route, self.deadline);
        delivery.round.gather(self.deadline, |node, ()| _ = asked_for.count(node)).await?;
        let settle = self.request(route, Step::Settle(origin));
        delivery.round.tell_all(&acceptors(route), verbs::PAXOS, route.versions, &settle);
        delivery.round.quota = asked_for;
        delivery.round.gather(self.deadline, |_, ()| {}).await
    }

    fn request(&self, route: &Route, step: Step) -> Vec<u8> {
        Request {
            table: route.table,
            key: self.key.bytes.clone(),
            step: Some(step),
            now_micros: self.now_micros,
        }
        .encode_to_vec()
    }
}

/// The replicas that are up, remember their promises, and count towards the serial level.
fn acceptors(route: &Route) -> Nodes {
    route.readers().into_iter().filter(|node| route.quota.clone().count(*node)).collect()
}

fn live_rows(page: &Page, now_seconds: i64) -> usize {
    page.partitions
        .iter()
        .flat_map(|partition| &partition.rows)
        .filter(|(_, row)| row.is_live(now_seconds))
        .count()
}
