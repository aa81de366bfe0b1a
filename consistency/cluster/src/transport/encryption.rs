//! Mutual TLS between nodes. Whoever has a certificate from the truststore's authorities is let in.

use std::io;

use firn_config::Encryption;
use firn_io::{Connection, Identity, TlsClient, TlsServer};

#[derive(Default)]
pub struct Tls {
    server: Option<TlsServer>,
    client: Option<TlsClient>,
}

impl Tls {
    pub fn new(options: Option<&Encryption>) -> Result<Self, String> {
        let Some(options) = options else { return Ok(Self::default()) };
        let identity = Identity { certificates: &options.keystore, key: &options.keyfile };
        let authorities = options.truststore.as_deref().ok_or("it needs a truststore")?;
        let client = || TlsClient::new(Some(identity), authorities, options.require_endpoint_verification);
        Ok(Self {
            server: Some(TlsServer::new(identity, Some(authorities), options.is_optional)?),
            client: options.is_enabled.then(client).transpose()?,
        })
    }

    pub(super) async fn accept(&self, connection: Connection) -> io::Result<Connection> {
        match &self.server {
            Some(server) => Ok(Box::pin(server.accept(connection)).await?.0),
            None => Ok(connection),
        }
    }

    pub(super) async fn connect(&self, connection: Connection) -> io::Result<Connection> {
        match &self.client {
            Some(client) => Box::pin(client.connect(connection)).await,
            None => Ok(connection),
        }
    }
}
