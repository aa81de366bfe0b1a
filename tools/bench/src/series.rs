//! The table of the time-series workload.

use std::sync::Arc;

use anyhow::{Result, ensure};
use scylla::client::session::Session;
use scylla::statement::prepared::PreparedStatement;

use crate::client;
use crate::values::{Owner, Values};

pub(crate) const COLUMNS: &str = "series int, at bigint, value varchar, PRIMARY KEY (series, at)";

const SERIES: u64 = 1000;
const NEWEST: usize = 100;

/// Point `n` belongs to series `n % SERIES`, and has the time `n`.
pub(crate) struct Series {
    session: Arc<Session>,
    values: Values,
    append: PreparedStatement,
    newest: PreparedStatement,
}

impl Series {
    pub async fn prepare(session: Arc<Session>, values: Values, table: &str) -> Result<Self> {
        let append = format!("INSERT INTO {table} (series, at, value) VALUES (?, ?, ?)");
        let newest =
            format!("SELECT at, value FROM {table} WHERE series = ? ORDER BY at DESC LIMIT {NEWEST}");
        let (append, newest) =
            (client::prepare(&session, append).await?, client::prepare(&session, newest).await?);
        Ok(Self { session, values, append, newest })
    }

    pub async fn append(&self, point: u64) -> Result<()> {
        let row = ((point % SERIES) as i32, point as i64, self.values.make(Owner::of(""), point as usize, 0));
        self.session.execute_unpaged(&self.append, row).await?;
        Ok(())
    }

    /// Checks the newest points of this point's series, and says whether they reach as far as it.
    pub async fn read_newest(&self, point: u64) -> Result<bool> {
        let series = point % SERIES;
        let result =
            self.session.execute_unpaged(&self.newest, (series as i32,)).await?.into_rows_result()?;
        ensure!(
            result.rows_num() <= NEWEST,
            "{} points came, and at most {NEWEST} should",
            result.rows_num()
        );
        let (mut later, mut reaches) = (u64::MAX, false);
        for row in result.rows::<(i64, &str)>()? {
            let (at, value) = row.map(|(at, value)| (at as u64, value))?;
            let is_right = at < later
                && at % SERIES == series
                && self.values.is_genuine(Owner::of(""), at as usize, value);
            ensure!(is_right, "point {at} of series {series} is out of place, or is not {value:?}");
            (later, reaches) = (at, reaches || at >= point);
        }
        Ok(reaches)
    }
}
