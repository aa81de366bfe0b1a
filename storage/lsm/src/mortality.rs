//! How much of an SSTable or a segment is tombstones or expires, and when.

use std::collections::BTreeMap;

use firn_model::catalog::Mortality;

use crate::Result;
use crate::merge::Merged;

pub(crate) struct Deaths {
    /// What died before this time counts as immortal.
    counted_from_seconds: i64,
    bytes_by_second: BTreeMap<i64, u64>,
    immortal_bytes: u64,
}

impl Deaths {
    pub fn counted_from(seconds: i64) -> Self {
        Self { counted_from_seconds: seconds, bytes_by_second: BTreeMap::new(), immortal_bytes: 0 }
    }

    pub fn add(&mut self, entry: &mut Merged) -> Result<()> {
        if !entry.summary()?.mortal {
            self.immortal_bytes += entry.bytes().len() as u64;
            return Ok(());
        }
        entry.entry()?.parts(|size, death| match death.filter(|at| *at >= self.counted_from_seconds) {
            Some(second) => *self.bytes_by_second.entry(second).or_default() += size as u64,
            None => self.immortal_bytes += size as u64,
        });
        Ok(())
    }

    pub fn mortality(&self) -> Mortality {
        let (mortal_bytes, mut dead_bytes) = (self.bytes_by_second.values().sum::<u64>(), 0);
        let half = self.bytes_by_second.iter().find(|(_, bytes)| {
            dead_bytes += **bytes;
            dead_bytes * 2 >= mortal_bytes
        });
        let last_death = self.bytes_by_second.keys().next_back().copied();
        Mortality {
            share_permille: (mortal_bytes * 1000).div_ceil((mortal_bytes + self.immortal_bytes).max(1))
                as u32,
            half_dead_by_seconds: half.map_or(0, |(second, _)| *second),
            all_dead_by_seconds: last_death.filter(|_| self.immortal_bytes == 0),
        }
    }
}
