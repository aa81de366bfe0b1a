//! Reads a YAML file, in whichever Unicode encoding an editor saved it, into a tree of text values.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Deserialize, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

/// A YAML value whose scalars keep their spelling, so that a rack named `01` or `no` stays that.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Text(String),
    List(Vec<Value>),
    Map(BTreeMap<String, Value>),
}

impl Value {
    pub fn get(&self, key: &str) -> Option<&Value> {
        match self {
            Value::Map(entries) => entries.get(key),
            _ => None,
        }
    }
}

/// Each key, after the number of its line.
pub fn read(bytes: &[u8]) -> Result<Vec<(usize, String, Value)>, String> {
    let text = decode(bytes)?;
    // Text pasted from a web page looks right, and is not.
    let explain = |error| match text.lines().position(|line| line.contains('\u{a0}')) {
        Some(index) => {
            format!("{error}; line {} has a no-break space, which YAML does not take for a space", index + 1)
        }
        None => error,
    };
    match parse(&text).map_err(explain)? {
        Value::Null => Ok(Vec::new()),
        Value::Map(entries) => {
            Ok(entries.into_iter().map(|(key, value)| (line_of(&key, &text), key, value)).collect())
        }
        _ => Err(format!("line {} should have the form `name: value`", line_of("", &text))),
    }
}

/// The least indented line that begins with `key`, or else the first that has it.
fn line_of(key: &str, text: &str) -> usize {
    let lines =
        (1..).zip(text.lines()).filter(|(_, line)| line.contains(key) && !line.trim_start().starts_with('#'));
    let rank = |(_, line): &(usize, &str)| {
        let rest = line.trim_start().trim_start_matches(['"', '\'']).strip_prefix(key);
        let is_key = rest.is_some_and(|rest| rest.trim_start_matches(['"', '\'', ' ']).starts_with(':'));
        (!is_key, line.trim().is_empty(), line.len() - line.trim_start().len())
    };
    lines.min_by_key(rank).map_or(1, |(number, _)| number)
}

/// Parses twice: first for the shape, then asking for each scalar as text, which YAML would otherwise
/// turn into a number or a boolean.
pub fn parse(text: &str) -> Result<Value, String> {
    let shape: serde_json::Value =
        serde_saphyr::from_str(text).map_err(|error| error.without_snippet().to_string())?;
    if shape.is_null() {
        return Ok(Value::Null);
    }
    serde_saphyr::with_deserializer_from_str(text, |yaml| Shaped(&shape).deserialize(yaml))
        .map_err(|error| error.without_snippet().to_string())
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("it is UTF-32; save it as UTF-8".into());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = &bytes[..error.utf8_error().valid_up_to()];
            let line = valid.iter().filter(|byte| **byte == b'\n').count() + 1;
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok().filter(|_| rest.is_empty()).ok_or_else(|| "it is damaged UTF-16; save it as UTF-8".into())
}

/// Reads the value whose shape is already known.
#[derive(Clone, Copy)]
struct Shaped<'a>(&'a serde_json::Value);

impl<'de> DeserializeSeed<'de> for Shaped<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, yaml: D) -> Result<Value, D::Error> {
        match self.0 {
            serde_json::Value::Null => IgnoredAny::deserialize(yaml).map(|_| Value::Null),
            serde_json::Value::Array(_) => yaml.deserialize_seq(self),
            serde_json::Value::Object(_) => yaml.deserialize_map(self),
            _ => String::deserialize(yaml).map(Value::Text),
        }
    }
}

impl<'de> Visitor<'de> for Shaped<'_> {
    type Value = Value;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a list or a map")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(Shaped(&self.0[items.len()]))? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let mut entries = BTreeMap::new();
        while let Some(key) = map.next_key::<String>()? {
            let value = map.next_value_seed(Shaped(&self.0[&key]))?;
            entries.insert(key, value);
        }
        Ok(Value::Map(entries))
    }
}
