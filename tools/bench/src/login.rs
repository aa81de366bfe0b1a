//! How a command logs in to a CQL server.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use firn_io::{Identity, TlsClient};
use scylla::client::session_builder::SessionBuilder;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Login")]
pub struct Login {
    /// The role to log in as
    #[arg(long, value_name = "NAME", requires = "password")]
    pub user: Option<String>,
    /// Other users of this machine can see a flag, so prefer the variable
    #[arg(long, env = "FIRN_PASSWORD", hide_env_values = true)]
    pub password: Option<String>,
    /// Use TLS, and trust the authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    pub truststore: Option<PathBuf>,
    /// A PEM file with a client certificate and its key
    #[arg(long, value_name = "FILE", requires = "truststore")]
    pub keystore: Option<PathBuf>,
}

impl Login {
    pub fn session_builder(&self, hosts: &[String]) -> Result<SessionBuilder> {
        let mut builder = SessionBuilder::new().known_nodes(hosts);
        if let Some((user, password)) = self.user.as_ref().zip(self.password.as_ref()) {
            builder = builder.user(user, password);
        }
        let identity = self.keystore.as_deref().map(|file| Identity { certificates: file, key: file });
        let tls = self.truststore.as_deref().map(|authorities| TlsClient::new(identity, authorities, false));
        Ok(builder.tls_context(tls.transpose().map_err(|reason| anyhow!(reason))?.map(|tls| tls.0)))
    }
}
