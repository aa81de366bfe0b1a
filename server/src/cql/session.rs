//! Runs a connection's statements, and keeps the keyspace that `USE` chose.

use std::net::IpAddr;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use firn_protocol::{Error, Metadata, Outcome, QueryResult, ReplyTo, Request, Response, Rows};
use firn_query::{Backend, Processor};
use futures::FutureExt;
use parking_lot::Mutex;

use super::trace::Trace;

pub(super) struct Session<'a, B> {
    processor: &'a Processor<B>,
    client: IpAddr,
    /// Read when a request starts to run, so that one sent right behind `USE` sees its effect.
    keyspace: Mutex<Option<Arc<str>>>,
}

impl<'a, B: Backend> Session<'a, B> {
    pub fn new(processor: &'a Processor<B>, client: IpAddr) -> Self {
        Self { processor, client, keyspace: Mutex::new(None) }
    }

    /// Answers `QUERY`, `PREPARE`, `EXECUTE` or `BATCH`. A panic fails this request alone.
    pub async fn answer(&self, request: Request, tracing: bool, reply_to: &mut ReplyTo) -> Response {
        let outcome = match tracing {
            true => AssertUnwindSafe(Box::pin(self.run_traced(request, reply_to))).catch_unwind().await,
            false => AssertUnwindSafe(self.run(request, reply_to)).catch_unwind().await,
        };
        match outcome {
            Ok(Ok(outcome)) => {
                if let QueryResult::SetKeyspace(keyspace) = &outcome.result {
                    *self.keyspace.lock() = Some(keyspace.as_str().into());
                }
                Response::Result(outcome)
            }
            Ok(Err(error)) => Response::Error(error),
            Err(_) => Response::Error(Error::server(
                "The request met a fault in Firn; the node's log has the cause",
            )),
        }
    }

    /// A trace that cannot be stored does not fail its request.
    async fn run_traced(&self, request: Request, reply_to: &mut ReplyTo) -> Result<Outcome, Error> {
        let trace = Trace::start(self.processor, &request).await?;
        let mut outcome = self.run(request, reply_to).await;
        match (trace.finish(self.client, &outcome).await, &mut outcome) {
            (Ok(id), _) => reply_to.trace = Some(id),
            (Err(error), Ok(outcome)) => outcome.warnings.push(format!("The trace was not stored: {error}")),
            (Err(_), Err(_)) => {}
        }
        outcome
    }

    async fn run(&self, request: Request, reply_to: &mut ReplyTo) -> Result<Outcome, Error> {
        let keyspace = || self.keyspace.lock().clone();
        match request {
            Request::Execute { id, result_metadata_id, parameters } => {
                let skip = parameters.skip_metadata;
                let outcome = self.processor.execute(&id, parameters).await?;
                if let QueryResult::Rows(rows) = &outcome.result {
                    reply_to.metadata = metadata(rows, skip, result_metadata_id.as_deref());
                }
                Ok(outcome)
            }
            // The other requests are boxed, to keep the future of the common one small.
            Request::Query { text, parameters } => {
                let skip = parameters.skip_metadata;
                let outcome =
                    Box::pin(self.processor.query(&text, parameters, keyspace().as_deref())).await?;
                if let QueryResult::Rows(rows) = &outcome.result {
                    reply_to.metadata = metadata(rows, skip, None);
                }
                Ok(outcome)
            }
            Request::Batch(batch) => Box::pin(self.processor.batch(batch, keyspace().as_deref())).await,
            Request::Prepare { text, keyspace: given } => {
                self.processor.prepare(&text, given.as_deref().or(keyspace().as_deref()))
            }
            _ => Err(Error::protocol("Unexpected message: this connection needs no authentication")),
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
