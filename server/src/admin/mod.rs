//! The admin HTTP API, which the operator commands use. docs/operations.md lists its paths.

mod guard;
mod health;
mod loss;
mod membership;
mod metrics;
mod operations;
mod overview;
mod page;
mod snapshots;
mod status;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::extract::{FromRequestParts, Query};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use firn_config::Settings;
use firn_io::Listener;
use firn_io::Supervisor;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite, Join};
use tokio::task::JoinSet;

use self::guard::Guard;
pub use self::operations::{Drain, Operations};
pub use self::overview::Overview;

/// Serves until dropped. Every path answers 503 until [`open`](Self::open).
pub struct Admin {
    operations: Gate,
    _server: JoinSet<()>,
}

type Gate = Arc<OnceLock<Operations>>;

impl Admin {
    pub fn start(listener: Box<dyn Listener>, settings: &Settings, supervisor: &Supervisor) -> Self {
        let operations = Gate::default();
        let router = Router::new()
            .route(
                "/",
                get(async |node: Operations| {
                    ([(CONTENT_SECURITY_POLICY, page::POLICY)], Html(node.page().await))
                }),
            )
            .route(
                "/metrics",
                get(async |node: Operations| ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], node.metrics().await)),
            )
            .route("/health", get(async |node: Operations| health::health(&node)))
            .route("/api/metadata", get(async |node: Operations| Json(node.metadata_hashes().await)))
            .route("/api/status", get(async |node: Operations| Json(node.status().await)))
            .route("/api/flush", post(async |node: Operations, Given(tables)| done(node.flush(tables)).await))
            .route(
                "/api/compact",
                post(async |node: Operations, Given(tables)| done(node.compact(tables)).await),
            )
            .route(
                "/api/cleanup",
                post(async |node: Operations, Given(tables)| done(node.cleanup(tables)).await),
            )
            .route(
                "/api/settle",
                post(async |node: Operations, Given(tables)| done(node.settle(tables)).await),
            )
            .route(
                "/api/repair",
                post(async |node: Operations, Given(tables)| done(node.repair(tables)).await),
            )
            .route("/api/scrub", post(async |node: Operations, Given(tables)| done(node.scrub(tables)).await))
            .route(
                "/api/upgradesstables",
                post(async |node: Operations, Given(tables)| done(node.upgrade(tables)).await),
            )
            .route(
                "/api/claim-store",
                post(async |node: Operations, Given(claim)| done(node.claim_store(claim)).await),
            )
            .route(
                "/api/accept-loss",
                post(async |node: Operations, Given(what)| finished(node.accept_loss(what)).await),
            )
            .route("/api/decommission", post(async |node: Operations| done(node.decommission()).await))
            .route(
                "/api/removenode",
                post(async |node: Operations, Given(lost)| done(node.remove_node(lost)).await),
            )
            .route("/api/abort", post(async |node: Operations| done(node.abort()).await))
            .route("/api/drain", post(async |node: Operations| done(node.drain()).await))
            .route(
                "/api/snapshot",
                post(async |node: Operations, Given(what)| finished(node.snapshot(what)).await),
            )
            .route(
                "/api/restore",
                post(async |node: Operations, Given(what)| finished(node.restore(what)).await),
            )
            .route("/api/snapshots", get(async |node: Operations| finished(node.list_snapshots()).await))
            .route(
                "/api/clearsnapshot",
                post(async |node: Operations, Given(what)| done(node.clear_snapshot(what)).await),
            )
            .fallback(async || Failure(StatusCode::NOT_FOUND, "there is no such path".into()))
            .layer(middleware::from_fn_with_state(Arc::new(Guard::new(settings)), guard::admit))
            .with_state(operations.clone());
        let mut server = JoinSet::new();
        let serving = async { drop(axum::serve(HttpListener(listener), router).await) };
        server.spawn(supervisor.clone().vital("the admin port", serving));
        Self { operations, _server: server }
    }

    pub fn open(&self, operations: Operations) {
        self.operations.get_or_init(|| operations);
    }
}

/// Runs an operation to its end, even if the operator hangs up.
async fn finished<T: Send + 'static>(
    operation: impl Future<Output = Result<T, Failure>> + Send + 'static,
) -> Result<Json<T>, Failure> {
    tokio::spawn(operation).await.map_err(Failure::internal)?.map(Json)
}

async fn done(
    operation: impl Future<Output = Result<(), Failure>> + Send + 'static,
) -> Result<Json<Value>, Failure> {
    finished(operation).await.map(|_| Json(json!({"status": "done"})))
}

#[derive(Debug)]
pub struct Failure(StatusCode, String);

impl Failure {
    fn internal(error: impl ToString) -> Self {
        Self(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"error": self.1}))).into_response()
    }
}

impl FromRequestParts<Gate> for Operations {
    type Rejection = Failure;

    async fn from_request_parts(_: &mut Parts, gate: &Gate) -> Result<Self, Failure> {
        gate.get()
            .cloned()
            .ok_or(Failure(StatusCode::SERVICE_UNAVAILABLE, "the node is still starting".into()))
    }
}

/// A request's query parameters.
struct Given<T>(T);

impl<T: DeserializeOwned> FromRequestParts<Gate> for Given<T> {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, _: &Gate) -> Result<Self, Failure> {
        let query = Query::try_from_uri(&request.uri);
        query.map(|query| Self(query.0)).map_err(|error| Failure(StatusCode::BAD_REQUEST, error.body_text()))
    }
}

struct HttpListener(Box<dyn Listener>);

impl axum::serve::Listener for HttpListener {
    type Io = Join<Box<dyn AsyncRead + Send + Unpin>, Box<dyn AsyncWrite + Send + Unpin>>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            match self.0.accept().await {
                Ok(stream) => return (tokio::io::join(stream.reader, stream.writer), stream.peer),
                Err(error) => {
                    tracing::warn!("cannot accept an admin connection: {error}");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.0.local_address()
    }
}
