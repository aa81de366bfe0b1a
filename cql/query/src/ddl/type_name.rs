//! Turns a type as it was written into a type.

use firn_protocol::Error;
use firn_syntax::TypeName;
use firn_types::CqlType;

use crate::schema::Keyspace;
use crate::{Result, invalid, require};

/// User types nest without showing it, so a few statements could build a type whose every use takes
/// for ever, or overflows the stack.
const MAX_DEPTH: usize = 32;
const MAX_PARTS: usize = 20_000;

/// The type that `name` means in `keyspace`.
pub(crate) fn resolve_type(name: &TypeName, keyspace: &Keyspace) -> Result<CqlType> {
    let cql_type = resolve(name, keyspace, false)?;
    check_size(&cql_type)?;
    Ok(cql_type)
}

fn resolve(name: &TypeName, keyspace: &Keyspace, frozen: bool) -> Result<CqlType> {
    let inner = |name: &TypeName, frozen: bool| {
        let inner = resolve(name, keyspace, frozen)?;
        require!(inner != CqlType::Counter, "a counter cannot be part of another type");
        require!(
            !inner.is_multi_cell(),
            "{inner} must be frozen to be part of a collection: write frozen<{inner}>"
        );
        Ok(inner)
    };
    let key = |name: &TypeName| {
        let key = inner(name, frozen)?;
        require!(
            key != CqlType::Duration,
            "durations have no order, so they cannot be in a set or be a map's keys"
        );
        Ok(key)
    };
    Ok(match name {
        TypeName::Native(name) => CqlType::scalar(name).ok_or_else(|| invalid!("unknown type {name}"))?,
        TypeName::List(element) => CqlType::List { element: inner(element, frozen)?.into(), frozen },
        TypeName::Set(element) => CqlType::Set { element: key(element)?.into(), frozen },
        TypeName::Map(keys, values) => {
            CqlType::Map { key: key(keys)?.into(), value: inner(values, frozen)?.into(), frozen }
        }
        TypeName::Tuple(elements) => {
            CqlType::Tuple(elements.iter().map(|element| inner(element, true)).collect::<Result<_>>()?)
        }
        TypeName::Vector(element, dimension) => {
            require!(*dimension > 0, "a vector has at least one dimension");
            CqlType::Vector { element: inner(element, true)?.into(), dimension: *dimension as usize }
        }
        TypeName::Frozen(name) => {
            let cql_type = resolve(name, keyspace, true)?;
            if cql_type.children().is_empty() {
                return Err(Error::syntax(format!(
                    "only collections, tuples and user types can be frozen, not {cql_type}"
                )));
            }
            cql_type
        }
        TypeName::User(name) => {
            let local = name.keyspace.as_ref().is_none_or(|home| *home == keyspace.name);
            require!(
                local,
                "type {name} cannot be used in keyspace {}: a user type belongs to its own keyspace",
                keyspace.name
            );
            let definition = keyspace.types.get(&name.name);
            let definition =
                definition.ok_or_else(|| invalid!("unknown type {}.{}", keyspace.name, name.name))?;
            CqlType::User { definition: definition.clone(), frozen }
        }
        TypeName::Custom(class) => {
            let short = class.strip_prefix("org.apache.cassandra.db.marshal.").unwrap_or(class);
            let scalar = CqlType::SCALARS.into_iter().find(|scalar| scalar.2 == short);
            scalar.ok_or_else(|| invalid!("custom types such as '{class}' are not supported; use blob"))?.0
        }
    })
}

pub(super) fn check_size(cql_type: &CqlType) -> Result<()> {
    let (mut pending, mut parts) = (vec![(cql_type, 1)], 0);
    while let Some((part, depth)) = pending.pop() {
        parts += 1;
        require!(depth <= MAX_DEPTH, "a type cannot nest more than {MAX_DEPTH} deep");
        require!(
            parts <= MAX_PARTS,
            "a type cannot have more than {MAX_PARTS} parts, counting those of its user types"
        );
        pending.extend(part.children().into_iter().map(|child| (child, depth + 1)));
    }
    Ok(())
}
