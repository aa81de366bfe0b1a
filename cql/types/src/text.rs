//! Values to and from text.

use std::net::IpAddr;

use bytes::Bytes;
use uuid::Uuid;

use crate::number::{parse_decimal, parse_varint};
use crate::{CqlType, Duration, Number, Result, ValueError, calendar, composite, fixed, quote_name, refuse};

impl CqlType {
    /// Reads a value from the text of a literal, without its quotes. A blob's `0x` is optional.
    pub fn parse(&self, text: &str) -> Result<Bytes> {
        let wrong = || ValueError(format!("'{text}' is not a value of type {self}"));
        macro_rules! number {
            ($kind:ty) => {
                text.parse::<$kind>().map_err(|_| wrong())?.to_be_bytes().to_vec().into()
            };
        }
        let value: Bytes = match self {
            Self::Text | Self::Ascii => Bytes::copy_from_slice(text.as_bytes()),
            Self::Date => calendar::parse_date(text)?.to_be_bytes().to_vec().into(),
            Self::Time => calendar::parse_time(text)?.to_be_bytes().to_vec().into(),
            _ if text.is_empty() => Bytes::new(),
            Self::TinyInt => number!(i8),
            Self::SmallInt => number!(i16),
            Self::Int => number!(i32),
            Self::BigInt | Self::Counter => number!(i64),
            Self::Float | Self::Double if text.eq_ignore_ascii_case("-nan") => return self.parse("NaN"),
            Self::Float | Self::Double if text.to_ascii_lowercase().ends_with("inf") => return Err(wrong()),
            Self::Float => number!(f32),
            Self::Double => number!(f64),
            Self::VarInt => parse_varint(text).ok_or_else(wrong)?.to_signed_bytes_be().into(),
            Self::Decimal => Number::Decimal(parse_decimal(text)?).encode(self)?,
            Self::Boolean => {
                vec![u8::from(text.to_ascii_lowercase().parse::<bool>().map_err(|_| wrong())?)].into()
            }
            Self::Blob => parse_hex(text).ok_or_else(wrong)?.into(),
            Self::Timestamp => calendar::parse_timestamp(text)?.to_be_bytes().to_vec().into(),
            Self::Duration => Duration::parse(text)?.encode(),
            Self::Uuid | Self::TimeUuid if text.len() == 36 => {
                Uuid::try_parse(text).map_err(|_| wrong())?.as_bytes().to_vec().into()
            }
            Self::Inet => match parse_address(text).ok_or_else(wrong)? {
                IpAddr::V4(address) => address.octets().to_vec().into(),
                IpAddr::V6(address) => address.octets().to_vec().into(),
            },
            Self::Tuple(_) | Self::User { .. } => self.parse_fields(text)?,
            _ => return Err(wrong()),
        };
        self.validate(&value)?;
        Ok(value)
    }

    /// Cassandra's old spelling of a tuple: `1:a\:b:@`, where `@` is null and a backslash escapes.
    fn parse_fields(&self, text: &str) -> Result<Bytes> {
        let mut parts = vec![String::new()];
        for piece in text.split_inclusive(':') {
            let ends_part = piece.strip_suffix(':').filter(|part| !part.ends_with('\\'));
            parts.last_mut().into_iter().for_each(|part| part.push_str(ends_part.unwrap_or(piece)));
            parts.extend(ends_part.map(|_| String::new()));
        }
        parts.pop_if(|last| last.is_empty());
        let types = self.children();
        if parts.len() > types.len() {
            refuse!("'{text}' has more than the {} fields of {self}", types.len());
        }
        let field = |(kind, part): (&CqlType, String)| {
            (part != "@").then(|| kind.parse(&part.replace("\\:", ":").replace("\\@", "@"))).transpose()
        };
        Ok(composite::pack_fields(&types.into_iter().zip(parts).map(field).collect::<Result<Vec<_>>>()?))
    }

    /// A scalar as [`parse`](Self::parse) reads it, or anything else as a literal.
    pub fn to_text(&self, value: &[u8]) -> Result<String> {
        Ok(match self {
            Self::Text | Self::Ascii => String::from_utf8_lossy(value).into_owned(),
            Self::Blob => value.iter().fold("0x".to_owned(), |text, byte| text + &format!("{byte:02x}")),
            _ if value.is_empty() => String::new(),
            _ if self.is_number() => Number::decode(self, value)?.to_string(),
            Self::Boolean => (value[0] != 0).to_string(),
            Self::Uuid | Self::TimeUuid => Uuid::from_bytes(fixed(value)?).to_string(),
            Self::Timestamp => calendar::format_timestamp(i64::from_be_bytes(fixed(value)?), 'T'),
            Self::Date => {
                calendar::format_date(i64::from(u32::from_be_bytes(fixed(value)?)) - calendar::EPOCH_DATE)
            }
            Self::Time => calendar::format_time(i64::from_be_bytes(fixed(value)?)),
            Self::Duration => Duration::decode(value)?.to_string(),
            Self::Inet if value.len() == 4 => IpAddr::from(fixed::<4>(value)?).to_string(),
            Self::Inet => {
                let groups = std::net::Ipv6Addr::from(fixed::<16>(value)?).segments();
                groups.map(|group| format!("{group:x}")).join(":")
            }
            _ => self.to_literal(Some(value))?,
        })
    }

    /// The value as it is written in a statement.
    pub fn to_literal(&self, value: Option<&[u8]>) -> Result<String> {
        let Some(value) = value else { return Ok("null".into()) };
        let join = |open: char, parts: Result<Vec<String>>, close: char| {
            Ok(format!("{open}{}{close}", parts?.join(", ")))
        };
        let each = |kind: &CqlType, parts: Vec<&[u8]>| {
            parts.into_iter().map(|part| kind.to_literal(Some(part))).collect()
        };
        match self {
            _ if value.is_empty() && !self.empty_is_meaningful() => Ok("''".into()),
            Self::Text | Self::Ascii | Self::Timestamp | Self::Date | Self::Time | Self::Inet => {
                Ok(format!("'{}'", self.to_text(value)?.replace('\'', "''")))
            }
            Self::List { element, .. } => join('[', each(element, composite::elements(value)?), ']'),
            Self::Set { element, .. } => join('{', each(element, composite::elements(value)?), '}'),
            Self::Vector { element, dimension } => {
                join('[', each(element, composite::vector_elements(value, element, *dimension)?), ']')
            }
            Self::Map { key, value: mapped, .. } => {
                let entries = composite::entries(value)?.into_iter().map(|entry| {
                    Ok(format!("{}: {}", key.to_literal(Some(entry.0))?, mapped.to_literal(Some(entry.1))?))
                });
                join('{', entries.collect(), '}')
            }
            Self::Tuple(types) => {
                let fields = types.iter().zip(composite::fields(value, types.len())?);
                join('(', fields.map(|(kind, field)| kind.to_literal(field)).collect(), ')')
            }
            Self::User { definition, .. } => {
                let fields = definition.fields.iter().zip(composite::fields(value, definition.fields.len())?);
                let fields = fields.map(|(field, value)| {
                    Ok(format!("{}: {}", quote_name(&field.name), field.cql_type.to_literal(value)?))
                });
                join('{', fields.collect(), '}')
            }
            _ => self.to_text(value),
        }
    }
}

/// Java also takes brackets around IPv6, and zeros in front of the parts of IPv4.
fn parse_address(text: &str) -> Option<IpAddr> {
    if text.contains(':') {
        let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
        return bare.parse().ok().map(|address: IpAddr| address.to_canonical());
    }
    let parts = text.split('.').map(|part| part.parse().ok().filter(|_| !part.starts_with('+')));
    <[u8; 4]>::try_from(parts.collect::<Option<Vec<u8>>>()?).ok().map(IpAddr::from)
}

fn parse_hex(text: &str) -> Option<Vec<u8>> {
    let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text);
    let digit = |byte: u8| char::from(byte).to_digit(16);
    digits
        .as_bytes()
        .chunks(2)
        .map(|pair| Some((digit(pair[0])? * 16 + digit(*pair.get(1)?)?) as u8))
        .collect()
}
