//! Lets replicas see that they agree on sealed data, while only one of them reads it.
//!
//! A segment never changes. So two replicas that have the same segments in a read's scope, and the same data of
//! their own above them, would give the same page. A fingerprint is a hash of just those two things. Replicas whose
//! fingerprints differ may agree all the same.
//!
//! A replica's own rows are sparse beside sealed ones, so a page of them would reach far past the real page. A scan's
//! fingerprint therefore ends at a horizon, which the segments' indexes give. A page that passes it has no fingerprint.

use std::ops::ControlFlow;

use firn_model::{Key, Page, Read, Scope, Slice, Token, TokenRange};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::read::read_version;
use crate::version::{Installed, Version};
use crate::{Engine, Error, Result};

pub type Fingerprint = [u8; 16];

/// Before the horizon lie about this many sealed partitions for each row that is wanted, since some may be dead.
const PARTITIONS_PER_ROW: u64 = 2;

/// A fingerprint, and how far it speaks if not to the end of the scope.
struct Taken {
    fingerprint: Fingerprint,
    horizon: Option<Token>,
    /// Where the page of the replica's own data ended.
    last_key: Option<Key>,
}

impl Taken {
    fn covers(&self, read: &Read, page: &Page) -> bool {
        let Some(last) = &page.resume_after else { return self.horizon.is_none() && self.last_key.is_none() };
        self.horizon.is_none_or(|horizon| last.partition.token <= horizon)
            && self.last_key.as_ref().is_none_or(|end| read.compare(last, end).is_le())
    }
}

impl Engine {
    /// It reads no segment.
    pub async fn fingerprint(&self, read: &Read) -> Result<Fingerprint> {
        let table = self.table(read.table)?;
        table.count(read);
        table.admit_read(read.scope.tokens()).await?;
        table.on_newest_version(|version| async move { Ok(take(&version, read).await?.fingerprint) }).await
    }

    /// A page, and a fingerprint if there is one of just that page.
    pub async fn read_fingerprinted(&self, read: &Read) -> Result<(Page, Option<Fingerprint>)> {
        let table = self.table(read.table)?;
        table.count(read);
        table.admit_read(read.scope.tokens()).await?;
        table.on_newest_version(|version| async move { page_and_fingerprint(&version, read).await }).await
    }
}

async fn page_and_fingerprint(version: &Version, read: &Read) -> Result<(Page, Option<Fingerprint>)> {
    let writes = || version.memtables.iter().map(|memtable| memtable.writes()).sum::<u64>();
    let writes_before = writes();
    let before = take(version, read).await?;
    let page = read_version(version, read, true).await?;
    // A version's memtables still take writes. Those only add, so what is the same after the page was so throughout.
    let is_unchanged =
        writes() == writes_before || take(version, read).await?.fingerprint == before.fingerprint;
    let is_of_page = is_unchanged && before.covers(read, &page);
    Ok((page, is_of_page.then_some(before.fingerprint)))
}

async fn take(version: &Version, read: &Read) -> Result<Taken> {
    if read.probe.is_some() {
        return Err(Error::Invalid("a read through an index has no fingerprint".into()));
    }
    let (tokens, horizon) = match read.scope {
        Scope::Partition(ref key) => (TokenRange::spanning(key.token, key.token), None),
        Scope::Tokens(tokens) => {
            let horizon = horizon(version, read, tokens);
            (TokenRange::new(tokens.start, horizon.unwrap_or(tokens.end)), horizon)
        }
    };
    let shortened = horizon.map(|_| Box::new(Read { scope: Scope::Tokens(tokens), ..read.clone() }));
    let own = read_version(version, shortened.as_deref().unwrap_or(read), false).await?;
    let (mut hashed, mut count) = (Vec::from(own.encode()), 0);
    hashed.extend(tokens.end.0.to_le_bytes());
    for installed in segments_in(version, tokens) {
        hashed.extend(installed.segment.id.operation.to_le_bytes());
        hashed.extend(installed.segment.id.sequence.to_le_bytes());
        count += 1;
    }
    // The seed tells where the ids begin, and keeps a fingerprint apart from the plain hash of a page.
    let fingerprint = xxh3_128_with_seed(&hashed, count + 1).to_le_bytes();
    Ok(Taken { fingerprint, horizon, last_key: own.resume_after })
}

/// A token by which the segments alone are likely to fill the page, if that is before the end of the scope.
fn horizon(version: &Version, read: &Read, mut tokens: TokenRange) -> Option<Token> {
    // Other slices may find nothing in most partitions.
    if read.slices != [Slice::ALL] {
        return None;
    }
    tokens.start = read.after.as_ref().map_or(tokens.start, |after| after.partition.token.max(tokens.start));
    let mut wanted = u64::from(read.max_rows) * PARTITIONS_PER_ROW;
    for installed in segments_in(version, tokens) {
        match installed.sstable.metadata.pass_partitions(tokens.start, wanted) {
            ControlFlow::Break(token) => return (token < tokens.end).then_some(token),
            ControlFlow::Continue(left) => wanted = left,
        }
    }
    None
}

fn segments_in(version: &Version, tokens: TokenRange) -> impl Iterator<Item = &Installed> {
    let segments = &version.stored.segments;
    let later = &segments[segments.partition_point(|it| it.segment.tokens.end <= tokens.start)..];
    later.iter().take_while(move |it| it.segment.tokens.overlaps(&tokens))
}
