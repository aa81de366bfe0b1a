//! The built-in functions, operators and aggregates.

pub(crate) mod aggregate;
pub(crate) mod arithmetic;
pub(crate) mod cast;
mod collection;
mod mask;
mod math;
mod time;

use std::fmt;

use bytes::Bytes;

use firn_protocol::{Error, ErrorKind};
use firn_types::{CqlType, Json};

use crate::expression::{Context, Function};
use crate::schema::Table;
use crate::{Result, invalid, layout, require};

/// One signature of a function, with its code.
pub(crate) struct Overload {
    pub parameters: Vec<CqlType>,
    pub result: CqlType,
    pub function: Function,
}

impl Overload {
    fn new(
        parameters: &[CqlType],
        result: &CqlType,
        function: impl Fn(&[Option<Bytes>], &Context) -> Result<Option<Bytes>> + Send + Sync + 'static,
    ) -> Self {
        Self { parameters: parameters.to_vec(), result: result.clone(), function: Box::new(function) }
    }

    /// A function that gives null if any argument is null, or is empty without that being a value.
    fn strict(
        parameters: &[CqlType],
        result: &CqlType,
        function: impl Fn(&[Bytes]) -> Result<Bytes> + Send + Sync + 'static,
    ) -> Self {
        let may_be_empty: Vec<bool> = parameters.iter().map(CqlType::empty_is_meaningful).collect();
        Self::new(parameters, result, move |arguments, _| {
            let values = arguments.iter().zip(&may_be_empty);
            let values = values.map(|(value, may_be_empty)| {
                value.clone().filter(|value| *may_be_empty || !value.is_empty())
            });
            values.collect::<Option<Vec<_>>>().map(|values| function(&values)).transpose()
        })
    }
}

impl fmt::Display for Overload {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parameters: Vec<_> = self.parameters.iter().map(ToString::to_string).collect();
        write!(formatter, "({}) -> {}", parameters.join(", "), self.result)
    }
}

/// Whether the function's signatures follow from the type of its first argument.
pub(crate) fn is_generic(name: &str) -> bool {
    ["map_", "collection_", "mask_", "similarity_", "to_json", "tojson"]
        .iter()
        .any(|prefix| name.starts_with(prefix))
}

/// The signatures of a function. `first` is the type of its first argument, and `expected` that of
/// what receives its result, where these are known.
pub(crate) fn overloads(
    name: &str,
    table: &Table,
    first: Option<&CqlType>,
    expected: Option<&CqlType>,
) -> Result<Vec<Overload>> {
    // Most functions also have an older name, without the underscores.
    let overloads = match (name.replace('_', "").as_str(), first) {
        ("token", _) => vec![token(table)],
        ("uuid", _) => {
            vec![Overload::new(&[], &CqlType::Uuid, |_, context| {
                Ok(Some(context.clock.random_uuid().as_bytes().to_vec().into()))
            })]
        }
        ("fromjson", _) => vec![from_json(
            expected.ok_or_else(|| invalid!("{name} needs a column to say what type it gives"))?,
        )],
        ("tojson", Some(first)) => vec![to_json(first)],
        (_, Some(first)) if name.starts_with("mask_") => mask::overloads(name, first)?,
        (_, Some(first)) if name.starts_with("similarity_") => math::similarity(name, first)?,
        (_, Some(first)) if is_generic(name) => collection::overloads(name, first)?,
        (_, None) if is_generic(name) => return Err(invalid!("{name} needs an argument")),
        (short, _) => [time::overloads(short), math::overloads(short), blob_conversion(short)]
            .into_iter()
            .flatten()
            .collect(),
    };
    require!(!overloads.is_empty(), "unknown function {name}");
    Ok(overloads)
}

/// The error for a function that was given values of the right types, and failed.
fn failure(function: &str, types: &[CqlType], cause: impl fmt::Display) -> Error {
    let argument_types = types.iter().map(ToString::to_string).collect();
    let kind =
        ErrorKind::FunctionFailure { keyspace: "system".into(), function: function.into(), argument_types };
    Error::new(kind, format!("{function} failed: {cause}"))
}

fn token(table: &Table) -> Overload {
    let parameters: Vec<_> = table.partition_key().iter().map(|column| column.cql_type.clone()).collect();
    Overload::new(&parameters, &CqlType::BigInt, |arguments, _| {
        let Some(values) = arguments.iter().cloned().collect::<Option<Vec<_>>>() else { return Ok(None) };
        Ok(Some(layout::token(&values)?.0.to_be_bytes().to_vec().into()))
    })
}

fn to_json(cql_type: &CqlType) -> Overload {
    let (parameters, cql_type) = (std::slice::from_ref(cql_type), cql_type.clone());
    Overload::new(parameters, &CqlType::Text, move |arguments, _| {
        let mut json = String::new();
        let value =
            arguments[0].as_deref().filter(|value| !value.is_empty() || cql_type.empty_is_meaningful());
        cql_type.write_json(value, &mut json)?;
        Ok(Some(json.into()))
    })
}

fn from_json(result: &CqlType) -> Overload {
    let cql_type = result.clone();
    Overload::new(&[CqlType::Text], result, move |arguments, _| {
        let Some(text) = &arguments[0] else { return Ok(None) };
        let value = Json::parse(&String::from_utf8_lossy(text)).and_then(|json| cql_type.read_json(&json));
        value.map_err(|cause| failure("from_json", &[CqlType::Text], cause))
    })
}

/// `intasblob`, `blobasint`, and the same for every other scalar.
fn blob_conversion(name: &str) -> Vec<Overload> {
    let scalar = |name: Option<&str>| CqlType::scalar(name?).filter(|scalar| *scalar != CqlType::Blob);
    if let Some(from) = scalar(name.strip_suffix("asblob")) {
        return vec![Overload::new(&[from], &CqlType::Blob, |arguments, _| Ok(arguments[0].clone()))];
    }
    Vec::from_iter(scalar(name.strip_prefix("blobas")).map(|to| {
        Overload::new(&[CqlType::Blob], &to.clone(), move |arguments, _| {
            arguments[0].iter().try_for_each(|value| to.validate(value))?;
            Ok(arguments[0].clone())
        })
    }))
}
