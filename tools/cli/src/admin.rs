//! The client of a node's admin API, and the commands that are one call to it.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use firn_config::Settings;
use serde_json::Value;
use ureq::http::Response;
use ureq::{Agent, Body, RequestBuilder};

use crate::terminal::spinner;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const HEALTH_TIMEOUT: Duration = Duration::from_secs(2);
const STATUS_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct NodeArguments {
    /// The node to talk to, with its admin port if that is not 7180
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1", env = "FIRN_HOST")]
    host: String,
    /// The node's admin_token. Other users of this machine can see a flag, so prefer the variable
    #[arg(long, env = "FIRN_ADMIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
}

#[derive(clap::Args)]
pub struct TableArguments {
    #[command(flatten)]
    pub node: NodeArguments,
    /// [default: every keyspace]
    pub keyspace: Option<String>,
    /// [default: every table of the keyspace]
    #[arg(value_name = "TABLE")]
    pub tables: Vec<String>,
}

impl NodeArguments {
    pub fn run(&self, operation: &str, parameters: &[(&str, &str)], progress: &str) -> anyhow::Result<()> {
        let (client, _spinner) = (self.client()?, spinner(progress));
        client.post(operation, parameters.iter().copied()).map(drop)
    }

    /// Asks for all removals at once, since each may have to wait for the others.
    pub fn remove(&self, ids: &[String]) -> anyhow::Result<()> {
        let (client, _spinner) = (self.client()?, spinner("Restoring redundancy"));
        let (sender, outcomes) = std::sync::mpsc::channel();
        for id in ids {
            let (client, sender, id) = (client.clone(), sender.clone(), id.clone());
            std::thread::spawn(move || {
                sender.send(client.post("removenode", [("id", id.as_str())]).map(drop))
            });
        }
        drop(sender);
        outcomes.into_iter().collect()
    }

    pub fn client(&self) -> anyhow::Result<AdminClient> {
        let (host, port) = (self.host.as_str(), Settings::default().admin_port);
        let found = match host.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => (address, port).to_socket_addrs().ok().and_then(|mut found| found.next()),
            Err(_) => {
                let found =
                    if host.contains(':') { host.to_socket_addrs() } else { (host, port).to_socket_addrs() };
                found.ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6))
            }
        };
        found
            .map(|address| AdminClient { token: self.token.clone(), ..AdminClient::new(address) })
            .with_context(|| format!("--host {host} is not an address or a known host name"))
    }
}

impl TableArguments {
    pub fn run(self, operation: &str, progress: &str) -> anyhow::Result<()> {
        let client = self.node.client()?;
        let _spinner = spinner(progress);
        match (&self.keyspace, self.tables.as_slice()) {
            (None, _) => client.run(operation, &[]),
            (Some(keyspace), []) => client.run(operation, &[keyspace]),
            (Some(keyspace), tables) => {
                tables.iter().try_for_each(|table| client.run(operation, &[keyspace, table]))
            }
        }
    }
}

/// Its calls block.
#[derive(Clone)]
pub struct AdminClient {
    address: SocketAddr,
    agent: Agent,
    token: Option<String>,
}

impl AdminClient {
    pub fn new(address: SocketAddr) -> Self {
        // A node is reached directly, as drivers reach it, whatever proxy the environment names.
        let config = Agent::config_builder().proxy(None).http_status_as_error(false).max_idle_connections(0);
        Self { address, token: None, agent: config.timeout_connect(Some(CONNECT_TIMEOUT)).build().into() }
    }

    pub fn is_ready(&self) -> bool {
        self.get("/health", HEALTH_TIMEOUT).is_ok()
    }

    pub fn status(&self) -> anyhow::Result<Value> {
        self.get("/api/status", STATUS_TIMEOUT)
    }

    pub(crate) fn snapshots(&self) -> anyhow::Result<Value> {
        Ok(self.get("/api/snapshots", STATUS_TIMEOUT)?["snapshots"].take())
    }

    /// Runs an operation such as `flush` to its end. `selection` is empty, a keyspace, or that and a table.
    pub fn run(&self, operation: &str, selection: &[&str]) -> anyhow::Result<()> {
        self.post(operation, ["keyspace", "table"].into_iter().zip(selection.iter().copied())).map(drop)
    }

    pub(crate) fn post<'a>(
        &self,
        operation: &str,
        parameters: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> anyhow::Result<Value> {
        let request = self.agent.post(format!("http://{}/api/{operation}", self.address));
        self.answer(self.signed(request).query_pairs(parameters).send_empty())
    }

    fn get(&self, path: &str, timeout: Duration) -> anyhow::Result<Value> {
        let request = self.agent.get(format!("http://{}{path}", self.address));
        self.answer(self.signed(request).config().timeout_global(Some(timeout)).build().call())
    }

    fn signed<B>(&self, request: RequestBuilder<B>) -> RequestBuilder<B> {
        self.token.iter().fold(request, |request, token| {
            request.header("Authorization", format!("Bearer {}", token.trim()))
        })
    }

    fn answer(&self, response: Result<Response<Body>, ureq::Error>) -> anyhow::Result<Value> {
        let address = self.address;
        let mut response = response.map_err(|error| match error {
            ureq::Error::Io(error) if error.kind() == std::io::ErrorKind::ConnectionRefused => {
                anyhow!(
                    "no node listens on {address}; start one with `firn serve`, or name another with --host"
                )
            }
            error => anyhow!("no answer from a node's admin port at {address}: {error}"),
        })?;
        let body: Value = response
            .body_mut()
            .read_json()
            .map_err(|_| anyhow!("{address} is not the admin port of a Firn node"))?;
        if !response.status().is_success() {
            bail!("{}", body["error"].as_str().unwrap_or(response.status().as_str()));
        }
        Ok(body)
    }
}
