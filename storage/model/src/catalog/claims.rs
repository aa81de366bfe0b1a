//! The tokens by which a cluster knows the cold store's owner record for its own.
//!
//! A cluster commits a random token here before it writes the token into the record. A clone of the cluster shares
//! the tokens from before the cloning, but none that either draws later.

/// How many tokens of each kind are remembered. It must exceed the number of records that the store keeps.
const REMEMBERED: usize = 8;

/// Announces the next owner record.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Claim {
    #[prost(fixed64, tag = "1")]
    pub token: u64,
    /// The token of the record that the store has now, if that is this cluster's.
    #[prost(fixed64, optional, tag = "2")]
    pub follows: Option<u64>,
    /// The record's era. A takeover begins a new one, which is named by its token.
    #[prost(fixed64, tag = "3")]
    pub era: u64,
}

/// Each list has its newest token last.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Claims {
    /// Their records may or may not have been written.
    #[prost(fixed64, repeated, tag = "1")]
    announced: Vec<u64>,
    /// They have been found in the store. Announcements that come to nothing never push these out.
    #[prost(fixed64, repeated, tag = "2")]
    seen: Vec<u64>,
    #[prost(bool, tag = "3")]
    has_seen_record: bool,
    #[prost(fixed64, tag = "4")]
    era: u64,
}

impl Claims {
    pub fn contains(&self, token: u64) -> bool {
        self.announced.contains(&token) || self.seen.contains(&token)
    }

    pub fn newest(&self) -> Option<u64> {
        self.announced.last().copied()
    }

    /// Whether the store is known to have had an owner record, so that a store without one is another store.
    pub fn has_seen_record(&self) -> bool {
        self.has_seen_record
    }

    /// That of the newest claim. It is 0 until the first takeover.
    pub fn era(&self) -> u64 {
        self.era
    }

    pub(super) fn add(&mut self, claim: &Claim) {
        self.era = claim.era;
        remember(&mut self.announced, claim.token);
        claim.follows.into_iter().for_each(|token| remember(&mut self.seen, token));
        self.has_seen_record |= claim.follows.is_some();
    }
}

fn remember(tokens: &mut Vec<u64>, token: u64) {
    if !tokens.contains(&token) {
        tokens.push(token);
        tokens.drain(..tokens.len().saturating_sub(REMEMBERED));
    }
}
