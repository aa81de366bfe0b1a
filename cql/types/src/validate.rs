//! Checks the bytes that a client sends for a value.

use bytes::Bytes;

use crate::{CqlType, Duration, Result, composite, refuse};

impl CqlType {
    /// Checks that `value` is a value of this type.
    pub fn validate(&self, value: &[u8]) -> Result<()> {
        let size = |allowed: &[usize]| {
            if !allowed.contains(&value.len()) {
                refuse!("a value of type {self} has {} bytes, not {}", allowed[0], value.len());
            }
            Ok(())
        };
        match self {
            Self::Blob | Self::VarInt => Ok(()),
            Self::Text if std::str::from_utf8(value).is_err() => refuse!("the text is not valid UTF-8"),
            Self::Ascii if !value.is_ascii() => refuse!("the text has a character that is not ASCII"),
            Self::Decimal if (1..5).contains(&value.len()) => {
                refuse!("a value of type decimal has at least 5 bytes, not {}", value.len())
            }
            Self::TimeUuid if value.len() == 16 && value[6] >> 4 != 1 => {
                refuse!("a timeuuid is a UUID of version 1, not {}", value[6] >> 4)
            }
            Self::Text | Self::Ascii | Self::Decimal => Ok(()),
            Self::TinyInt => size(&[1]),
            Self::SmallInt => size(&[2]),
            Self::Date => size(&[4]),
            Self::Time => size(&[8]),
            Self::Boolean => size(&[1, 0]),
            Self::Int | Self::Float => size(&[4, 0]),
            Self::BigInt | Self::Counter | Self::Double | Self::Timestamp => size(&[8, 0]),
            Self::Uuid | Self::TimeUuid => size(&[16, 0]),
            Self::Inet => size(&[4, 16, 0]),
            Self::Duration => Duration::decode(value).map(drop),
            Self::List { element, .. } | Self::Set { element, .. } => {
                composite::elements(value)?.into_iter().try_for_each(|item| element.validate(item))
            }
            Self::Map { key, value: mapped, .. } => composite::entries(value)?
                .into_iter()
                .try_for_each(|entry| key.validate(entry.0).and_then(|()| mapped.validate(entry.1))),
            Self::Tuple(_) | Self::User { .. } => {
                let types = self.children();
                let fields = composite::fields(value, types.len())?;
                types
                    .iter()
                    .zip(fields)
                    .try_for_each(|(kind, field)| field.map_or(Ok(()), |field| kind.validate(field)))
            }
            Self::Vector { element, dimension } => composite::vector_elements(value, element, *dimension)?
                .into_iter()
                .try_for_each(|item| element.validate(item)),
        }
    }

    /// Checks a client's value and sorts the sets and maps in it, which drivers send in any order.
    pub fn accept(&self, value: Bytes) -> Result<Bytes> {
        self.validate(&value)?;
        self.sorted(value)
    }

    fn sorted(&self, value: Bytes) -> Result<Bytes> {
        if value.is_empty() || !self.any(&|inner| matches!(inner, Self::Set { .. } | Self::Map { .. })) {
            return Ok(value);
        }
        let sort = |kind: &CqlType, part: &[u8]| kind.sorted(value.slice_ref(part));
        let sort_all = |kind: &CqlType, parts: Vec<&[u8]>| -> Result<Vec<Bytes>> {
            parts.into_iter().map(|part| sort(kind, part)).collect()
        };
        Ok(match self {
            Self::List { element, .. } => {
                composite::pack_elements(&sort_all(element, composite::elements(&value)?)?)
            }
            Self::Set { element, .. } => {
                composite::pack_set(element, sort_all(element, composite::elements(&value)?)?)
            }
            Self::Map { key, value: mapped, .. } => {
                let entries = composite::entries(&value)?.into_iter();
                let entries = entries.map(|entry| Ok((sort(key, entry.0)?, sort(mapped, entry.1)?)));
                composite::pack_map(key, entries.collect::<Result<_>>()?)
            }
            Self::Vector { element, dimension } => {
                let elements = composite::vector_elements(&value, element, *dimension)?;
                composite::pack_vector(element, &sort_all(element, elements)?)?
            }
            _ => {
                let types = self.children();
                let fields = types.iter().zip(composite::fields(&value, types.len())?);
                let fields = fields.map(|(kind, field)| field.map(|field| sort(kind, field)).transpose());
                composite::pack_fields(&fields.collect::<Result<Vec<_>>>()?)
            }
        })
    }

    /// Whether zero bytes are an ordinary value of this type, like the empty string.
    pub fn empty_is_meaningful(&self) -> bool {
        matches!(self, Self::Ascii | Self::Text | Self::Blob)
    }
}
