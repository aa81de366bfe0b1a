//! Reads the values after `WITH`.
//!
//! As in Cassandra, an unknown property or a value of the wrong form is a syntax error, and a value
//! that is out of range is a configuration error.

use std::ops::RangeBounds;
use std::str::FromStr;

use firn_protocol::Error;
use firn_syntax::{Literal, Property, PropertyValue};

use crate::Result;
use crate::schema::OptionMap;

pub(super) fn text(property: &Property) -> Result<String> {
    use Literal::*;
    match &property.value {
        PropertyValue::Literal(String(text) | Integer(text) | Float(text) | Uuid(text) | Duration(text)) => {
            Ok(text.clone())
        }
        PropertyValue::Literal(Hex(digits)) => Ok(format!("0x{digits}")),
        PropertyValue::Literal(Boolean(value)) => Ok(value.to_string()),
        PropertyValue::Map(_) => {
            Err(Error::syntax(format!("{} takes a single value, not a map", property.name)))
        }
    }
}

pub(super) fn map(property: &Property) -> Result<OptionMap> {
    let PropertyValue::Map(entries) = &property.value else {
        return Err(Error::syntax(format!("{} takes a map, such as {{'key': 'value'}}", property.name)));
    };
    let mut map = OptionMap::new();
    for (key, value) in entries {
        if map.insert(key.clone(), value.clone()).is_some() {
            return Err(Error::syntax(format!("'{key}' is given twice in {}", property.name)));
        }
    }
    Ok(map)
}

pub(super) fn boolean(property: &Property) -> Result<bool> {
    match text(property)?.to_lowercase().as_str() {
        "true" | "yes" | "1" => Ok(true),
        "false" | "no" | "0" => Ok(false),
        other => Err(Error::syntax(format!("{} is true or false, not {other}", property.name))),
    }
}

/// A number within `range`, which `expected` puts in words.
pub(super) fn number<T: FromStr + PartialOrd>(
    property: &Property,
    range: impl RangeBounds<T>,
    expected: &str,
) -> Result<T> {
    let text = text(property)?;
    let message = || format!("{} must be {expected}, not {text}", property.name);
    let number = text.parse().map_err(|_| Error::syntax(message()))?;
    if range.contains(&number) { Ok(number) } else { Err(Error::config(message())) }
}

/// Says that `name` is not one of `known`, and which of those is nearest.
pub(super) fn unknown(what: &str, name: &str, known: &[&str]) -> String {
    match known.iter().min_by_key(|known| strsim::levenshtein(known, name)) {
        Some(nearest) if strsim::levenshtein(nearest, name) <= 3 => {
            format!("unknown {what} '{name}'; did you mean '{nearest}'?")
        }
        _ => format!("unknown {what} '{name}'; the choices are {}", known.join(", ")),
    }
}

/// What a value in a map-valued option may be.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    Any,
    Boolean,
    Integer(i64, i64),
    Number(f64, f64),
    OneOf(&'static [&'static str]),
}

/// Checks that every entry of the option `name` has a rule, and follows it.
pub(super) fn check_entries(name: &str, map: &OptionMap, rules: &[(&str, Rule)]) -> Result<()> {
    for (key, value) in map {
        let Some(&(_, rule)) = rules.iter().find(|rule| rule.0 == key) else {
            let known: Vec<&str> = rules.iter().map(|rule| rule.0).collect();
            return Err(Error::config(unknown(&format!("{name} option"), key, &known)));
        };
        let expected = match rule {
            Rule::Boolean if value.to_lowercase().parse::<bool>().is_err() => "true or false".into(),
            Rule::Integer(low, high) if !value.parse().is_ok_and(|number| (low..=high).contains(&number)) => {
                format!("a whole number from {low} to {high}")
            }
            Rule::Number(low, high) if !value.parse().is_ok_and(|number| (low..=high).contains(&number)) => {
                format!("a number from {low} to {high}")
            }
            Rule::OneOf(words) if !words.iter().any(|word| word.eq_ignore_ascii_case(value)) => {
                format!("one of {}", words.join(", "))
            }
            _ => continue,
        };
        return Err(Error::config(format!("'{key}' in {name} must be {expected}, not '{value}'")));
    }
    Ok(())
}

/// Gives the `class` entry its full name, and returns its short one.
pub(super) fn class(
    name: &str,
    map: &mut OptionMap,
    package: &str,
    known: &[&'static str],
) -> Result<&'static str> {
    let Some(class) = map.get_mut("class") else {
        return Err(Error::config(format!("{name} needs a 'class': one of {}", known.join(", "))));
    };
    let short = class.strip_prefix(package).unwrap_or(class);
    let Some(&short) = known.iter().find(|known| **known == short) else {
        return Err(Error::config(unknown(&format!("{name} class"), class, known)));
    };
    *class = format!("{package}{short}");
    Ok(short)
}
