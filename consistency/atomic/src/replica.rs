//! The requests of atomic tables, and a replica's answers. Elements are put and read as any cells are.

use std::sync::Arc;

use bytes::Bytes;
use firn_cluster::Verb;
use firn_coordinator::parts::Replica;
use firn_model::{Read, Value};
use prost::Message;

/// Takes a read, and gives the highest number among the tags that it finds.
pub(crate) const HIGHEST_NUMBER: Verb = Verb(96);
/// Takes [`Mutations`], and answers after an fsync.
pub const WRITE_BACK: Verb = Verb(97);
/// Takes a mutation that raises floors. Losing it costs only space.
pub const COMMIT: Verb = Verb(98);

#[derive(Message)]
pub(crate) struct Mutations {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub mutations: Vec<Bytes>,
}

pub(crate) fn register(replica: &Arc<Replica>) {
    replica.register(HIGHEST_NUMBER, |replica, versions, body| async move {
        replica.admit(versions).await?;
        let page = replica.engine.read(&Read::decode(&body)?).await?;
        let cells =
            page.partitions.iter().flat_map(|partition| &partition.rows).flat_map(|(_, row)| row.cells());
        let numbers = cells.filter_map(|cell| {
            if let Value::Atomic(it) = &cell.value { Some(it.newest().number) } else { None }
        });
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
    replica.register(COMMIT, |replica, versions, body| async move {
        replica.admit(versions).await?;
        Ok(replica.engine.write_lazily(&body).await.map(|()| Bytes::new())?)
    });
}
