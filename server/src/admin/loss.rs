//! `firn accept-loss`: the tokens that have no copy left.

use axum::http::StatusCode;
use firn_model::{TableKey, TokenRange};
use serde::{Deserialize, Serialize};

use super::operations::Selection;
use super::{Failure, Operations};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Acceptance {
    pub keyspace: Option<String>,
    pub table: Option<String>,
    /// Without it, the losses are only listed.
    #[serde(default)]
    pub yes: bool,
}

#[derive(Serialize)]
pub struct Losses {
    pub losses: Vec<Loss>,
}

/// Tokens are given as text, since JSON's numbers cannot hold them.
#[derive(Serialize)]
pub struct Loss {
    keyspace: String,
    table: String,
    /// The datacenter of lost sealed rows, or the node with damaged files.
    place: String,
    after_token: String,
    through_token: String,
}

impl Operations {
    pub async fn accept_loss(
        self,
        Acceptance { keyspace, table, yes }: Acceptance,
    ) -> Result<Losses, Failure> {
        let mut losses = Vec::new();
        for key in self.tables(&Selection { keyspace, table })? {
            let metadata = self.cluster.metadata();
            let Some((keyspace, table)) = metadata.table(key) else { continue };
            let (keyspace, table) = (&keyspace.descriptor.name, &table.name);
            let failed = |error| {
                Failure(
                    StatusCode::CONFLICT,
                    format!("cannot tell what {keyspace}.{table} has lost: {error}"),
                )
            };
            losses.extend(self.losses_of(key, yes).await.map_err(failed)?.into_iter().map(
                |(place, tokens)| Loss {
                    keyspace: keyspace.clone(),
                    table: table.clone(),
                    place,
                    after_token: tokens.start.0.to_string(),
                    through_token: tokens.end.0.to_string(),
                },
            ));
        }
        Ok(Losses { losses })
    }

    async fn losses_of(&self, table: TableKey, accept: bool) -> Result<Vec<(String, TokenRange)>, String> {
        let sealed = self.tiering.losses(table, accept).await.map_err(|error| error.to_string())?;
        let replicated = self.coordinator.losses(table, accept).await?;
        let metadata = self.cluster.metadata();
        let replicated = replicated.into_iter().map(|(node, tokens)| (metadata.address_of(node), tokens));
        Ok(sealed.into_iter().map(|loss| (loss.datacenter, loss.tokens)).chain(replicated).collect())
    }
}
