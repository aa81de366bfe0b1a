//! JSON text to a tree. Numbers keep their digits, which a `varint` or `decimal` needs and
//! `serde_json` would round.

use crate::{Result, ValueError, refuse};

const MAX_DEPTH: usize = 100;

/// A JSON value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Json {
    Null,
    Boolean(bool),
    Number(String),
    String(String),
    Array(Vec<Json>),
    Object(Vec<(String, Json)>),
}

impl Json {
    /// Reads the first value of `text`. As in Cassandra, whatever follows it is ignored.
    pub fn parse(text: &str) -> Result<Self> {
        let mut rest = text;
        value(&mut rest, 0).map_err(|ValueError(cause)| {
            ValueError(format!("bad JSON at byte {}: {cause}", text.len() - rest.len()))
        })
    }
}

fn eat(rest: &mut &str, mark: char) -> bool {
    *rest = rest.trim_ascii_start();
    rest.strip_prefix(mark).map(|after| *rest = after).is_some()
}

fn value(rest: &mut &str, depth: usize) -> Result<Json> {
    if depth > MAX_DEPTH {
        refuse!("it nests more than {MAX_DEPTH} deep");
    }
    if eat(rest, '[') {
        return items(rest, ']', |rest| value(rest, depth + 1)).map(Json::Array);
    }
    if eat(rest, '{') {
        let member = |rest: &mut &str| {
            let name = string(rest)?;
            if !eat(rest, ':') {
                refuse!("expected a colon");
            }
            Ok((name, value(rest, depth + 1)?))
        };
        return items(rest, '}', member).map(Json::Object);
    }
    if rest.starts_with('"') {
        return string(rest).map(Json::String);
    }
    let length =
        rest.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
    let (word, after) = rest.split_at(length);
    let json = match word {
        "null" => Json::Null,
        "true" | "false" => Json::Boolean(word == "true"),
        _ if serde_json::from_str::<serde::de::IgnoredAny>(word).is_ok() => Json::Number(word.to_owned()),
        _ => refuse!("expected a value"),
    };
    *rest = after;
    Ok(json)
}

fn items<T>(rest: &mut &str, close: char, item: impl Fn(&mut &str) -> Result<T>) -> Result<Vec<T>> {
    let mut items = Vec::new();
    while !eat(rest, close) {
        if !items.is_empty() && !eat(rest, ',') {
            refuse!("expected a comma or {close}");
        }
        items.push(item(rest)?);
    }
    Ok(items)
}

fn string(rest: &mut &str) -> Result<String> {
    let mut strings = serde_json::Deserializer::from_str(rest).into_iter::<String>();
    let Some(Ok(string)) = strings.next() else { refuse!("expected a string in double quotes") };
    *rest = &rest[strings.byte_offset()..];
    Ok(string)
}
