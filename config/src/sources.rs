//! Layers the sources of settings: flags beat `FIRN_*` variables, which beat the file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::file::{self, Value};
use crate::keys::{self, KEYS, Key};
use crate::{Error, Settings, cassandra};

/// Variables that the command reads itself.
const COMMAND_VARIABLES: [&str; 5] =
    ["FIRN_CONFIG", "FIRN_HOST", "FIRN_LOG", "FIRN_PASSWORD", "FIRN_FROM_PASSWORD"];

/// Between a file and a line in it, where a value's origin is named.
const LINE: &str = ", line ";

#[derive(Clone, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// The process's variables. Only those named `FIRN_*` are read.
    pub environment: Vec<(String, String)>,
    /// Keys and values from the command line. A later one beats an earlier one.
    pub flags: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Loaded {
    pub settings: Settings,
    /// Lines to log, about input that was understood and has no effect.
    pub notices: Vec<String>,
}

impl Sources {
    pub fn load(&self) -> Result<Loaded, Error> {
        let mut layers = Layers::default();
        let mut notices = Vec::new();
        if let Some(path) = &self.file {
            layers.add_file(path)?;
        }
        for (name, text) in &self.environment {
            let Some(key) = name.strip_prefix("FIRN_") else { continue };
            if COMMAND_VARIABLES.contains(&name.as_str()) {
                continue;
            }
            let key = key.to_ascii_lowercase().replace("__", ".");
            let key = if key == "listen" { "listen_address" } else { &key };
            match layers.add_text(key, text, &format!("from the variable {name}")) {
                // Container platforms make up variables such as FIRN_SERVICE_HOST from a service's name.
                Err(Error::UnknownKey { nearest: None, .. }) => {
                    notices.push(format!("the variable {name} names no setting"));
                }
                other => other?,
            }
        }
        for (key, text) in &self.flags {
            layers.add_text(key.trim(), text, "from the command line")?;
        }
        if !layers.skipped.is_empty() {
            let keys = Vec::from_iter(layers.skipped.iter().map(String::as_str)).join(", ");
            notices.push(format!("these Cassandra settings have no meaning in Firn: {keys}"));
        }
        Ok(Loaded { settings: layers.settings()?, notices })
    }
}

#[derive(Default)]
struct Layers {
    given: BTreeMap<String, Given>,
    skipped: BTreeSet<String>,
}

struct Given {
    value: Value,
    /// The key as the user wrote it.
    spelling: String,
    origin: String,
}

impl Layers {
    fn add_file(&mut self, path: &Path) -> Result<(), Error> {
        let failed = |reason| Error::File { path: path.into(), reason };
        let bytes = std::fs::read(path).map_err(|error| failed(error.to_string()))?;
        for (line, key, value) in file::read(&bytes).map_err(failed)? {
            self.add(&key, value, &format!("in {}{LINE}{line}", path.display()))?;
        }
        // Cassandra's file repeats one address under both keys. `--listen` should then move both.
        let given = |key| self.given.get(key).map(|given: &Given| &given.value);
        if given("rpc_address") == given("listen_address") {
            self.given.remove("rpc_address");
        }
        Ok(())
    }

    /// Adds a flag or a variable. `map.entry` sets one entry, and text in brackets or braces is YAML.
    fn add_text(&mut self, key: &str, text: &str, origin: &str) -> Result<(), Error> {
        if let Some((key, entry)) = key.split_once('.') {
            let mut entries = match self.given.get(key) {
                Some(Given { value: Value::Map(entries), .. }) => entries.clone(),
                _ => BTreeMap::new(),
            };
            entries.insert(entry.into(), Value::Text(text.into()));
            return self.add(key, Value::Map(entries), origin);
        }
        let text = text.trim();
        let structured = text.starts_with('{') || (text.starts_with('[') && !text.contains("::"));
        let value = match text {
            "" => Value::Null,
            _ if structured && !keys::SECRETS.contains(&key) => {
                file::parse(text).map_err(|reason| bad_value(key, origin, reason))?
            }
            _ => Value::Text(text.into()),
        };
        self.add(key, value, origin)
    }

    fn add(&mut self, spelling: &str, value: Value, origin: &str) -> Result<(), Error> {
        let bad = |reason| bad_value(spelling, origin, reason);
        let translated = match value {
            Value::Null => None,
            _ => cassandra::translate(spelling, &value).map_err(bad)?,
        };
        let (key, value) = translated.unwrap_or((spelling.into(), value));
        if keys::is_known(&key) {
            let given = Given { value, spelling: spelling.into(), origin: origin.into() };
            if let Some(other) = self.given.insert(key, given)
                && other.origin.split(LINE).next() == origin.split(LINE).next()
                && other.spelling != spelling
                && other.value != Value::Null
            {
                return Err(bad(format!("`{}` sets the same thing; keep one of them", other.spelling)));
            }
        } else if cassandra::keys().any(|name| name == key) {
            if value != Value::Null {
                cassandra::check_safe_to_skip(&key, &value).map_err(bad)?;
            }
            self.skipped.insert(key);
        } else {
            return Err(Error::UnknownKey { nearest: nearest(&key), key, origin: origin.into() });
        }
        Ok(())
    }

    /// A key with no value keeps its default, as in Cassandra.
    fn settings(&self) -> Result<Settings, Error> {
        let mut settings = Settings::default();
        for Key { name, set, .. } in KEYS {
            if let Some(given) = self.given.get(*name).filter(|given| given.value != Value::Null) {
                set(&mut settings, &given.value)
                    .map_err(|reason| bad_value(&given.spelling, &given.origin, reason))?;
            }
        }
        settings.check().map_err(Error::Inconsistent)?;
        Ok(settings)
    }
}

fn bad_value(key: &str, origin: &str, reason: String) -> Error {
    Error::BadValue { key: key.into(), origin: origin.into(), reason }
}

/// The most similar known key, if any is similar. Ours win a tie with Cassandra's.
fn nearest(key: &str) -> Option<&'static str> {
    let key = key.to_ascii_lowercase().replace(['-', ' '], "_");
    let ours = || KEYS.iter().map(|key| key.name);
    let distances =
        ours().chain(cassandra::keys()).map(|name| (strsim::damerau_levenshtein(&key, name), name));
    let typo =
        distances.min_by_key(|(distance, _)| *distance).filter(|(distance, _)| distance * 3 <= key.len());
    let part = || ours().find(|name| key.starts_with(name) || name.starts_with(&key) || name.ends_with(&key));
    typo.map(|(_, name)| name).or_else(|| part().filter(|_| key.len() > 4))
}
