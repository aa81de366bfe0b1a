//! Gives each of a connection's requests its meaning.

use std::mem::take;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::Ordering;
use std::time::Duration;

use firn_protocol::{Error, Metadata, Outcome, QueryResult, ReplyTo, Request, Response, Rows};
use firn_query::Backend;
use futures::FutureExt;
use tokio::time::Instant;

use super::Server;
use super::trace::{Quoted, Trace};
use crate::monitor::Client;

pub(super) struct Session<'a, B> {
    pub server: &'a Server<B>,
    pub client: &'a Client,
}

impl<B: Backend> Session<'_, B> {
    /// Answers `AUTH_RESPONSE`, `QUERY`, `PREPARE`, `EXECUTE` or `BATCH`. A panic fails this request alone.
    pub async fn answer(&self, mut request: Request, tracing: bool, reply_to: &mut ReplyTo) -> Response {
        if let Request::AuthResponse(token) = &request {
            return Box::pin(self.log_in(token.as_deref().unwrap_or_default()))
                .await
                .unwrap_or_else(Response::Error);
        }
        let started = Instant::now();
        let outcome = match tracing {
            true => AssertUnwindSafe(Box::pin(self.run_traced(&mut request, reply_to))).catch_unwind().await,
            false => AssertUnwindSafe(self.run(&mut request, reply_to)).catch_unwind().await,
        };
        let outcome = outcome.unwrap_or_else(|_| {
            Err(Error::server("The request met a fault in Firn; the node's log has the cause"))
        });
        let took = started.elapsed();
        self.client.requests.fetch_add(1, Ordering::Relaxed);
        self.server.monitor.record(&outcome, took);
        if self.server.slow_after.is_some_and(|limit| took >= limit) {
            self.report_slow(&request, took);
        }
        if let Ok(Outcome { result: QueryResult::SetKeyspace(keyspace), .. }) = &outcome {
            *self.client.keyspace.lock() = Some(keyspace.as_str().into());
        }
        outcome.map_or_else(Response::Error, Response::Result)
    }

    async fn log_in(&self, token: &[u8]) -> Result<Response, Error> {
        let logins = self.server.logins.as_ref().filter(|_| !self.client.is_ready());
        let logins = logins
            .ok_or_else(|| Error::protocol("Unexpected message: this connection needs no authentication"))?;
        let checked = logins.check(&self.server.processor, self.client.address.ip(), token).await;
        self.server.monitor.failed_logins.fetch_add(checked.is_err().into(), Ordering::Relaxed);
        let role = checked?;
        self.client.role.get_or_init(|| Some(role));
        Ok(Response::AuthSuccess)
    }

    #[cold]
    fn report_slow(&self, request: &Request, took: Duration) {
        self.server.monitor.slow_requests.fetch_add(1, Ordering::Relaxed);
        if self.server.monitor.may_log_slow_request() {
            let statement =
                Quoted::of(request, &self.server.processor).map_or("BATCH".into(), |quoted| quoted.text);
            let (ms, client) = (took.as_millis() as u64, self.client.address);
            tracing::warn!(ms, %client, role = self.client.role(), statement, "slow query");
        }
    }

    /// A trace that cannot be stored does not fail its request.
    async fn run_traced(&self, request: &mut Request, reply_to: &mut ReplyTo) -> Result<Outcome, Error> {
        let trace = Trace::start(&self.server.processor, request).await?;
        let mut outcome = self.run(request, reply_to).await;
        match (trace.finish(self.client.address.ip(), &outcome).await, &mut outcome) {
            (Ok(id), _) => reply_to.trace = Some(id),
            (Err(error), Ok(outcome)) => outcome.warnings.push(format!("The trace was not stored: {error}")),
            (Err(_), Err(_)) => {}
        }
        outcome
    }

    /// Takes the request's values, and leaves its text or id.
    async fn run(&self, request: &mut Request, reply_to: &mut ReplyTo) -> Result<Outcome, Error> {
        let (processor, role, keyspace) =
            (&self.server.processor, self.client.role(), || self.client.keyspace.lock().clone());
        match request {
            Request::Execute { id, result_metadata_id, parameters } => {
                let skip = parameters.skip_metadata;
                let outcome = processor.execute(id, take(parameters), role).await?;
                if let QueryResult::Rows(rows) = &outcome.result {
                    reply_to.metadata = metadata(rows, skip, result_metadata_id.as_deref());
                }
                Ok(outcome)
            }
            // The other requests are boxed, to keep the future of the common one small.
            Request::Query { text, parameters } => {
                let skip = parameters.skip_metadata;
                let outcome =
                    Box::pin(processor.query(text, take(parameters), keyspace().as_deref(), role)).await?;
                if let QueryResult::Rows(rows) = &outcome.result {
                    reply_to.metadata = metadata(rows, skip, None);
                }
                Ok(outcome)
            }
            Request::Batch(batch) => {
                let batch = firn_protocol::Batch {
                    kind: batch.kind,
                    entries: take(&mut batch.entries),
                    parameters: take(&mut batch.parameters),
                };
                Box::pin(processor.batch(batch, keyspace().as_deref(), role)).await
            }
            Request::Prepare { text, keyspace: given } => {
                processor.prepare(text, given.as_deref().or(keyspace().as_deref()))
            }
            _ => Err(Error::protocol("Unexpected message")),
        }
    }
}

/// `known_id` names the columns that a version 5 client expects.
fn metadata(rows: &Rows, skip: bool, known_id: Option<&[u8]>) -> Metadata {
    match known_id {
        _ if rows.columns_vary => Metadata::Send,
        Some(id) if id != rows.columns.id() => Metadata::Changed,
        _ if skip => Metadata::Skip,
        _ => Metadata::Send,
    }
}
