//! The requests of atomic tables, and a replica's answers. Elements are put and read as any cells are.

use std::sync::Arc;

use bytes::Bytes;
use firn_cluster::Verb;
use firn_coordinator::parts::Replica;
use firn_model::{Read, Tag};
use prost::Message;

use crate::completions::Completions;

/// Takes a read, and gives the highest number among the tags that it finds.
pub(crate) const HIGHEST_NUMBER: Verb = Verb(96);
/// Takes [`Mutations`], and answers after an fsync.
pub const WRITE_BACK: Verb = Verb(97);
/// Takes a [`Commit`]. Losing it costs only space and time.
pub const COMMIT: Verb = Verb(98);

#[derive(Message)]
pub(crate) struct Mutations {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub mutations: Vec<Bytes>,
}

#[derive(Message)]
pub(crate) struct Commit {
    /// A mutation that raises floors.
    #[prost(bytes = "bytes", tag = "1")]
    pub floors: Bytes,
    /// The number and the writer of its tag, if it comes from the writer and so names all the columns.
    #[prost(fixed64, repeated, tag = "2")]
    pub whole: Vec<u64>,
}

pub(crate) fn register(replica: &Arc<Replica>, completions: &Arc<Completions>) {
    replica.register(HIGHEST_NUMBER, |replica, versions, body| async move {
        replica.admit(versions).await?;
        let page = replica.engine.read(&Read::decode(&body)?).await?;
        let cells =
            page.partitions.iter().flat_map(|partition| &partition.rows).flat_map(|(_, row)| row.cells());
        // A register's timestamp is the number of its newest tag.
        let numbers = cells.map(|cell| cell.timestamp as u64);
        replica.confirm(versions).map(|()| numbers.max().unwrap_or(0).encode_to_vec().into())
    });
    replica.register(WRITE_BACK, |replica, versions, body| async move {
        replica.admit(versions).await?;
        for mutation in Mutations::decode(body)?.mutations {
            replica.engine.write_lazily(&mutation).await?;
        }
        replica.engine.sync().await?;
        replica.confirm(versions).map(|()| Bytes::new())
    });
    let completions = completions.clone();
    replica.register(COMMIT, move |replica, versions, body| {
        let completions = completions.clone();
        async move {
            replica.admit(versions).await?;
            let Commit { floors, whole } = Commit::decode(body)?;
            if let [number, writer] = whole[..] {
                completions.note(Tag { number, writer });
            }
            Ok(replica.engine.write_lazily(&floors).await.map(|()| Bytes::new())?)
        }
    });
}
