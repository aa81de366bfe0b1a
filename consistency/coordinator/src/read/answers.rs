//! What the replicas of a read send: one of them a page, and the others proof that they agree with it.

use bytes::Bytes;
use firn_lsm::Fingerprint;
use firn_model::{NodeId, Page, Read, Scope, TokenRange};
use smallvec::SmallVec;

use crate::message::Fault;
use crate::replica::digest;
use crate::round::Setback;
use crate::route::Route;

/// A longer scan meets a write on its way too often for digests to pay.
const SHORT_SCAN_ROWS: u32 = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Proof {
    /// Every replica sends its page.
    Page,
    Digest,
    /// The data is sealed. The page is best read by the replica that has its chunk, if one does, and the others of
    /// this datacenter need not fetch that.
    Fingerprint {
        holder: Option<NodeId>,
    },
}

impl Proof {
    pub fn cheapest(read: &Read, route: &Route, datacenter: &str) -> Self {
        let (tokens, is_short) = match &read.scope {
            Scope::Partition(key) => (TokenRange::spanning(key.token, key.token), true),
            Scope::Tokens(tokens) => (*tokens, read.max_rows <= SHORT_SCAN_ROWS),
        };
        if read.probe.is_some() || route.quota.shortfall().required == 1 {
            return Self::Page;
        }
        let sealed = route.metadata.catalog.table(route.table).and_then(|catalog| {
            catalog
                .members(catalog.overlapping(datacenter, tokens).next()?.id)
                .next()
                .map(|(_, member)| &member.chunk)
        });
        match sealed {
            Some(chunk) => {
                let is_at_hand = !chunk.offloaded && route.placement.replicas().contains(&chunk.home);
                Self::Fingerprint { holder: is_at_hand.then_some(chunk.home) }
            }
            None if is_short => Self::Digest,
            None => Self::Page,
        }
    }
}

/// A replica's answer.
pub enum Found {
    Local(Page, Option<Fingerprint>),
    /// A page or a proof.
    Encoded(Bytes),
}

impl Found {
    fn digest(&self) -> [u8; 16] {
        match self {
            Self::Local(page, _) => digest(&page.encode()),
            Self::Encoded(encoded) => digest(encoded),
        }
    }

    fn decode(self, route: &Route, node: NodeId) -> Result<Page, Setback> {
        match self {
            Self::Local(page, _) => Ok(page),
            Self::Encoded(encoded) => {
                Page::decode(&encoded).map_err(|error| Setback::of_one(route, node, Fault::from(error)))
            }
        }
    }
}

#[derive(Default)]
pub struct Answers {
    pub pages: SmallVec<[(NodeId, Found); 1]>,
    /// Of the last page.
    fingerprint: Option<Fingerprint>,
    /// Digests and fingerprints.
    pub proofs: SmallVec<[Bytes; 1]>,
}

impl Answers {
    pub fn add_page(&mut self, node: NodeId, mut found: Found, proof: Proof) {
        self.fingerprint = match (&mut found, proof) {
            (Found::Local(_, fingerprint), _) => *fingerprint,
            (Found::Encoded(reply), Proof::Fingerprint { .. }) => {
                reply.split_to(reply.len().min(size_of::<Fingerprint>()))[..].try_into().ok()
            }
            (Found::Encoded(_), _) => None,
        };
        self.pages.push((node, found));
    }

    /// The page, if there is only one and every proof is of it.
    pub fn take_agreed(&mut self, route: &Route) -> Option<Result<Page, Setback>> {
        let [(_, found)] = &self.pages[..] else { return None };
        let agrees =
            |proof: &Bytes| self.fingerprint.is_some_and(|it| proof[..] == it) || proof[..] == found.digest();
        self.proofs
            .iter()
            .all(agrees)
            .then(|| self.pages.pop().map(|(node, found)| found.decode(route, node)))?
    }

    pub fn decode(mut self, route: &Route) -> Result<Vec<(NodeId, Page)>, Setback> {
        let mut pages = Vec::new();
        self.decode_into(route, &mut pages).map(|()| pages)
    }

    /// Moves the pages out.
    pub fn decode_into(&mut self, route: &Route, pages: &mut Vec<(NodeId, Page)>) -> Result<(), Setback> {
        self.pages
            .drain(..)
            .try_for_each(|(node, found)| found.decode(route, node).map(|it| pages.push((node, it))))
    }
}
