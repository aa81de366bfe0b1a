//! Statements about keyspaces.

use firn_protocol::event::keyspace_change;
use firn_protocol::{Error, SchemaChangeType};
use firn_syntax::{Property, SchemaStatement, Statement};
use uuid::Uuid;

use super::properties::{self, Rule, check_entries};
use super::{Change, Definer, absent, name_fault, present, table};
use crate::schema::{Keyspace, KeyspaceKind, OptionMap};
use crate::{Result, invalid, require};

const PACKAGE: &str = "org.apache.cassandra.locator.";
const FACTOR: &str = "replication_factor";

impl Definer<'_> {
    pub(super) fn create_keyspace(
        &mut self,
        name: &str,
        if_not_exists: bool,
        properties: &[Property],
    ) -> Result<Option<Change>> {
        name_fault("keyspace", name, 48).map_or(Ok(()), |fault| Err(invalid!("{fault}")))?;
        let mut keyspace = Keyspace::empty(name, KeyspaceKind::User, OptionMap::new());
        self.configure(&mut keyspace, properties)?;
        if keyspace.replication.is_empty() {
            return Err(Error::invalid(
                "a keyspace needs replication, such as {'class': 'NetworkTopologyStrategy', 'replication_factor': 3}",
            ));
        }
        match self.editable(name)? {
            Some(_) => present(name, "", if_not_exists),
            None => Change::of_keyspace(&keyspace, SchemaChangeType::Created),
        }
    }

    pub(super) fn alter_keyspace(
        &mut self,
        name: &str,
        if_exists: bool,
        properties: &[Property],
    ) -> Result<Option<Change>> {
        let Some(mut keyspace) = self.editable(name)? else { return absent("keyspace", name, if_exists) };
        let before = keyspace.placement();
        self.configure(&mut keyspace, properties)?;
        if let Some(table) =
            keyspace.tables.values().find(|table| table.is_atomic() && keyspace.placement() != before)
        {
            return Err(Error::config(format!(
                "the replication of keyspace {name} cannot change while it has the atomic table {table}, whose values are coded by it"
            )));
        }
        Change::of_keyspace(&keyspace, SchemaChangeType::Updated)
    }

    pub(super) fn drop_keyspace(&self, name: &str, if_exists: bool) -> Result<Option<Change>> {
        if self.editable(name)?.is_none() {
            return absent("keyspace", name, if_exists);
        }
        Ok(Some(Change {
            keyspace: name.into(),
            new: None,
            event: keyspace_change(SchemaChangeType::Dropped, name),
        }))
    }

    fn configure(&mut self, keyspace: &mut Keyspace, given: &[Property]) -> Result<()> {
        for property in given {
            match property.name.as_str() {
                "durable_writes" => keyspace.durable_writes = properties::boolean(property)?,
                "replication" => {
                    keyspace.replication =
                        self.replication(properties::map(property)?, &keyspace.replication)?
                }
                other => {
                    return Err(Error::syntax(properties::unknown(
                        "keyspace option",
                        other,
                        &["replication", "durable_writes"],
                    )));
                }
            }
        }
        Ok(())
    }

    /// Checks the option, and spreads a `replication_factor` over the datacenters.
    fn replication(&mut self, mut map: OptionMap, before: &OptionMap) -> Result<OptionMap> {
        let is_local = map.get("class").is_some_and(|class| class.ends_with("LocalStrategy"));
        require!(!is_local, "LocalStrategy is only for system keyspaces");
        let strategy = properties::class(
            "replication",
            &mut map,
            PACKAGE,
            &["SimpleStrategy", "NetworkTopologyStrategy"],
        )?;
        let is_simple = strategy == "SimpleStrategy";
        let datacenters: Vec<&str> = self.topology.nodes().map(|node| node.datacenter.as_str()).collect();
        let factor = Rule::Integer(0, i32::MAX.into());
        let mut rules = vec![("class", Rule::Any), (FACTOR, factor)];
        for datacenter in datacenters.iter().filter(|_| !is_simple) {
            if rules.iter().all(|rule| rule.0 != *datacenter) {
                rules.push((datacenter, factor));
            }
        }
        check_entries("replication", &map, &rules)?;

        let same_class = before.get("class") == map.get("class");
        if map.len() == 1 {
            map = if same_class {
                before.clone()
            } else {
                map.into_iter().chain([(FACTOR.into(), "1".into())]).collect()
            };
        }
        if !is_simple && let Some(default) = map.remove(FACTOR) {
            let kept = before.iter().filter(|_| same_class).map(|(key, value)| (key.as_str(), value));
            for (datacenter, factor) in
                kept.chain(datacenters.iter().map(|datacenter| (*datacenter, &default)))
            {
                map.entry(datacenter.into()).or_insert_with(|| factor.clone());
            }
        }
        map.retain(|_, factor| is_simple || factor != "0");

        for (key, factor) in &map {
            let nodes = datacenters.iter().filter(|datacenter| is_simple || *datacenter == key).count();
            if factor.parse().is_ok_and(|factor: usize| factor > nodes) {
                let place = if is_simple { "the cluster" } else { key };
                self.warnings.push(format!("The replication factor {factor} is higher than the number of nodes in {place}, which is {nodes}"));
            }
        }
        Ok(map)
    }
}

impl Keyspace {
    /// A keyspace of the system, from the `CREATE TABLE` statements of its tables.
    ///
    /// # Panics
    /// If a statement is not valid. They are constants, so any test finds that.
    pub(crate) fn built_in(name: &str, kind: KeyspaceKind, statements: &[&str]) -> Self {
        let mut keyspace =
            Self::empty(name, kind, [("class".into(), format!("{PACKAGE}LocalStrategy"))].into());
        for text in statements {
            let parsed = firn_syntax::parse(text).map(|parsed| parsed.statement);
            let Ok(Statement::Schema(SchemaStatement::CreateTable(statement))) = &parsed else {
                panic!("{text} does not create a table: {parsed:?}");
            };
            let id = Uuid::new_v3(&Uuid::nil(), format!("{name}.{}", statement.name.name).as_bytes());
            let table =
                table::define(&keyspace, statement, id).unwrap_or_else(|error| panic!("{text}: {error}"));
            keyspace.tables.insert(table.name.clone(), table.into());
        }
        keyspace
    }
}
