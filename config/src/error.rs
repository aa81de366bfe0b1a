//! Why settings could not be loaded. Every message names the place and the fix.

use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the settings file {}: {reason}", path.display())]
    File { path: PathBuf, reason: String },
    #[error("unknown setting `{key}` ({origin}){}", suggestion(nearest))]
    UnknownKey { key: String, origin: String, nearest: Option<&'static str> },
    #[error("bad setting `{key}` ({origin}): {reason}")]
    BadValue { key: String, origin: String, reason: String },
    #[error("{0}")]
    Inconsistent(String),
}

fn suggestion(nearest: &Option<&'static str>) -> String {
    nearest.map(|nearest| format!("; did you mean `{nearest}`?")).unwrap_or_default()
}
