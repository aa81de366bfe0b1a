//! A workload of conditional writes and SERIAL reads, and a check that its history is linearizable.
//!
//! Every write is `SET v = new IF v = expected` with a value that is never used again. The writes that took
//! effect must therefore form one chain, which gives each operation its place in the only possible order. What
//! is left to check is that this order agrees with time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use firn_io::Random;
use scylla::statement::Consistency::{One, Quorum, Serial};

use super::client::Client;

pub const SCHEMA: &str = "CREATE TABLE ks.registers (k int PRIMARY KEY, v bigint)";

const KEYS: u64 = 2;

/// `None` is the value before any write.
type Value = Option<i64>;

#[derive(Clone, Copy, Debug)]
pub struct Operation {
    key: u64,
    began: Duration,
    ended: Duration,
    /// The expected and the new value.
    write: Option<(Value, i64)>,
    outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    Applied,
    Saw(Value),
    Unknown,
}

pub struct Registers {
    next_value: i64,
    last_seen: BTreeMap<u64, Value>,
    pub history: Vec<Operation>,
}

impl Registers {
    pub fn new(client: i64) -> Self {
        Self { next_value: client << 32, last_seen: BTreeMap::new(), history: Vec::new() }
    }

    pub async fn step(&mut self, client: &mut Client, node: usize, random: &dyn Random) {
        let (key, began) = (random.below(KEYS), turmoil::sim_elapsed().unwrap());
        let read = format!("SELECT v FROM ks.registers WHERE k = {key}");
        let (write, outcome) = if random.below(4) == 0 {
            let Ok(rows) = client.query(node, Serial, &read).await else { return };
            (None, Outcome::Saw(rows.first().and_then(|row| row[0])))
        } else {
            // A plain read is only a guess at what to expect, and makes more conditions hold.
            let guess = client.query(node, One, &read).await.ok().and_then(|rows| rows.first()?[0]);
            let expected = guess.or(self.last_seen.get(&key).copied().flatten());
            self.next_value += 1;
            let (new, condition) =
                (self.next_value, expected.map_or("null".into(), |value| value.to_string()));
            let update = format!("UPDATE ks.registers SET v = {new} WHERE k = {key} IF v = {condition}");
            let outcome = match client.query(node, [One, Quorum][random.below(2) as usize], &update).await {
                Ok(rows) if rows[0][0] == Some(1) => Outcome::Applied,
                Ok(rows) => Outcome::Saw(rows[0].get(1).copied().flatten()),
                Err(_) => Outcome::Unknown,
            };
            (Some((expected, new)), outcome)
        };
        if let Outcome::Saw(value) = outcome {
            self.last_seen.insert(key, value);
        }
        let ended = if outcome == Outcome::Unknown { Duration::MAX } else { turmoil::sim_elapsed().unwrap() };
        self.history.push(Operation { key, began, ended, write, outcome });
    }
}

/// Returns how many writes took effect.
pub fn check(history: &[Operation]) -> Result<usize, String> {
    let of_key = |key| history.iter().filter(|operation| operation.key == key).collect::<Vec<_>>();
    (0..KEYS).map(|key| check_register(&of_key(key))).sum()
}

fn check_register(history: &[&Operation]) -> Result<usize, String> {
    let writes =
        BTreeMap::from_iter(history.iter().filter_map(|operation| Some((operation.write?.1, *operation))));
    let mut known = Vec::from_iter(history.iter().filter_map(|operation| match operation.outcome {
        Outcome::Applied => operation.write.map(|(_, new)| new),
        Outcome::Saw(value) => value,
        Outcome::Unknown => None,
    }));
    let (mut effective, mut successors) = (BTreeSet::new(), BTreeMap::new());
    while let Some(value) = known.pop() {
        let write = writes.get(&value).ok_or(format!("nobody wrote {value}"))?;
        let (expected, _) = write.write.unwrap();
        if matches!(write.outcome, Outcome::Saw(_)) {
            return Err(format!("a write that was refused took effect: {write:?}"));
        } else if effective.insert(value) {
            if let Some(rival) = successors.insert(expected, value) {
                return Err(format!("both {rival} and {value} replaced {expected:?}"));
            }
            known.extend(expected);
        }
    }
    let chain = std::iter::successors(Some(None), |value| successors.get(value).map(|next| Some(*next)));
    let places: BTreeMap<Value, usize> = chain.zip(0..).collect();

    // Whoever saw a value comes between its write and the next.
    let mut placed = Vec::new();
    for operation in history {
        match (operation.outcome, operation.write) {
            (Outcome::Saw(seen), Some((expected, _))) if seen == expected => {
                return Err(format!("a condition that held was refused: {operation:?}"));
            }
            (Outcome::Saw(seen), _) => placed.push((places[&seen] * 2 + 1, operation)),
            (_, Some((_, new))) => placed.extend(places.get(&Some(new)).map(|place| (place * 2, operation))),
            (_, None) => {}
        }
    }
    for (place, first) in &placed {
        if let Some((_, second)) =
            placed.iter().find(|(other, second)| first.ended < second.began && other < place)
        {
            return Err(format!("{second:?} went back behind {first:?}"));
        }
    }
    Ok(effective.len())
}

#[test]
fn the_check_knows_good_histories_from_bad() {
    use Outcome::{Applied, Saw, Unknown};
    let one_after_another = |steps: &[(Option<(Value, i64)>, Outcome)]| {
        let operation = |(at, &(write, outcome))| {
            let (began, ended) =
                (Duration::from_secs(at), Duration::from_secs(if outcome == Unknown { 99 } else { at }));
            Operation { key: 0, began, ended, write, outcome }
        };
        check(&Vec::from_iter((0..).zip(steps).map(operation)))
    };
    let (first, rival) = (Some((None, 1)), Some((None, 2)));
    assert_eq!(one_after_another(&[(first, Unknown), (None, Saw(None)), (rival, Saw(Some(1)))]), Ok(1));
    for (bad, words) in [
        (&[(first, Applied), (rival, Applied)][..], "replaced"),
        (&[(first, Applied), (None, Saw(None))], "went back"),
        (&[(first, Unknown), (None, Saw(Some(1))), (None, Saw(None))], "went back"),
        (&[(first, Applied), (rival, Saw(Some(1))), (None, Saw(Some(2)))], "took effect"),
    ] {
        assert!(one_after_another(bad).unwrap_err().contains(words));
    }
}
