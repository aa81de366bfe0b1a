//! The `duration` type: months, days and nanoseconds, kept apart because none is a fixed multiple of
//! the next.

use std::fmt;

use bytes::Bytes;

use crate::{Result, ValueError, refuse, vint};

/// A duration. Its three parts never differ in sign.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Duration {
    pub months: i32,
    pub days: i32,
    pub nanos: i64,
}

/// Each unit, largest first, with the part it counts toward and how many of that part it is.
const UNITS: [(&str, usize, u64); 10] = [
    ("y", 0, 12),
    ("mo", 0, 1),
    ("w", 1, 7),
    ("d", 1, 1),
    ("h", 2, 3_600_000_000_000),
    ("m", 2, 60_000_000_000),
    ("s", 2, 1_000_000_000),
    ("ms", 2, 1_000_000),
    ("us", 2, 1_000),
    ("ns", 2, 1),
];

impl Duration {
    pub fn decode(mut value: &[u8]) -> Result<Self> {
        let input = &mut value;
        let parts = [vint::read_signed(input)?, vint::read_signed(input)?, vint::read_signed(input)?];
        let (Ok(months), Ok(days)) = (parts[0].try_into(), parts[1].try_into()) else {
            refuse!("the months and days of a duration must each fit 32 bits")
        };
        if parts.iter().any(|&part| part < 0) && parts.iter().any(|&part| part > 0) {
            refuse!("the months, days and nanoseconds of a duration must have the same sign");
        }
        Ok(Self { months, days, nanos: parts[2] })
    }

    pub fn encode(self) -> Bytes {
        let mut out = Vec::new();
        self.parts().into_iter().for_each(|part| vint::write_signed(part, &mut out));
        out.into()
    }

    fn parts(self) -> [i64; 3] {
        [self.months.into(), self.days.into(), self.nanos]
    }

    /// Reads `1h30m`, `P1DT2H`, `P2W` or `P0001-02-03T04:05:06`, each with an optional minus sign.
    pub fn parse(text: &str) -> Result<Self> {
        let (sign, body) = text.strip_prefix('-').map_or((1, text), |body| (-1, body));
        let read = || {
            let units = match body.strip_prefix('P') {
                Some(iso) => iso_to_units(iso)?,
                None => body.to_lowercase().replace('µ', "u"),
            };
            let (mut rest, mut parts, mut allowed) = (units.as_str(), [0_u64; 3], UNITS.iter());
            while !rest.is_empty() {
                let (count, tail) = rest.split_at(rest.find(|next: char| !next.is_ascii_digit())?);
                let (name, tail) =
                    tail.split_at(tail.find(|next: char| next.is_ascii_digit()).unwrap_or(tail.len()));
                let &(_, part, size) = allowed.find(|unit| unit.0 == name)?;
                parts[part] = parts[part].checked_add(count.parse::<u64>().ok()?.checked_mul(size)?)?;
                rest = tail;
            }
            Some(Self {
                months: sign * i32::try_from(parts[0]).ok()?,
                days: sign * i32::try_from(parts[1]).ok()?,
                nanos: i64::from(sign) * i64::try_from(parts[2]).ok()?,
            })
        };
        read().filter(|_| !body.is_empty()).ok_or_else(|| {
            ValueError(format!("'{text}' is not a duration: give each unit once, largest first and within range, as in 1y2mo3d4h5m6s"))
        })
    }
}

/// Rewrites what follows the `P` of an ISO 8601 duration with CQL's units.
fn iso_to_units(iso: &str) -> Option<String> {
    let (date, time) = iso.split_once('T').unwrap_or((iso, ""));
    let only =
        |text: &str, letters: &str| text.chars().all(|next| next.is_ascii_digit() || letters.contains(next));
    if date.contains('-') {
        let parts: Vec<&str> = date.split('-').chain(time.split(':')).collect();
        let widths = parts.iter().map(|part| part.len());
        let valid = widths.eq([4, 2, 2, 2, 2, 2]) && only(date, "-") && only(time, ":");
        let units = parts.iter().zip(["y", "mo", "d", "h", "m", "s"]);
        return valid.then(|| units.map(|(count, unit)| format!("{count}{unit}")).collect());
    }
    let valid = only(iso, "W") || only(date, "YMD") && only(time, "HMS");
    valid.then(|| (date.replace('M', "mo") + time).to_lowercase())
}

impl fmt::Display for Duration {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::default() {
            return formatter.write_str("0s");
        }
        if self.parts().iter().any(|&part| part < 0) {
            formatter.write_str("-")?;
        }
        let mut parts = self.parts().map(i64::unsigned_abs);
        for (name, part, size) in UNITS.into_iter().filter(|unit| unit.0 != "w") {
            if parts[part] >= size {
                write!(formatter, "{}{name}", parts[part] / size)?;
                parts[part] %= size;
            }
        }
        Ok(())
    }
}
