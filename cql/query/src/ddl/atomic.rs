//! The `atomic` table option, and what a table that has it may be like.

use std::collections::BTreeSet;

use firn_model::AtomicOptions;
use firn_protocol::Error;
use firn_types::CqlType;

use super::properties::{Rule, check_entries};
use crate::schema::{Column, ColumnKind, Keyspace, OptionMap, Table};
use crate::{Result, Topology, require};

/// A slot is stored in one byte.
const MAX_REPLICAS: u32 = 255;

/// The option with every entry. Those that are not given stay as they were, or take their defaults.
pub(super) fn option(given: OptionMap, before: Option<OptionMap>) -> Result<OptionMap> {
    let count = Rule::Integer(0, MAX_REPLICAS.into());
    let rules =
        [("concurrent_writes", count), ("failures", count), ("protocol", Rule::OneOf(&["treas", "oreas"]))];
    check_entries("atomic", &given, &rules)?;
    let defaults = [("concurrent_writes", "1"), ("failures", "1"), ("protocol", "treas")];
    let mut option = before.unwrap_or_else(|| defaults.map(|(key, value)| (key.into(), value.into())).into());
    let tidy = |value: String| value.parse().map_or(value.to_lowercase(), |number: i64| number.to_string());
    option.extend(given.into_iter().map(|(key, value)| (key, tidy(value))));
    Ok(option)
}

/// Whether the keyspace's replicas can hold a new table.
pub(crate) fn check_placement(table: &Table, keyspace: &Keyspace, topology: &Topology) -> Result<()> {
    let Some(options) = table.options.atomic_options() else { return Ok(()) };
    let (replication, refused) = (keyspace.placement(), |message| Err(Error::config(message)));
    let (replicas, failures, name) = (replication.factor(), options.failures, &keyspace.name);
    let needed = options.elements_needed(replicas);
    let datacenters = match replication.simple_factor {
        Some(_) => BTreeSet::from_iter(topology.nodes().map(|node| &node.datacenter)).len(),
        None => replication.datacenters.len(),
    };
    if datacenters > 1 {
        refused(format!(
            "an atomic table must lie in one datacenter, and keyspace {name} spans {datacenters}"
        ))
    } else if 2 * failures >= replicas {
        refused(format!(
            "with 'failures': {failures} an atomic table needs a replication factor of at least {}, so that any two \
             quorums meet, and keyspace {name} has {replicas}",
            2 * failures + 1
        ))
    } else if replicas > MAX_REPLICAS || needed > 1 && replicas - needed > AtomicOptions::MAX_SPARE_ELEMENTS {
        refused(format!(
            "an atomic table can have at most {} replicas more than the {needed} that decode a value, and keyspace \
             {name} has {replicas}",
            AtomicOptions::MAX_SPARE_ELEMENTS
        ))
    } else {
        Ok(())
    }
}

pub(super) fn check_alteration(old: &Table, new: &Table) -> Result<()> {
    let code = |table: &Table| table.options.atomic_options().map(|it| (it.failures, it.concurrent_writes));
    match (code(old), code(new)) {
        (None, Some(_)) => Err(Error::config(format!(
            "table {old} stores whole values, and cannot become atomic; create a new one"
        ))),
        (old, new) if old != new => Err(Error::config(
            "'failures' and 'concurrent_writes' of an atomic table cannot change, since its values are coded by them",
        )),
        _ => Ok(()),
    }
}

pub(super) fn check(table: &Table) -> Result<()> {
    if !table.is_atomic() {
        return Ok(());
    }
    for Column { name, cql_type, kind, .. } in &table.columns {
        require!(
            *cql_type != CqlType::Counter,
            "an atomic table cannot have counter {name}: a value is written whole, and never added to"
        );
        require!(
            !cql_type.is_multi_cell(),
            "column {name} of an atomic table must be frozen<{cql_type}>: a value is coded whole"
        );
        require!(
            *kind != ColumnKind::Static,
            "an atomic table cannot have static column {name}: it reads and writes single rows"
        );
    }
    require!(
        table.indexes.is_empty(),
        "an atomic table cannot have an index: no replica holds a whole value to look up"
    );
    let options = &table.options;
    let refusals = [
        (
            options.default_time_to_live != 0,
            "a default_time_to_live: its replicas would not agree on when a value expires",
        ),
        (options.tiering.is_some(), "tiering: its values are coded already"),
        (options.read_repair != "BLOCKING", "read_repair = 'NONE': a read must write back what it returns"),
    ];
    let refusal = refusals.into_iter().find(|(applies, _)| *applies);
    refusal.map_or(Ok(()), |(_, what)| Err(Error::config(format!("an atomic table cannot have {what}"))))
}
