//! The statements that clients have prepared on this node.

use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use bytes::Bytes;
use firn_protocol::{Error, ErrorKind};
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};
use uuid::Uuid;

use crate::plan::{Plan, is_qualified, parse};
use crate::{Result, Schema, require};

const CAPACITY_BYTES: u64 = 64 << 20;
const MAX_TEXT_BYTES: usize = 1 << 20;

pub(crate) struct Statement {
    pub id: [u8; 16],
    pub text: Arc<str>,
    /// The keyspace of the session that prepared it, if that matters.
    pub keyspace: Option<String>,
    pub plan: Plan,
}

#[derive(Clone)]
struct Footprint;

impl Weighter<[u8; 16], Arc<Statement>> for Footprint {
    fn weight(&self, _: &[u8; 16], statement: &Arc<Statement>) -> u64 {
        2048 + 8 * statement.text.len() as u64
    }
}

/// A cache: a client that finds its statement gone is told so, and prepares it again.
pub(crate) struct Statements(Cache<[u8; 16], Arc<Statement>, Footprint, BuildHasherDefault<DefaultHasher>>);

fn unprepared(id: &[u8]) -> Error {
    Error::new(
        ErrorKind::Unprepared { id: Bytes::copy_from_slice(id) },
        "this node does not know the statement; prepare it again",
    )
}

impl Statements {
    pub fn new() -> Self {
        let options = OptionsBuilder::new()
            .shards(4)
            .estimated_items_capacity(1024)
            .weight_capacity(CAPACITY_BYTES)
            .build();
        let options = options.expect("the options are complete");
        Self(Cache::with_options(
            options,
            Footprint,
            BuildHasherDefault::default(),
            DefaultLifecycle::default(),
        ))
    }

    /// The id depends only on what the statement means, so it is the same on every node and after
    /// every restart.
    pub fn prepare(&self, text: &str, current: Option<&str>, schema: &Schema) -> Result<Arc<Statement>> {
        require!(
            text.len() <= MAX_TEXT_BYTES,
            "a statement of over {MAX_TEXT_BYTES} bytes cannot be prepared; use bind markers"
        );
        let parsed = parse(text)?;
        let keyspace = current.filter(|_| !is_qualified(&parsed.statement));
        let id = Uuid::new_v3(&Uuid::nil(), format!("{}\0{text}", keyspace.unwrap_or_default()).as_bytes())
            .into_bytes();
        let plan = Plan::new(&parsed, schema, keyspace)?;
        let statement =
            Arc::new(Statement { id, text: text.into(), keyspace: keyspace.map(Into::into), plan });
        self.0.insert(id, statement.clone());
        Ok(statement)
    }

    pub fn get(&self, id: &[u8]) -> Result<Arc<Statement>> {
        <&[u8; 16]>::try_from(id).ok().and_then(|id| self.0.get(id)).ok_or_else(|| unprepared(id))
    }

    /// Plans a statement again for a newer schema. If clients' idea of its markers or its result no
    /// longer holds, it is forgotten instead.
    pub fn renew(&self, old: &Statement, schema: &Schema) -> Result<Arc<Statement>> {
        let looks_the_same = |plan: &Plan| {
            plan.variables.specs() == old.plan.variables.specs()
                && plan.result_columns().specs() == old.plan.result_columns().specs()
        };
        let plan = parse(&old.text).and_then(|parsed| Plan::new(&parsed, schema, old.keyspace.as_deref()));
        let Some(plan) = plan.ok().filter(looks_the_same) else {
            self.0.remove(&old.id);
            return Err(unprepared(&old.id));
        };
        let statement =
            Arc::new(Statement { id: old.id, text: old.text.clone(), keyspace: old.keyspace.clone(), plan });
        self.0.insert(old.id, statement.clone());
        Ok(statement)
    }
}
