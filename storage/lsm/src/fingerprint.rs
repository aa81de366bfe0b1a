//! Lets replicas see that they agree on sealed data, while only one of them reads it.
//!
//! A segment never changes. So two replicas that have the same segments in a read's scope, and the same data of
//! their own above them, would give the same page. A fingerprint is a hash of just those two things. Replicas whose
//! fingerprints differ may agree all the same.

use firn_model::{Key, Page, Read, Scope, TokenRange};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::read::read_version;
use crate::version::Version;
use crate::{Engine, Error, Result};

pub type Fingerprint = [u8; 16];

impl Engine {
    /// It reads no segment.
    pub async fn fingerprint(&self, read: &Read) -> Result<Fingerprint> {
        let table = self.table(read.table)?;
        table.count(read);
        table.on_newest_version(|version| async move { Ok(fingerprint(&version, read).await?.0) }).await
    }

    /// A page, and a fingerprint if there is one of just that page.
    pub async fn read_fingerprinted(&self, read: &Read) -> Result<(Page, Option<Fingerprint>)> {
        let table = self.table(read.table)?;
        table.count(read);
        table.on_newest_version(|version| async move { page_and_fingerprint(&version, read).await }).await
    }
}

async fn page_and_fingerprint(version: &Version, read: &Read) -> Result<(Page, Option<Fingerprint>)> {
    let writes = || version.memtables.iter().map(|memtable| memtable.writes()).sum::<u64>();
    let writes_before = writes();
    let (before, end) = fingerprint(version, read).await?;
    let page = read_version(version, read, true).await?;
    // A version's memtables still take writes. Those only add, so what is the same after the page was so throughout.
    let is_unchanged = writes() == writes_before || fingerprint(version, read).await?.0 == before;
    let reaches = |end: Key| page.resume_after.as_ref().is_some_and(|last| read.compare(last, &end).is_le());
    let is_of_page = is_unchanged && end.is_none_or(reaches);
    Ok((page, is_of_page.then_some(before)))
}

/// With the key up to which it speaks, unless that is the end of the scope.
async fn fingerprint(version: &Version, read: &Read) -> Result<(Fingerprint, Option<Key>)> {
    if read.probe.is_some() {
        return Err(Error::Invalid("a read through an index has no fingerprint".into()));
    }
    let tokens = match &read.scope {
        Scope::Partition(key) => TokenRange::spanning(key.token, key.token),
        Scope::Tokens(tokens) => *tokens,
    };
    let own = read_version(version, read, false).await?;
    let segments = &version.stored.segments;
    let later = &segments[segments.partition_point(|it| it.segment.tokens.end <= tokens.start)..];
    let mut hashed = own.encode().to_vec();
    let mut count = 0;
    for installed in later.iter().take_while(|it| it.segment.tokens.overlaps(&tokens)) {
        hashed.extend(installed.segment.id.operation.to_le_bytes());
        hashed.extend(installed.segment.id.sequence.to_le_bytes());
        count += 1;
    }
    // The seed tells where the ids begin, and keeps a fingerprint apart from the plain hash of a page.
    Ok((xxh3_128_with_seed(&hashed, count + 1).to_le_bytes(), own.resume_after))
}
