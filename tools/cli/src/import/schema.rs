//! Creates on the target what the source's `DESCRIBE` gives.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use firn_types::quote_name;
use futures::TryStreamExt;
use scylla::client::caching_session::CachingSession;
use scylla::deserialize::row::DeserializeRow;
use scylla::serialize::row::SerializeRow;
use scylla::value::CqlValue;

use super::Import;
use super::table::Table;

pub async fn rows<T>(session: &CachingSession, cql: &str, values: impl SerializeRow) -> Result<Vec<T>>
where
    T: for<'a, 'b> DeserializeRow<'a, 'b> + 'static,
{
    Ok(session.get_session().query_iter(cql, values).await?.rows_stream()?.try_collect().await?)
}

/// Each table's id.
async fn tables(session: &CachingSession, keyspace: &str) -> Result<BTreeMap<String, String>> {
    let found = rows::<(String, CqlValue)>(
        session,
        "SELECT table_name, id FROM system_schema.tables WHERE keyspace_name = ?",
        (keyspace,),
    );
    Ok(found.await?.into_iter().map(|(name, id)| (name, id.to_string())).collect())
}

impl Import {
    /// What exists on the target stays as it is. With no `names`, it takes every table.
    pub(super) async fn copy_schema(&self, keyspace: &str, names: &[String]) -> Result<Vec<Table>> {
        let local = "SELECT host_id, partitioner FROM system.local";
        let (source, target) = (
            rows::<(CqlValue, String)>(&self.source, local, ()).await?,
            self.target.get_session().get_cluster_state(),
        );
        for (host, partitioner) in source {
            ensure!(partitioner.ends_with("Murmur3Partitioner"), "the source must use Murmur3Partitioner");
            let is_target = target.get_nodes_info().iter().any(|node| Some(node.host_id) == host.as_uuid());
            ensure!(!is_target, "--from and --host name the same cluster");
        }
        let described = rows::<(String, String, String, String)>(
            &self.source,
            &format!("DESCRIBE KEYSPACE {}", quote_name(keyspace)),
            (),
        )
        .await;
        let described = described.with_context(|| {
            format!("cannot read the schema of {keyspace}, which takes Cassandra 4.0 or later")
        })?;
        let mut wanted = tables(&self.source, keyspace).await?;
        for name in names {
            ensure!(wanted.contains_key(name), "the source has no table {keyspace}.{name}");
        }
        wanted.retain(|name, _| names.is_empty() || names.contains(name));

        // An index follows its table.
        let mut is_wanted = true;
        for (_, kind, name, statement) in described {
            match kind.as_str() {
                "table" => is_wanted = wanted.keys().any(|table| quote_name(table) == name),
                "keyspace" if target.get_keyspace(keyspace).is_some() => continue,
                "keyspace" | "type" | "index" => {}
                _ => {
                    eprintln!("warning: {} {name} is left out, since Firn has none", kind.replace('_', " "));
                    continue;
                }
            }
            let word = format!("{} ", kind.to_uppercase());
            let statement = statement.replacen(&word, &format!("{word}IF NOT EXISTS "), 1);
            if is_wanted {
                let created = self.target.get_session().query_unpaged(statement, ()).await;
                created.with_context(|| {
                    format!(
                        "cannot create {kind} {name}; create it yourself as it should be, and import again"
                    )
                })?;
            }
        }

        let (present, mut all) = (tables(&self.target, keyspace).await?, Vec::new());
        for (name, id) in wanted {
            let id = format!(
                "{id} to {}",
                present.get(&name).with_context(|| format!("table {name} was not created"))?
            );
            all.push(
                Table::read(&self.source, keyspace, &name, id)
                    .await
                    .with_context(|| format!("cannot read {keyspace}.{name}"))?,
            );
        }
        Ok(all)
    }
}
