//! A table's columns, and the statements that read them with their write times and TTLs.

use anyhow::{Context, Result};
use firn_types::quote_name;
use scylla::client::caching_session::CachingSession;
use scylla::frame::response::result::ColumnType;

use super::schema::rows;

pub const SLICES: u64 = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Whole,
    /// One field of a user type that is not frozen.
    Field,
    Set,
    Map,
    List,
    Counter,
}

pub struct Column {
    /// As CQL writes it.
    pub name: String,
    pub shape: Shape,
    pub is_static: bool,
}

pub struct Table {
    /// With its keyspace, as CQL writes it.
    pub name: String,
    /// Changes if either side's table is created anew.
    pub id: String,
    /// The partition key, and then the clustering columns.
    pub key: Vec<String>,
    pub partition_key_length: usize,
    pub columns: Vec<Column>,
}

impl Table {
    pub async fn read(source: &CachingSession, keyspace: &str, table: &str, id: String) -> Result<Self> {
        let query = "SELECT kind, position, column_name, type FROM system_schema.columns WHERE keyspace_name = ? AND table_name = ?";
        let mut listed = rows::<(String, i32, String, String)>(source, query, (keyspace, table)).await?;
        listed.sort_by_key(|(kind, position, ..)| (kind != "partition_key", *position));
        let name = format!("{}.{}", quote_name(keyspace), quote_name(table));
        let everything = source.get_session().prepare(format!("SELECT * FROM {name}")).await?;
        let specs = everything.get_current_result_set_col_specs();
        let mut table = Self { name, id, key: Vec::new(), partition_key_length: 0, columns: Vec::new() };
        for (kind, _, name, cql_type) in listed {
            let (is_static, quoted) = (kind == "static", quote_name(&name).into_owned());
            let mut add = |name, shape| table.columns.push(Column { name, shape, is_static });
            match (cql_type.split('<').next(), specs.get().get_by_name(&name).map(|(_, spec)| spec.typ())) {
                _ if kind == "partition_key" || kind == "clustering" => table.key.push(quoted),
                (Some("counter"), _) => add(quoted, Shape::Counter),
                (Some("set"), _) => add(quoted, Shape::Set),
                (Some("map"), _) => add(quoted, Shape::Map),
                (Some("list"), _) => add(quoted, Shape::List),
                (outer, Some(ColumnType::UserDefinedType { definition, .. })) if outer != Some("frozen") => {
                    definition
                        .field_types
                        .iter()
                        .for_each(|(field, _)| add(format!("{quoted}.{}", quote_name(field)), Shape::Field));
                }
                _ => add(quoted, Shape::Whole),
            }
            table.partition_key_length += usize::from(kind == "partition_key");
        }
        let checked = source.get_session().prepare(table.scan()).await;
        checked.context(
            "the write times of collections and user types that are not frozen take Cassandra 5.0",
        )?;
        Ok(table)
    }

    /// Whether writing a row twice would change it.
    pub fn adds_up(&self) -> bool {
        self.columns.iter().any(|column| matches!(column.shape, Shape::List | Shape::Counter))
    }

    /// The key, and then each column, which unless it is a counter has its write time and its TTL after it.
    fn select(&self) -> String {
        let selectors = self.columns.iter().map(|Column { name, shape, .. }| match shape {
            Shape::Counter => name.clone(),
            _ => format!("{name}, WRITETIME({name}), TTL({name})"),
        });
        format!(
            "SELECT {} FROM {}",
            Vec::from_iter(self.key.iter().cloned().chain(selectors)).join(", "),
            self.name
        )
    }

    /// Takes the [`bounds`] of a slice.
    pub fn scan(&self) -> String {
        let token = format!("token({})", self.key[..self.partition_key_length].join(", "));
        format!("{} WHERE {token} >= ? AND {token} <= ?", self.select())
    }

    /// Takes the first `length` values of a key.
    pub fn look_up(&self, length: usize) -> String {
        format!("{} WHERE {} LIMIT 1", self.select(), self.condition(length))
    }

    pub fn condition(&self, length: usize) -> String {
        Vec::from_iter(self.key[..length].iter().map(|name| format!("{name} = ?"))).join(" AND ")
    }
}

/// The first and the last token of a slice.
pub fn bounds(slice: u64) -> (i64, i64) {
    let width = u64::MAX / SLICES + 1;
    let first = i64::MIN.wrapping_add_unsigned(slice * width);
    (first, first.wrapping_add_unsigned(width - 1))
}
