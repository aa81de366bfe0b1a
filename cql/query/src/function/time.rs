//! Functions of timestamps, dates, times and time UUIDs.

use bytes::Bytes;
use firn_types::CqlType::{self, BigInt, Date, Time, TimeUuid, Timestamp};
use firn_types::Duration;
use firn_types::calendar::{self, EPOCH_DATE, MILLIS_PER_DAY};

use super::Overload;
use crate::expression::integer;
use crate::{Result, invalid, require};

const NANOS_PER_MILLI: i64 = 1_000_000;

/// The overloads of a name without its underscores.
pub(super) fn overloads(name: &str) -> Vec<Overload> {
    let from = |sources: &[CqlType], to: &CqlType| sources.iter().map(|from| conversion(from, to)).collect();
    let bound = |ticks: u64, low: u64| {
        let make =
            move |values: &[Bytes]| Ok(calendar::time_uuid(integer(&values[0])?, ticks, low).to_vec().into());
        vec![Overload::strict(&[Timestamp], &TimeUuid, make)]
    };
    match name {
        "now" | "currenttimeuuid" => vec![Overload::new(&[], &TimeUuid, |_, context| {
            // The salt stands in for the clock sequence and the node, with the variant's bits set.
            let (micros, low) = (context.clock.unique_micros(), context.clock.salt >> 2 | 1 << 63 | 1 << 40);
            Ok(Some(calendar::time_uuid(micros / 1000, micros as u64 % 1000 * 10, low).to_vec().into()))
        })],
        "currenttimestamp" => current(Timestamp),
        "currentdate" => current(Date),
        "currenttime" => current(Time),
        "mintimeuuid" => bound(0, 0x8080_8080_8080_8080),
        "maxtimeuuid" => bound(9_999, 0x7f7f_7f7f_7f7f_7f7f),
        "todate" => from(&[TimeUuid, Timestamp], &Date),
        "totimestamp" => from(&[TimeUuid, Date], &Timestamp),
        "tounixtimestamp" => from(&[TimeUuid, Timestamp, Date], &BigInt),
        "floor" => floors(),
        _ => Vec::new(),
    }
}

fn current(kind: CqlType) -> Vec<Overload> {
    vec![Overload::new(&[], &kind.clone(), move |_, context| {
        Ok(Some(from_millis(&kind, context.clock.now_micros() / 1000)))
    })]
}

pub(super) fn conversion(from: &CqlType, to: &CqlType) -> Overload {
    let (source, target) = (from.clone(), to.clone());
    Overload::strict(std::slice::from_ref(from), to, move |values| {
        let millis = to_millis(&source, &values[0])?;
        // Cassandra rounds toward 1970, so an earlier time gives the day after its own.
        Ok(from_millis(&target, if target == Date { millis - millis % MILLIS_PER_DAY } else { millis }))
    })
}

fn to_millis(kind: &CqlType, value: &[u8]) -> Result<i64> {
    match (kind, value.try_into()) {
        (TimeUuid, Ok(uuid)) => Ok(calendar::time_uuid_millis(uuid)),
        (Date, _) => Ok((i64::from(integer(value)? as u32) - EPOCH_DATE) * MILLIS_PER_DAY),
        _ => integer(value),
    }
}

/// A date that is out of range wraps, as in Cassandra.
fn from_millis(kind: &CqlType, millis: i64) -> Bytes {
    Bytes::from(match kind {
        Date => ((millis.div_euclid(MILLIS_PER_DAY) + EPOCH_DATE) as u32).to_be_bytes().to_vec(),
        Time => (millis.rem_euclid(MILLIS_PER_DAY) * NANOS_PER_MILLI).to_be_bytes().to_vec(),
        _ => millis.to_be_bytes().to_vec(),
    })
}

fn check_precision(kind: &CqlType, duration: Duration) -> Result<()> {
    let (unit, is_whole) = match kind {
        Date => ("days", duration.nanos == 0),
        _ => ("milliseconds", duration.nanos % NANOS_PER_MILLI == 0),
    };
    require!(is_whole, "a {kind} moves by whole {unit}, not by {duration}");
    Ok(())
}

/// The time `count` durations after `millis`.
fn advance(millis: i64, duration: Duration, count: i64) -> i128 {
    let day = calendar::add_months(millis.div_euclid(MILLIS_PER_DAY), i64::from(duration.months) * count);
    let step =
        i128::from(duration.days) * i128::from(MILLIS_PER_DAY) + i128::from(duration.nanos / NANOS_PER_MILLI);
    i128::from(day) * i128::from(MILLIS_PER_DAY)
        + i128::from(millis.rem_euclid(MILLIS_PER_DAY))
        + step * i128::from(count)
}

/// A timestamp or date plus or minus a duration.
pub(super) fn shift(kind: &CqlType, value: &[u8], duration: &[u8], backward: bool) -> Result<Bytes> {
    let duration = Duration::decode(duration)?;
    check_precision(kind, duration)?;
    let millis = advance(to_millis(kind, value)?, duration, if backward { -1 } else { 1 });
    Ok(from_millis(kind, millis.try_into().map_err(|_| invalid!("the {kind} is out of range"))?))
}

fn floors() -> Vec<Overload> {
    let mut overloads = vec![Overload::strict(&[Time, CqlType::Duration], &Time, |values| {
        let (nanos, step) = (integer(&values[0])?, Duration::decode(&values[1])?);
        require!(
            step.months == 0 && step.days == 0 && step.nanos >= 0,
            "a time is floored to a duration from 0 to 24h, not {step}"
        );
        Ok((nanos - nanos.checked_rem(step.nanos).unwrap_or(0)).to_be_bytes().to_vec().into())
    })];
    for (from, to) in [(Timestamp, Timestamp), (TimeUuid, Timestamp), (Date, Date)] {
        let parameters = [from, CqlType::Duration, to];
        for count in [2, 3] {
            let [from, _, to] = parameters.clone();
            overloads.push(Overload::strict(&parameters[..count], &parameters[2], move |values| {
                let step = Duration::decode(&values[1])?;
                check_precision(&to, step)?;
                let start = values.get(2).map_or(Ok(0), |start| to_millis(&to, start))?;
                Ok(from_millis(&to, floor(to_millis(&from, &values[0])?, step, start)?))
            }));
        }
    }
    overloads
}

/// The last time at or before `millis` that is a whole number of steps after `start`.
fn floor(millis: i64, step: Duration, start: i64) -> Result<i64> {
    require!(start <= millis, "floor cannot start after the time that it rounds");
    require!(
        step.months >= 0 && step.days >= 0 && step.nanos >= 0,
        "floor needs a duration that is not negative"
    );
    let shortest = advance(0, Duration { months: 0, ..step }, 1)
        + i128::from(step.months) * i128::from(28 * MILLIS_PER_DAY);
    let Some(most) = (i128::from(millis) - i128::from(start)).checked_div(shortest) else {
        return Ok(millis);
    };
    let (mut low, mut high) = (0, most.min(i64::MAX.into()) as i64);
    while low < high {
        let middle = high - (high - low) / 2;
        if advance(start, step, middle) <= millis.into() { low = middle } else { high = middle - 1 }
    }
    Ok(advance(start, step, low) as i64)
}
