//! The receiving side of a stream: whole files, rows, and Paxos state.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::{Lane, Verb};
use firn_lsm::{ExportedFile, Import, Table};
use firn_model::{Mutation, NodeId, Page, Read, Scope, Token, TokenRange};
use futures::{StreamExt, stream};
use prost::Message;

use super::source::{ExportName, Exported, ReadBulk, ReadExport, WINDOW_BYTES};
use crate::message::Fault;
use crate::route::Route;
use crate::{Coordinator, paxos, private, verbs};

/// The source may have to flush, and to rewrite files. Its death ends a request at once.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3600);
const WINDOWS_IN_FLIGHT: usize = 3;
/// Rows are made durable, and the progress stored, after this many pages.
const PAGES_PER_STEP: usize = 64;

/// One source of one range.
struct Stream<'a, 'r> {
    coordinator: &'a Coordinator,
    route: &'a Route<'r>,
    source: NodeId,
}

impl Coordinator {
    /// Copies the start of `tokens` durably, and gives the token up to which it did.
    pub(super) async fn copy_files(
        &self,
        route: &Route<'_>,
        source: NodeId,
        tokens: TokenRange,
    ) -> Result<Token, String> {
        let stream = Stream { coordinator: self, route, source };
        let name = ExportName {
            receiver: self.cluster.id(),
            table: route.table,
            tokens,
            attempt: self.io.random.next_u64(),
        };
        let copied = stream.copy_export(name).await;
        let _ = stream.ask(verbs::END_EXPORT, name).await;
        stream.explain(copied)
    }

    /// The same row by row.
    pub(super) async fn copy_rows(
        &self,
        route: &Route<'_>,
        source: NodeId,
        tokens: TokenRange,
        segments: bool,
    ) -> Result<Token, String> {
        let stream = Stream { coordinator: self, route, source };
        stream.explain(stream.copy_rows(tokens, segments).await)
    }

    /// One page of a node's own trees, and with `segments` of its sealed data too.
    pub(crate) async fn fetch_page(
        &self,
        route: &Route<'_>,
        source: NodeId,
        read: &Read,
        segments: bool,
    ) -> Result<Page, Fault> {
        Stream { coordinator: self, route, source }.page(read, segments).await
    }

    pub(super) async fn adopt_paxos_state(
        &self,
        route: &Route<'_>,
        source: NodeId,
        tokens: TokenRange,
    ) -> Result<(), String> {
        let stream = Stream { coordinator: self, route, source };
        stream.explain(stream.adopt_paxos_state(tokens).await)
    }
}

impl Stream<'_, '_> {
    async fn copy_export(&self, name: ExportName) -> Result<Token, Fault> {
        let Exported { files, through } = Exported::decode(self.ask(verbs::EXPORT, name).await?)?;
        let (table, mut imports) = (self.coordinator.replica.engine.table(name.table)?, Vec::new());
        for (file, described) in (0..).zip(files) {
            imports.push(self.copy_file(table.clone(), name, file, described).await?);
        }
        self.coordinator.io.threads.blocking(move || table.import(imports)).await?;
        Ok(through)
    }

    async fn copy_file(
        &self,
        table: std::sync::Arc<Table>,
        export: ExportName,
        file: u32,
        described: ExportedFile,
    ) -> Result<Import, Fault> {
        let threads = self.coordinator.io.threads;
        let mut import = threads.blocking(move || table.begin_import(described)).await?;
        let read = |offset| {
            self.ask(
                verbs::READ_EXPORT,
                ReadExport { export, file, offset, length: WINDOW_BYTES.min(described.length - offset) },
            )
        };
        let offsets = (0..described.length).step_by(WINDOW_BYTES as usize);
        let mut windows = stream::iter(offsets).map(read).buffered(WINDOWS_IN_FLIGHT);
        while let Some(window) = windows.next().await.transpose()? {
            import = threads.blocking(move || import.append(&window).map(|()| import)).await?;
        }
        Ok(import)
    }

    async fn copy_rows(&self, tokens: TokenRange, segments: bool) -> Result<Token, Fault> {
        let engine = &self.coordinator.replica.engine;
        let (mut read, mut pages) = (Read::new(self.route.table, Scope::Tokens(tokens), 0), 0);
        let through = loop {
            let Page { partitions, resume_after } = self.page(&read, segments).await?;
            for partition in partitions {
                engine.write_lazily(&Mutation { table: read.table, partition }.encode()).await?;
            }
            pages += 1;
            match resume_after {
                None => break tokens.end,
                // The step ends before the partition that is under way.
                Some(key) if pages >= PAGES_PER_STEP && key.partition.token.0 - 1 > tokens.start.0 => {
                    break Token(key.partition.token.0 - 1);
                }
                after => read.after = after,
            }
        };
        Ok(engine.sync().await.map(|()| through)?)
    }

    async fn adopt_paxos_state(&self, tokens: TokenRange) -> Result<(), Fault> {
        let Coordinator { replica, io, .. } = self.coordinator;
        let mut read = Read::new(private::paxos_state(self.route.table), Scope::Tokens(tokens), 0);
        loop {
            let Page { partitions, resume_after } = self.page(&read, false).await?;
            for partition in partitions {
                paxos::adopt(replica, read.table, partition, io.clock.now_micros()).await?;
            }
            if !read.turn_page(resume_after) {
                return Ok(());
            }
        }
    }

    async fn page(&self, read: &Read, segments: bool) -> Result<Page, Fault> {
        Ok(Page::decode(&self.ask(verbs::READ_BULK, ReadBulk { read: read.encode(), segments }).await?)?)
    }

    async fn ask(&self, verb: Verb, request: impl Message) -> Result<Bytes, Fault> {
        let payload = self.route.versions.before(&request.encode_to_vec());
        let reply =
            self.coordinator.cluster.request(self.source, verb, Lane::Bulk, payload, REQUEST_TIMEOUT).await?;
        self.coordinator.tally.bytes_streamed.fetch_add(reply.len() as u64, Ordering::Relaxed);
        Ok(reply)
    }

    fn explain<T>(&self, outcome: Result<T, Fault>) -> Result<T, String> {
        outcome.map_err(|fault| {
            format!("fetching from the node at {}: {fault}", self.route.metadata.address_of(self.source))
        })
    }
}
