//! Dates, times and timestamps in the proleptic Gregorian calendar and UTC.
//!
//! CQL's range is millions of years, past what calendar crates cover, so the arithmetic is here.

use crate::{Result, ValueError};

pub const MILLIS_PER_DAY: i64 = 86_400_000;
pub const NANOS_PER_DAY: i64 = MILLIS_PER_DAY * 1_000_000;
/// A `date` on the wire is unsigned, with 1970-01-01 in the middle.
pub const EPOCH_DATE: i64 = 1 << 31;
/// From 1582-10-15, where the clock of a version 1 UUID starts, to 1970-01-01.
const UUID_EPOCH_MILLIS: i64 = 12_219_292_800_000;

/// Days since 1970-01-01.
pub fn days_from_civil(year: i64, month: i64, day: i64) -> i64 {
    // Years that start in March have their leap day last.
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    365 * year + leap_days + (153 * month + 2) / 5 + day - 719_469
}

/// The year, month and day that is `days` after 1970-01-01.
pub fn civil_from_days(days: i64) -> (i64, i64, i64) {
    let guess = 1971 + (days * 400).div_euclid(146_097);
    let year = (guess - 2..=guess).rev().find(|&year| days_from_civil(year, 1, 1) <= days).unwrap_or(guess);
    let month = (1..=12).rev().find(|&month| days_from_civil(year, month, 1) <= days).unwrap_or(1);
    (year, month, days - days_from_civil(year, month, 1) + 1)
}

fn days_in_month(year: i64, month: i64) -> i64 {
    days_from_civil(year + month / 12, month % 12 + 1, 1) - days_from_civil(year, month, 1)
}

/// The day `months` later, or the last day of that month if it is shorter.
pub fn add_months(days: i64, months: i64) -> i64 {
    let (year, month, day) = civil_from_days(days);
    let total = year * 12 + month - 1 + months;
    let (year, month) = (total.div_euclid(12), total.rem_euclid(12) + 1);
    days_from_civil(year, month, day.min(days_in_month(year, month)))
}

/// A version 1 UUID for the time `ticks` × 100 ns into the millisecond `millis`.
pub fn time_uuid(millis: i64, ticks: u64, low: u64) -> [u8; 16] {
    let time = (millis.wrapping_add(UUID_EPOCH_MILLIS).wrapping_mul(10_000) as u64).wrapping_add(ticks);
    let high = time << 32 | (time >> 16 & 0xffff_0000) | 0x1000 | time >> 48;
    (u128::from(high) << 64 | u128::from(low)).to_be_bytes()
}

/// The time of a version 1 UUID, in milliseconds since 1970.
pub fn time_uuid_millis(uuid: [u8; 16]) -> i64 {
    let high = (u128::from_be_bytes(uuid) >> 64) as u64;
    let time = (high & 0xfff) << 48 | (high & 0xffff_0000) << 16 | high >> 32;
    (time / 10_000) as i64 - UUID_EPOCH_MILLIS
}

/// The unread rest of a date or time.
struct Scanner<'a>(&'a str);

impl Scanner<'_> {
    fn eat(&mut self, prefix: &str) -> bool {
        self.0.strip_prefix(prefix).map(|rest| self.0 = rest).is_some()
    }

    fn expect(&mut self, prefix: &str) -> Option<()> {
        self.eat(prefix).then_some(())
    }

    /// A number of at most `width` digits that is below `limit`.
    fn number(&mut self, width: usize, limit: i64) -> Option<i64> {
        let (digits, rest) =
            self.0.split_at(self.0.bytes().take(width).take_while(u8::is_ascii_digit).count());
        self.0 = rest;
        digits.parse().ok().filter(|&number| number < limit)
    }

    /// The year, the month, and a day from 1 to 31.
    fn civil(&mut self) -> Option<(i64, i64, i64)> {
        let sign = if !self.eat("+") && self.eat("-") { -1 } else { 1 };
        let year = sign * self.number(9, i64::MAX)?;
        let month = self.expect("-").and_then(|()| self.number(2, 13))?;
        let day = self.expect("-").and_then(|()| self.number(2, 32))?;
        (month > 0 && day > 0).then_some((year, month, day))
    }

    /// Nanoseconds since midnight.
    fn clock(&mut self, needs_seconds: bool) -> Option<i64> {
        let minutes = self.number(2, 25)? * 60 + self.expect(":").and_then(|()| self.number(2, 60))?;
        if !self.eat(":") {
            return (!needs_seconds).then_some(minutes * 60_000_000_000);
        }
        let mut nanos = (minutes * 60 + self.number(2, 60)?) * 1_000_000_000;
        if self.eat(".") {
            let before = self.0.len();
            nanos += self.number(9, i64::MAX)? * 10_i64.pow((9 + self.0.len() - before) as u32);
        }
        Some(nanos)
    }

    /// Minutes east of UTC.
    fn zone(&mut self) -> Option<i64> {
        const NAMES: [(&str, i64); 14] = [
            ("Z", 0),
            ("UTC", 0),
            ("GMT", 0),
            ("EST", -5),
            ("EDT", -4),
            ("CST", -6),
            ("CDT", -5),
            ("MST", -7),
            ("MDT", -6),
            ("PST", -8),
            ("PDT", -7),
            ("CET", 1),
            ("CEST", 2),
            ("JST", 9),
        ];
        self.eat(" ");
        let named = NAMES.iter().find(|name| self.eat(name.0)).map_or(0, |name| name.1 * 60);
        if self.0.is_empty() {
            return Some(named);
        }
        let sign = if self.eat("-") { -1 } else { self.expect("+").map(|()| 1)? };
        let hours = self.number(2, 19)?;
        let minutes = if self.eat(":") || !self.0.is_empty() { self.number(2, 60)? } else { 0 };
        Some(named + sign * (hours * 60 + minutes))
    }
}

fn scan<T>(text: &str, expected: &str, read: impl FnOnce(&mut Scanner) -> Option<T>) -> Result<T> {
    let mut scanner = Scanner(text);
    let value = read(&mut scanner).filter(|_| scanner.0.is_empty());
    value.ok_or_else(|| ValueError(format!("'{text}' is not a {expected}")))
}

pub(crate) fn parse_timestamp(text: &str) -> Result<i64> {
    if let Ok(millis) = text.parse() {
        return Ok(millis);
    }
    scan(text, "timestamp, such as '2024-01-31 17:05:00.250+0100'", |scanner| {
        let (year, month, day) = scanner.civil()?;
        let days = days_from_civil(year, month, day.min(days_in_month(year, month)));
        let has_clock = scanner.0.starts_with([' ', 'T'])
            && scanner.0[1..].starts_with(|next: char| next.is_ascii_digit());
        let nanos = if has_clock && (scanner.eat(" ") || scanner.eat("T")) {
            scanner.clock(false).filter(|nanos| *nanos <= NANOS_PER_DAY)?
        } else {
            0
        };
        days.checked_mul(MILLIS_PER_DAY)?.checked_add(nanos / 1_000_000 - scanner.zone()? * 60_000)
    })
}

pub(crate) fn parse_date(text: &str) -> Result<u32> {
    if let Ok(raw) = text.parse() {
        return Ok(raw);
    }
    scan(text, "date, such as '2024-01-31'", |scanner| {
        let (year, month, day) =
            scanner.civil().filter(|&(year, month, day)| day <= days_in_month(year, month))?;
        // Unlike a timestamp, a date must have all of its digits.
        let days = days_from_civil(year, month, day);
        (days + EPOCH_DATE).try_into().ok().filter(|_| format_date(days) == text)
    })
}

pub(crate) fn parse_time(text: &str) -> Result<i64> {
    match text.parse() {
        Ok(nanos) if (0..NANOS_PER_DAY).contains(&nanos) => Ok(nanos),
        _ => scan(text.trim(), "time of day, such as '17:05:00.250'", |scanner| {
            scanner.clock(true).filter(|nanos| *nanos < NANOS_PER_DAY)
        }),
    }
}

pub(crate) fn format_date(days: i64) -> String {
    match civil_from_days(days) {
        (year @ ..0, month, day) => format!("{year:05}-{month:02}-{day:02}"),
        (year @ 10_000.., month, day) => format!("+{year}-{month:02}-{day:02}"),
        (year, month, day) => format!("{year:04}-{month:02}-{day:02}"),
    }
}

pub(crate) fn format_time(nanos: i64) -> String {
    let seconds = nanos / 1_000_000_000;
    format!("{:02}:{:02}:{:02}.{:09}", seconds / 3600, seconds / 60 % 60, seconds % 60, nanos % 1_000_000_000)
}

pub(crate) fn format_timestamp(millis: i64, separator: char) -> String {
    let clock = format_time(millis.rem_euclid(MILLIS_PER_DAY) * 1_000_000);
    format!("{}{separator}{}Z", format_date(millis.div_euclid(MILLIS_PER_DAY)), &clock[..12])
}
