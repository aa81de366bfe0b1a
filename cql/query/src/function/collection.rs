//! `map_keys`, `map_values`, and the aggregates over one collection.

use firn_types::{CqlType, composite};

use super::Overload;
use super::aggregate::{Accumulator, Kind};
use crate::{Result, invalid};

pub(super) fn overloads(name: &str, collection: &CqlType) -> Result<Vec<Overload>> {
    let parameters = std::slice::from_ref(collection);
    let kind = name.strip_prefix("collection_").and_then(Kind::named);
    Ok(vec![match (name, kind, collection) {
        ("map_keys" | "map_values", _, CqlType::Map { key, value, .. }) => {
            let wants_keys = name == "map_keys";
            let result = if wants_keys {
                CqlType::set(CqlType::clone(key))
            } else {
                CqlType::list(CqlType::clone(value))
            };
            Overload::strict(parameters, &result, move |values| {
                let entries = composite::entries(&values[0])?.into_iter();
                Ok(composite::pack_elements(
                    &entries.map(|entry| if wants_keys { entry.0 } else { entry.1 }).collect::<Vec<_>>(),
                ))
            })
        }
        (_, Some(Kind::Count), _) if collection.is_collection() => Overload::strict(
            parameters,
            &CqlType::Int,
            |values| Ok(values[0].slice(..values[0].len().min(4))),
        ),
        (_, Some(kind), CqlType::List { element, .. } | CqlType::Set { element, .. }) => {
            kind.check(name, element)?;
            let input = element.clone();
            Overload::new(parameters, element, move |arguments, _| {
                let Some(whole) = &arguments[0] else { return Ok(None) };
                let mut accumulator = Accumulator::new(kind, &input);
                composite::elements(whole)?
                    .into_iter()
                    .try_for_each(|item| accumulator.add(Some(whole.slice_ref(item))))?;
                accumulator.finish()
            })
        }
        ("map_keys" | "map_values", ..) | (_, Some(_), _) => {
            return Err(invalid!("{name} cannot take a value of type {collection}"));
        }
        _ => return Ok(Vec::new()),
    }])
}
