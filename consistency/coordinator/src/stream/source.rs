//! The sending side of a stream. The receiver asks for everything, so the source keeps only open exports.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_io::{Io, Priority};
use firn_lsm::{Export, ExportedFile};
use firn_model::{NodeId, Read, TableKey, Token, TokenRange};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep};

use crate::message::Fault;
use crate::replica::Replica;
use crate::verbs;

/// About how much one export holds, and so how much is sent again after a crash.
const EXPORT_BYTES: u64 = 256 << 20;
pub(super) const WINDOW_BYTES: u64 = 1 << 20;
/// An export that has not been read for this long is closed.
const ABANDONED_AFTER: Duration = Duration::from_secs(120);

/// Names an export.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
pub(super) struct ExportName {
    #[prost(message, required, tag = "1")]
    pub receiver: NodeId,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
    #[prost(message, required, tag = "3")]
    pub tokens: TokenRange,
    /// Random, so that a late request never meets a later export.
    #[prost(fixed64, tag = "4")]
    pub attempt: u64,
}

#[derive(Message)]
pub(super) struct Exported {
    #[prost(message, repeated, tag = "1")]
    pub files: Vec<ExportedFile>,
    #[prost(message, required, tag = "2")]
    pub through: Token,
}

#[derive(Message)]
pub(super) struct ReadExport {
    #[prost(message, required, tag = "1")]
    pub export: ExportName,
    #[prost(uint32, tag = "2")]
    pub file: u32,
    #[prost(uint64, tag = "3")]
    pub offset: u64,
    #[prost(uint64, tag = "4")]
    pub length: u64,
}

#[derive(Message)]
pub(super) struct ReadBulk {
    #[prost(bytes = "bytes", tag = "1")]
    pub read: Bytes,
    /// Whether to read sealed data too.
    #[prost(bool, tag = "2")]
    pub segments: bool,
}

type Exports = Arc<Mutex<BTreeMap<ExportName, (Instant, Arc<Export>)>>>;

pub fn register(io: &Io, replica: &Arc<Replica>) {
    let (exports, threads) = (Exports::default(), io.threads);
    let shared = exports.clone();
    replica.register(verbs::EXPORT, move |replica, versions, body| {
        let exports = shared.clone();
        async move {
            let name = ExportName::decode(body)?;
            replica.admit(versions).await?;
            replica.engine.flush(name.table).await?;
            let export = replica.engine.table(name.table)?.export(name.tokens, EXPORT_BYTES).await?;
            replica.confirm(versions)?;
            let reply = Exported { files: export.files(), through: export.through };
            let mut exports = exports.lock();
            exports.retain(|other, _| *other != ExportName { attempt: other.attempt, ..name });
            exports.insert(name, (Instant::now(), Arc::new(export)));
            Ok(reply.encode_to_vec().into())
        }
    });
    let shared = exports.clone();
    replica.register(verbs::READ_EXPORT, move |_, _, body| {
        let exports = shared.clone();
        async move {
            let ReadExport { export, file, offset, length } = ReadExport::decode(body)?;
            let export = exports.lock().get_mut(&export).map(|(used_at, export)| {
                *used_at = Instant::now();
                export.clone()
            });
            let export = export.ok_or_else(|| Fault::Failed("the export has been closed".into()))?;
            Ok(export.read(file as usize, offset, length.min(WINDOW_BYTES) as usize).await?)
        }
    });
    let shared = exports.clone();
    replica.register(verbs::END_EXPORT, move |_, _, body| {
        let ended = ExportName::decode(body).map(|name| shared.lock().remove(&name));
        std::future::ready(ended.map(|_| Bytes::new()).map_err(Fault::from))
    });
    replica.register(verbs::READ_BULK, move |replica, versions, body| {
        threads.job(Priority::Low, async move {
            let ReadBulk { read, segments } = ReadBulk::decode(body)?;
            let read = Read::decode(&read)?;
            replica.admit(versions).await?;
            let page = replica.engine.table(read.table)?.read_bulk(&read, segments).await?;
            replica.confirm(versions).map(|()| page.encode())
        })
    });
    replica.cluster.supervise("closing abandoned exports", move || {
        let exports = exports.clone();
        async move {
            loop {
                sleep(ABANDONED_AFTER / 4).await;
                exports.lock().retain(|_, (used_at, _)| used_at.elapsed() < ABANDONED_AFTER);
            }
        }
    });
}
