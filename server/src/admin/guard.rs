//! Who may use the admin port.
//!
//! A browser sends whatever a web page tells it to, to any address. But it names the page in `Origin` on every
//! POST, and names the host that it looked up in `Host`. And a page cannot make it send a bearer token.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, HOST, HeaderName, ORIGIN, WWW_AUTHENTICATE};
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use firn_config::Settings;
use sha2::{Digest, Sha256};

use super::Failure;

const OPEN_PATHS: [&str; 2] = ["/health", "/metrics"];

pub struct Guard {
    /// Hashes are compared, so that the time taken tells nothing of the token.
    token_hash: Option<[u8; 32]>,
    is_on_loopback: bool,
}

impl Guard {
    pub fn new(settings: &Settings) -> Self {
        let token_hash = settings.admin_token.as_ref().map(|token| Sha256::digest(token.reveal()).into());
        let is_on_loopback = settings.admin_bind().ip().is_loopback();
        if token_hash.is_none() && !is_on_loopback {
            tracing::warn!("the admin port serves only /health and /metrics, since admin_token is not set");
        }
        Self { token_hash, is_on_loopback }
    }

    fn check(&self, request: &Request) -> Result<(), Failure> {
        let header = |name: HeaderName| {
            request.headers().get(name).map(|value| String::from_utf8_lossy(value.as_bytes()))
        };
        let only_looks = [Method::GET, Method::HEAD].contains(request.method());
        let refused = |status, message: &str| Err(Failure(status, message.into()));
        if only_looks && OPEN_PATHS.contains(&request.uri().path()) {
            return Ok(());
        } else if !only_looks
            && (header(ORIGIN).is_some() || request.headers().contains_key("sec-fetch-site"))
        {
            return refused(StatusCode::FORBIDDEN, "a web page cannot run admin actions");
        }
        let given = header(AUTHORIZATION).and_then(|value| token_in(&value, only_looks));
        match self.token_hash {
            Some(hash) if given.is_some_and(|token| Sha256::digest(token)[..] == hash) => Ok(()),
            Some(_) => refused(
                StatusCode::UNAUTHORIZED,
                "this needs the node's admin_token, in FIRN_ADMIN_TOKEN or --token",
            ),
            None if !self.is_on_loopback => refused(
                StatusCode::FORBIDDEN,
                "off loopback this needs a token, and the node has no admin_token",
            ),
            None if header(HOST).is_none_or(|host| needs_no_lookup(&host)) => Ok(()),
            None => refused(
                StatusCode::FORBIDDEN,
                "without admin_token, name the node by its address or as localhost",
            ),
        }
    }
}

pub async fn admit(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    match guard.check(&request) {
        Ok(()) => next.run(request).await,
        Err(failure) if failure.0 == StatusCode::UNAUTHORIZED => {
            ([(WWW_AUTHENTICATE, "Basic realm=\"Firn: any name, and the admin token as password\"")], failure)
                .into_response()
        }
        Err(failure) => failure.into_response(),
    }
}

/// A browser repeats a password by itself, so that is good only for looking.
fn token_in(authorization: &str, allows_password: bool) -> Option<Vec<u8>> {
    match authorization.split_once(' ')? {
        (scheme, token) if scheme.eq_ignore_ascii_case("bearer") => Some(token.trim().into()),
        (scheme, login) if scheme.eq_ignore_ascii_case("basic") && allows_password => {
            STANDARD.decode(login.trim()).ok()?.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from)
        }
        _ => None,
    }
}

/// Whoever owns any other name can point it at this machine.
fn needs_no_lookup(host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost") || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
