//! YCSB's core workloads and a time series, as mixes of operations.

use clap::ValueEnum;

use crate::keys::Distribution;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Workload {
    /// Inserts every row once
    Load,
    /// 50% reads, 50% updates
    A,
    /// 95% reads, 5% updates
    B,
    /// Reads only
    C,
    /// 95% reads of recent rows, 5% inserts
    D,
    /// 95% scans of up to 100 rows, 5% inserts
    E,
    /// 50% reads, 50% reads followed by an update
    F,
    /// 90% appends to one of 1,000 series, 10% reads of a series' newest 100 points
    Series,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Operation {
    /// Reads a whole row.
    Read,
    /// Writes one field.
    Update,
    /// Writes a whole row.
    Insert,
    Scan,
    ReadModifyWrite,
    Append,
    ReadNewest,
}

impl Workload {
    pub fn name(self) -> &'static str {
        ["load", "a", "b", "c", "d", "e", "f", "series"][self as usize]
    }

    /// The operation for a roll from 0 to 99.
    pub fn operation(self, roll: u8, update_percent: Option<u8>) -> Operation {
        match (self, roll) {
            (Self::Load, _) | (Self::D | Self::E, ..5) => Operation::Insert,
            (Self::A, _) if roll < update_percent.unwrap_or(50) => Operation::Update,
            (Self::B, _) if roll < update_percent.unwrap_or(5) => Operation::Update,
            (Self::F, ..50) => Operation::ReadModifyWrite,
            (Self::Series, ..10) => Operation::ReadNewest,
            (Self::Series, _) => Operation::Append,
            (Self::E, _) => Operation::Scan,
            _ => Operation::Read,
        }
    }

    pub fn distribution(self) -> Distribution {
        if self == Self::D { Distribution::Latest } else { Distribution::Zipfian }
    }
}

impl Operation {
    pub fn name(self) -> &'static str {
        ["read", "update", "insert", "scan", "read_modify_write", "append", "read_newest"][self as usize]
    }
}
