//! Histories of registers, which porcupine checks for linearizability.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use porcupine_rs::{Model, Operation};

const REMEMBERED_OPERATIONS: usize = 50;

/// `None` is no value.
pub type Value = Option<i64>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Read(Value),
    Write(Value),
    /// A conditional write that was applied, from the expected value to the new one.
    Swap(Value, i64),
    /// One that was refused, with the value that it expected and the one that it was told of.
    Refused(Value, Value),
    /// Writes whose client never heard of their end.
    MaybeWrite(Value),
    MaybeSwap(Value, i64),
}

#[derive(Clone, Debug)]
struct Register;

impl Model for Register {
    type State = Value;
    type Op = Event;
    type Metadata = ();

    fn init() -> Value {
        None
    }

    /// What may not have happened can always happen after everything else.
    fn step(state: &Value, event: &Event) -> (bool, Value) {
        match *event {
            Event::Read(seen) => (seen == *state, *state),
            Event::Refused(expected, seen) => (seen == *state && expected != seen, *state),
            Event::Write(new) | Event::MaybeWrite(new) => (true, new),
            Event::Swap(expected, new) => (expected == *state, Some(new)),
            Event::MaybeSwap(expected, new) => (true, if expected == *state { Some(new) } else { *state }),
        }
    }
}

#[derive(Default)]
pub struct History {
    last_tick: Cell<i64>,
    by_key: RefCell<BTreeMap<i64, Vec<Operation<Register>>>>,
}

impl History {
    /// A number that is higher than all before: a moment, or a value that nobody else writes.
    pub fn tick(&self) -> i64 {
        self.last_tick.update(|tick| tick + 1);
        self.last_tick.get()
    }

    /// Records an operation that has just ended.
    pub fn record(&self, key: i64, call_time: i64, op: Event) {
        let return_time =
            if matches!(op, Event::MaybeWrite(_) | Event::MaybeSwap(..)) { i64::MAX } else { self.tick() };
        let operation = Operation { client_id: None, call_time, return_time, op, metadata: None };
        self.by_key.borrow_mut().entry(key).or_default().push(operation);
    }

    pub fn has_a_change(&self) -> bool {
        self.by_key.borrow().values().flatten().any(|it| matches!(it.op, Event::Write(_) | Event::Swap(..)))
    }

    /// Keeps the search short in a long run. Call it after a check of histories that end in a read with no rival.
    /// What that read saw is the new start, and only the latest unfinished writes may still take effect.
    pub fn forget_the_past(&self) {
        for operations in self.by_key.borrow_mut().values_mut() {
            let Some(last @ &Operation { op: Event::Read(value), .. }) = operations.last() else { continue };
            let start = Operation { op: Event::Write(value), ..last.clone() };
            operations.drain(..operations.len().saturating_sub(REMEMBERED_OPERATIONS));
            operations.retain(|operation| operation.return_time == i64::MAX);
            operations.push(start);
        }
    }

    pub fn check(&self) -> Result<(), String> {
        for (key, operations) in &*self.by_key.borrow() {
            // An unfinished write whose value nobody came across may as well never have happened. Leaving those
            // out keeps the search small.
            let met = |operation: &Operation<Register>| match operation.op {
                Event::Read(value)
                | Event::Refused(_, value)
                | Event::Swap(value, _)
                | Event::MaybeSwap(value, _) => Some(value),
                Event::Write(_) | Event::MaybeWrite(_) => None,
            };
            let (met, mut operations) =
                (BTreeSet::from_iter(operations.iter().filter_map(met)), operations.clone());
            operations.retain(|operation| match operation.op {
                Event::MaybeWrite(new) => met.contains(&new),
                Event::MaybeSwap(_, new) => met.contains(&Some(new)),
                _ => true,
            });
            if !porcupine_rs::check_operations(&operations) {
                let events: Vec<_> =
                    operations.iter().map(|it| (it.call_time, it.return_time, it.op)).collect();
                return Err(format!("the history of key {key} is not linearizable: {events:?}"));
            }
        }
        Ok(())
    }
}

#[test]
fn the_check_knows_good_histories_from_bad() {
    use Event::*;
    let one_after_another = |events: &[Event]| {
        let history = History::default();
        events.iter().for_each(|event| history.record(0, history.tick(), *event));
        history.check().is_ok()
    };
    assert!(one_after_another(&[MaybeSwap(None, 1), Read(None), Refused(None, Some(1)), Swap(Some(1), 2)]));
    assert!(one_after_another(&[
        MaybeWrite(Some(1)),
        Write(Some(2)),
        Read(Some(1)),
        MaybeWrite(None),
        Read(None)
    ]));
    assert!(!one_after_another(&[Swap(None, 1), Swap(None, 2)]));
    assert!(!one_after_another(&[Write(Some(1)), Read(None)]));
    assert!(!one_after_another(&[MaybeWrite(Some(1)), Read(Some(1)), Read(None)]));
    assert!(!one_after_another(&[Swap(None, 1), Refused(None, Some(1)), Read(Some(2))]));
    assert!(!one_after_another(&[Refused(None, None)]));
}
