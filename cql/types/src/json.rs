//! Values to and from JSON, with Cassandra's spacing and conventions.

use bytes::Bytes;

use crate::number::parse_decimal;
use crate::{CqlType, Duration, Json, Number, Result, UserType, calendar, composite, fixed, refuse};

/// Appends `text` as a JSON string.
pub fn write_json_string(text: &str, out: &mut String) {
    out.push('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => out.extend(['\\', character]),
            '\n' => out.push_str("\\n"),
            '\r' => out.push_str("\\r"),
            '\t' => out.push_str("\\t"),
            '\x08' => out.push_str("\\b"),
            '\x0c' => out.push_str("\\f"),
            ..' ' => out.push_str(&format!("\\u{:04X}", u32::from(character))),
            _ => out.push(character),
        }
    }
    out.push('"');
}

/// The JSON key for a column or field. A name with capitals keeps its double quotes.
pub fn json_name(name: &str) -> String {
    if name.to_lowercase() == name { name.to_owned() } else { format!("\"{name}\"") }
}

impl Json {
    /// The members of an object whose keys are the names of columns or fields: a key counts as
    /// lower case unless it has double quotes of its own.
    pub fn named_members(&self) -> Result<Vec<(String, &Json)>> {
        let Json::Object(members) = self else { refuse!("expected a JSON object, found {}", self.kind()) };
        let name = |key: &str| {
            let quoted = key.strip_prefix('"').and_then(|key| key.strip_suffix('"'));
            quoted.map_or_else(|| key.to_lowercase(), str::to_owned)
        };
        Ok(members.iter().map(|(key, value)| (name(key), value)).collect())
    }

    fn kind(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Boolean(_) => "a boolean",
            Self::Number(_) => "a number",
            Self::String(_) => "a string",
            Self::Array(_) => "an array",
            Self::Object(_) => "an object",
        }
    }
}

fn write_all<T>(
    brackets: [char; 2],
    items: impl IntoIterator<Item = T>,
    out: &mut String,
    write: impl Fn(T, &mut String) -> Result<()>,
) -> Result<()> {
    out.push(brackets[0]);
    for (index, item) in items.into_iter().enumerate() {
        out.push_str(if index == 0 { "" } else { ", " });
        write(item, out)?;
    }
    out.push(brackets[1]);
    Ok(())
}

impl CqlType {
    /// Appends the value as JSON.
    pub fn write_json(&self, value: Option<&[u8]>, out: &mut String) -> Result<()> {
        let Some(value) = value else {
            out.push_str("null");
            return Ok(());
        };
        let array = |element: &CqlType, items: Vec<&[u8]>, out: &mut String| {
            write_all(['[', ']'], items, out, |item, out| element.write_json(Some(item), out))
        };
        match self {
            _ if value.is_empty() => write_json_string(&self.to_text(value)?, out),
            Self::List { element, .. } => {
                let items = composite::nullable_elements(value)?;
                write_all(['[', ']'], items, out, |item, out| element.write_json(item, out))?
            }
            Self::Set { element, .. } => array(element, composite::elements(value)?, out)?,
            Self::Vector { element, dimension } => {
                array(element, composite::vector_elements(value, element, *dimension)?, out)?
            }
            Self::Map { key, value: mapped, .. } => {
                write_all(['{', '}'], composite::entries(value)?, out, |entry, out| {
                    let mut name = String::new();
                    key.write_json(Some(entry.0), &mut name)?;
                    if name.starts_with('"') {
                        out.push_str(&name)
                    } else {
                        write_json_string(&name, out)
                    }
                    out.push_str(": ");
                    mapped.write_json(Some(entry.1), out)
                })?;
            }
            Self::Tuple(types) => {
                let fields = types.iter().zip(composite::fields(value, types.len())?);
                write_all(['[', ']'], fields, out, |(kind, field), out| kind.write_json(field, out))?;
            }
            Self::User { definition, .. } => {
                let fields = definition.fields.iter().zip(composite::fields(value, definition.fields.len())?);
                write_all(['{', '}'], fields, out, |(field, value), out| {
                    write_json_string(&json_name(&field.name), out);
                    out.push_str(": ");
                    field.cql_type.write_json(value, out)
                })?;
            }
            Self::Float | Self::Double if !Number::decode(self, value)?.to_f64().is_finite() => {
                out.push_str("null")
            }
            Self::Duration if Duration::decode(value)? == Duration::default() => write_json_string("", out),
            Self::Timestamp => {
                write_json_string(&calendar::format_timestamp(i64::from_be_bytes(fixed(value)?), ' '), out)
            }
            _ if self.is_number() || *self == Self::Boolean => out.push_str(&self.to_text(value)?),
            _ => write_json_string(&self.to_text(value)?, out),
        }
        Ok(())
    }

    /// The value that `json` stands for. A string may hold any scalar, or the JSON of any other type.
    pub fn read_json(&self, json: &Json) -> Result<Option<Bytes>> {
        let each = |element: &CqlType, items: &[Json]| -> Result<Vec<Bytes>> {
            items.iter().map(|item| element.read_json_element(item)).collect()
        };
        Ok(Some(match (self, json) {
            (_, Json::Null) => return Ok(None),
            (Self::Blob, Json::String(text)) if !text.starts_with("0x") => {
                refuse!("a blob in JSON starts with 0x")
            }
            (Self::Duration, Json::String(text)) if text.is_empty() => Duration::default().encode(),
            (_, Json::String(text)) if self.children().is_empty() => self.parse(text)?,
            (_, Json::String(text)) => return self.read_json(&Json::parse(text)?),
            (Self::Boolean, Json::Boolean(value)) => vec![u8::from(*value)].into(),
            (Self::Timestamp, Json::Number(text)) if text.parse::<i32>().is_ok() => {
                refuse!("a timestamp as small as {text} must be a string in JSON")
            }
            (Self::Decimal, Json::Number(text)) if text.contains(['.', 'e', 'E']) => {
                // It has a double's scale, as in Cassandra, unless a double would round it.
                let exact = parse_decimal(text)?;
                let double = text.parse().ok().and_then(|double| Number::Double(double).to_decimal().ok());
                let is_near = exact.fractional_digit_count().abs() < 400;
                Number::Decimal(double.filter(|double| is_near && *double == exact).unwrap_or(exact))
                    .encode(self)?
            }
            (_, Json::Number(text)) if self.is_number() || *self == Self::Timestamp => self.parse(text)?,
            (Self::List { element, .. }, Json::Array(items)) => {
                composite::pack_elements(&each(element, items)?)
            }
            (Self::Set { element, .. }, Json::Array(items)) => {
                composite::pack_set(element, each(element, items)?)
            }
            (Self::Vector { element, dimension }, Json::Array(items)) if items.len() == *dimension => {
                composite::pack_vector(element, &each(element, items)?)?
            }
            (Self::Tuple(types), Json::Array(items)) if items.len() == types.len() => {
                let fields = types.iter().zip(items).map(|(kind, item)| kind.read_json(item));
                composite::pack_fields(&fields.collect::<Result<Vec<_>>>()?)
            }
            (Self::Tuple(_) | Self::Vector { .. }, Json::Array(items)) => {
                refuse!("an array of {} elements is not a value of type {self}", items.len())
            }
            (Self::Map { key, value, .. }, Json::Object(members)) => {
                let entries = members.iter().map(|(name, item)| {
                    Ok((key.read_json_element(&Json::String(name.clone()))?, value.read_json_element(item)?))
                });
                composite::pack_map(key, entries.collect::<Result<_>>()?)
            }
            (Self::User { definition, .. }, Json::Object(_)) => read_user_value(definition, json)?,
            _ => refuse!("{} in JSON is not a value of type {self}", json.kind()),
        }))
    }

    fn read_json_element(&self, json: &Json) -> Result<Bytes> {
        let Some(value) = self.read_json(json)? else { refuse!("a collection cannot hold null") };
        Ok(value)
    }
}

fn read_user_value(definition: &UserType, json: &Json) -> Result<Bytes> {
    let mut fields = vec![None; definition.fields.len()];
    for (name, value) in json.named_members()? {
        let Some(index) = definition.position(&name) else {
            refuse!("type {} has no field {name}", definition.name)
        };
        fields[index] = definition.fields[index].cql_type.read_json(value)?;
    }
    Ok(composite::pack_fields(&fields))
}
