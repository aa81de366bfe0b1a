//! The file that says how far an import has come.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// The slices of a table that are done, from the first on.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Done {
    pub copied: u64,
    pub verified: u64,
    /// In the verified slices.
    pub rows: u64,
}

pub struct Progress {
    path: PathBuf,
    tables: BTreeMap<String, Done>,
}

impl Progress {
    pub fn open(path: PathBuf) -> Result<Self> {
        let tables = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(BTreeMap::new()),
            contents => contents.and_then(|contents| Ok(serde_json::from_slice(&contents)?)),
        };
        let tables =
            tables.with_context(|| format!("cannot read {}; delete it to start afresh", path.display()))?;
        Ok(Self { path, tables })
    }

    pub fn get(&self, table: &str) -> Done {
        self.tables.get(table).copied().unwrap_or_default()
    }

    pub fn set(&mut self, table: &str, done: Done) -> Result<()> {
        self.tables.insert(table.into(), done);
        let new = self.path.with_added_extension("tmp");
        let written =
            fs::write(&new, serde_json::to_vec(&self.tables)?).and_then(|()| fs::rename(&new, &self.path));
        written.with_context(|| format!("cannot write {}; see --progress-file", self.path.display()))
    }

    pub fn remove(self) -> Result<()> {
        if !self.tables.is_empty() {
            fs::remove_file(&self.path)?;
        }
        Ok(())
    }
}
