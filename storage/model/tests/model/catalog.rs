//! The catalog takes only commits that keep its rules, from operations that are still current.

use firn_model::catalog::*;
use firn_model::{NodeId, TableKey, Token, TokenRange};

struct Log {
    catalog: Catalog,
    epoch: u64,
    placement_version: u64,
}

impl Log {
    fn new() -> Self {
        Self { catalog: Catalog::default(), epoch: 0, placement_version: 0 }
    }

    fn apply(&mut self, step: Step) -> Result<(), Refusal> {
        self.epoch += 1;
        let context =
            Context { epoch: self.epoch, placement_version: self.placement_version, table_exists: &|_| true };
        let before = self.catalog.clone();
        self.catalog.apply(&step.into(), &context).inspect_err(|_| assert_eq!(self.catalog, before))
    }

    fn begin(&mut self) -> u64 {
        let catalog_version = self.catalog.table(TableKey::default()).map_or(0, TableCatalog::version);
        let operation =
            Operation { catalog_version, placement_version: self.placement_version, ..Operation::default() };
        self.apply(Step::Begin(operation)).unwrap();
        self.epoch
    }
}

/// One segment of ten bytes, in a stripe with one parity.
fn sealing(operation: u64, start: i64, end: i64) -> Commit {
    let id = ObjectId { operation, sequence: 0 };
    let chunk = |home| Chunk { id, length: 10, home: NodeId(home), ..Chunk::default() };
    let segment = Segment {
        id,
        tokens: TokenRange::new(Token(start), Token(end)),
        data_length: 10,
        ..Segment::default()
    };
    let members = vec![Member { chunk: chunk(1), segment: id, ..Member::default() }];
    let stripe = Stripe {
        id,
        members,
        parities: vec![Parity { chunk: chunk(2), row: 0, log: None }],
        ..Stripe::default()
    };
    Commit { operation, segments: vec![segment], stripes: vec![stripe], ..Commit::default() }
}

#[test]
fn only_the_current_operation_commits() {
    let mut log = Log::new();
    let (first, second) = (log.begin(), log.begin());
    assert_eq!(log.apply(Step::Commit(sealing(first, 0, 5))), Err(Refusal::Revoked));
    log.placement_version += 1;
    assert_eq!(log.apply(Step::Commit(sealing(second, 0, 5))), Err(Refusal::Outdated));

    let third = log.begin();
    assert_eq!(log.apply(Step::Commit(sealing(third, 0, 5))), Ok(()));
    assert_eq!(log.apply(Step::Commit(sealing(third, 5, 9))), Err(Refusal::Revoked));
    let stale = Operation { placement_version: 1, ..Operation::default() };
    assert_eq!(log.apply(Step::Begin(stale)), Err(Refusal::Outdated));

    log.begin();
    assert_eq!(Catalog::decode(&log.catalog.encode()).unwrap(), log.catalog);
    log.catalog.retain_tables(|_| false);
    assert_eq!(log.catalog, Catalog::default());
}

#[test]
fn a_commit_that_breaks_a_rule_changes_nothing() {
    let mut log = Log::new();
    let old = log.begin();
    log.apply(Step::Commit(sealing(old, 0, 5))).unwrap();
    let (old, operation) = (ObjectId { operation: old, sequence: 0 }, log.begin());
    let breaks: [&dyn Fn(&mut Commit); 6] = [
        &|commit| commit.segments[0].tokens.start = Token(4),
        &|commit| commit.segments[0].data_length += 1,
        &|commit| commit.stripes[0].parities[0].chunk.home = NodeId(1),
        &|commit| commit.stripes[0].parities[0].chunk.length -= 1,
        &|commit| commit.removed_stripes.push(old),
        &|commit| commit.removed_segments.push(old),
    ];
    for break_it in breaks {
        let mut commit = sealing(operation, 5, 9);
        break_it(&mut commit);
        assert!(matches!(log.apply(Step::Commit(commit)), Err(Refusal::Invalid(_))));
    }
    let replacing =
        Commit { removed_segments: vec![old], removed_stripes: vec![old], ..sealing(operation, 0, 9) };
    assert_eq!(log.apply(Step::Commit(replacing)), Ok(()));
    let table = log.catalog.table(TableKey::default()).unwrap();
    assert_eq!(
        table.overlapping("", TokenRange::ALL).map(|it| it.id.operation).collect::<Vec<_>>(),
        [operation]
    );
}
