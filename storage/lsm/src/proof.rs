//! Which tombstones every replica is known to have.
//!
//! A proof is begun here, the replicas are then repaired, and the proof is confirmed. It covers what had arrived
//! when it began. No arrival time is stored with a tombstone, so the proof notes a cutoff instead, and watches the
//! writes that follow. Nearly all of those die after the cutoff. One that died before it is *late*, and its token is
//! noted. So whatever died before the cutoff, and not at such a token, had arrived in time, whatever the clocks said.
//!
//! Proofs are kept in memory. After a restart nothing is purged until the next one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use firn_model::codec::{MutationEntries, Summary, decode_entry};
use firn_model::{NodeId, Token, TokenRange};
use parking_lot::Mutex;

use crate::{Error, Result, Table};

/// With more late tokens than this, a proof lowers its cutoff instead.
const MOST_LATE_TOKENS: usize = 1024;

/// Names one attempt at a proof. A node makes one at a time for a table.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct ProofId {
    #[prost(message, required, tag = "1")]
    pub prover: NodeId,
    #[prost(fixed64, tag = "2")]
    pub attempt: u64,
}

/// Every replica has had all that had reached this one in these tokens by this time.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Repaired {
    #[prost(message, required, tag = "1")]
    pub tokens: TokenRange,
    #[prost(sint64, tag = "2")]
    pub arrived_by_micros: i64,
}

#[derive(Clone)]
struct Proof {
    id: ProofId,
    /// Ascending and disjoint.
    tokens: Vec<TokenRange>,
    began_at_micros: i64,
    cutoff_seconds: i64,
    /// The earliest death among the late arrivals at each token.
    late: BTreeMap<Token, i64>,
    is_confirmed: bool,
}

impl Proof {
    fn overlaps(&self, tokens: TokenRange) -> bool {
        let next = self.tokens.get(self.tokens.partition_point(|range| range.end <= tokens.start));
        next.is_some_and(|range| range.overlaps(&tokens))
    }

    fn note_late(&mut self, token: Token, death_seconds: i64) {
        let earliest = self.late.entry(token).or_insert(death_seconds);
        *earliest = death_seconds.min(*earliest);
        if self.late.len() > MOST_LATE_TOKENS {
            self.cutoff_seconds = std::mem::take(&mut self.late).into_values().fold(i64::MAX, i64::min);
        }
    }

    fn cutoff_within(&self, tokens: TokenRange) -> i64 {
        let late = self.late.range(Token(tokens.start.0 + 1)..=tokens.end);
        late.fold(self.cutoff_seconds, |cutoff, (_, death)| cutoff.min(*death))
    }
}

pub(crate) struct Proofs {
    /// In the order in which they began.
    all: Mutex<Vec<Arc<Proof>>>,
    /// What dies at this time or later is late for no proof.
    latest_cutoff_seconds: AtomicI64,
    /// Nothing in the table died before this.
    earliest_death_seconds: AtomicI64,
}

impl Proofs {
    pub fn new(has_files: bool) -> Self {
        Self {
            all: Mutex::default(),
            latest_cutoff_seconds: AtomicI64::new(i64::MIN),
            earliest_death_seconds: AtomicI64::new(if has_files { i64::MIN } else { i64::MAX }),
        }
    }

    /// Call it before the mutation is applied, so that no compaction meets it unannounced.
    pub fn note_write(&self, mutation: &MutationEntries) -> Result<()> {
        let mut earliest = i64::MAX;
        for (place, bytes) in &mutation.entries {
            if Summary::of_encoded(bytes)?.mortal {
                let entry = decode_entry(place, bytes)?;
                entry.parts(|_, death| earliest = earliest.min(death.unwrap_or(i64::MAX)));
            }
        }
        if earliest < self.earliest_death_seconds.load(Ordering::Relaxed) {
            self.earliest_death_seconds.fetch_min(earliest, Ordering::Relaxed);
        }
        if earliest < self.latest_cutoff_seconds.load(Ordering::Relaxed) {
            let token = mutation.partition.token;
            for proof in self.all.lock().iter_mut() {
                if earliest < proof.cutoff_seconds && proof.overlaps(TokenRange::spanning(token, token)) {
                    Arc::make_mut(proof).note_late(token, earliest);
                }
            }
        }
        Ok(())
    }

    /// Call it before whole files are added in these tokens, since those may hold anything.
    pub fn note_files(&self, tokens: TokenRange) {
        self.earliest_death_seconds.store(i64::MIN, Ordering::Relaxed);
        withdraw(&mut self.all.lock(), &[tokens], |_| true);
    }
}

/// Takes `tokens` out of the proofs that `is_meant`, and forgets those of which nothing is left.
fn withdraw(proofs: &mut Vec<Arc<Proof>>, tokens: &[TokenRange], is_meant: impl Fn(&Proof) -> bool) {
    for proof in proofs.iter_mut().filter(|proof| is_meant(proof)) {
        let left = proof.tokens.iter().flat_map(|range| range.without(tokens)).collect();
        Arc::make_mut(proof).tokens = left;
    }
    proofs.retain(|proof| !proof.tokens.is_empty());
}

/// What may be purged. It speaks for the data that the table held when it was taken.
pub struct Horizon {
    /// The agreed time less the table's grace.
    grace_ended_seconds: i64,
    /// `None` for a table that needs none.
    proofs: Option<Vec<Arc<Proof>>>,
}

impl Horizon {
    /// Whatever died before this time, in any of these tokens, is past its grace and known to every replica.
    pub fn dead_before_seconds(&self, tokens: TokenRange) -> i64 {
        let Some(proofs) = &self.proofs else { return self.grace_ended_seconds };
        let (mut unproven, mut dead_before) = (vec![tokens], self.grace_ended_seconds);
        for proof in proofs.iter().rev().filter(|proof| proof.overlaps(tokens)) {
            if unproven.iter().any(|left| proof.overlaps(*left)) {
                dead_before = dead_before.min(proof.cutoff_within(tokens));
                unproven = unproven.iter().flat_map(|left| left.without(&proof.tokens)).collect();
            }
        }
        if unproven.is_empty() { dead_before } else { i64::MIN }
    }

    pub(crate) fn at(&self, token: Token) -> i64 {
        self.dead_before_seconds(TokenRange::spanning(token, token))
    }
}

impl Table {
    /// Nothing may be purged while there is no agreed time.
    pub fn horizon(&self) -> Horizon {
        let confirmed = || self.proofs.all.lock().iter().filter(|it| it.is_confirmed).cloned().collect();
        Horizon {
            grace_ended_seconds: self.grace_ended_seconds(),
            proofs: self.setup.load().purge_needs_proof.then(confirmed),
        }
    }

    /// False if a proof would let nothing be purged now.
    pub fn may_hold_garbage(&self) -> bool {
        self.proofs.earliest_death_seconds.load(Ordering::Relaxed) < self.grace_ended_seconds()
    }

    fn grace_ended_seconds(&self) -> i64 {
        let grace_seconds = i64::from(self.setup.load().descriptor.options.gc_grace_seconds);
        self.shared.agreed_micros().map_or(i64::MIN, |now| now.div_euclid(1_000_000) - grace_seconds)
    }

    /// Begins a proof for all that has arrived in these tokens, and abandons the prover's last one.
    pub fn begin_proof(&self, id: ProofId, tokens: Vec<TokenRange>, now_micros: i64) {
        let cutoff_seconds = now_micros.div_euclid(1_000_000);
        let proof = Proof {
            id,
            tokens: TokenRange::joined(tokens),
            began_at_micros: now_micros,
            cutoff_seconds,
            late: BTreeMap::new(),
            is_confirmed: false,
        };
        // Each write is then either applied already, or is checked against this proof.
        let _alone = self.write_gate.write();
        let mut proofs = self.proofs.all.lock();
        proofs.retain(|other| other.is_confirmed || other.id.prover != id.prover);
        proofs.push(Arc::new(proof));
        self.proofs.latest_cutoff_seconds.fetch_max(cutoff_seconds, Ordering::Relaxed);
    }

    /// Stores durably that the proof's repair has finished. It fails unless this process began the proof. It blocks.
    pub fn record_repair(&self, id: ProofId) -> Result<()> {
        let proof = self.proofs.all.lock().iter().find(|proof| proof.id == id).cloned().ok_or_else(lapsed)?;
        if !self.holds_data() && self.version.load().stored.repaired.is_empty() {
            return Ok(());
        }
        self.edit(None, |stored| {
            stored.forget_repairs(&proof.tokens);
            let repaired = |&tokens| Repaired { tokens, arrived_by_micros: proof.began_at_micros };
            stored.repaired.extend(proof.tokens.iter().map(repaired));
        })
    }

    /// The parts of these tokens for which a repair was recorded.
    pub fn repaired(&self, tokens: TokenRange) -> Vec<Repaired> {
        let stored = self.version.load().stored.clone();
        let parts = stored.repaired.iter().map(|it| Repaired { tokens: it.tokens.intersect(&tokens), ..*it });
        parts.filter(|part| !part.tokens.is_empty()).collect()
    }

    /// Call it once every replica durably has all that the proof covers.
    pub fn confirm_proof(&self, id: ProofId) -> Result<()> {
        let mut proofs = self.proofs.all.lock();
        let position = proofs.iter().position(|proof| proof.id == id).ok_or_else(lapsed)?;
        let later = proofs.split_off(position);
        withdraw(&mut proofs, &later[0].tokens, |earlier| earlier.is_confirmed);
        let position = proofs.len();
        proofs.extend(later);
        Arc::make_mut(&mut proofs[position]).is_confirmed = true;
        self.shared.compaction_wanted.notify_one();
        Ok(())
    }

    /// A proof holds only for the replicas that it was made with.
    pub fn forget_proofs(&self) {
        self.proofs.all.lock().clear();
    }
}

fn lapsed() -> Error {
    Error::Unavailable("the node has restarted, or its ranges have changed, since the repair began".into())
}
