//! A driver's session with a local cluster.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use scylla::client::session_builder::SessionBuilder;
use scylla::errors::TranslationError;
use scylla::policies::address_translator::{AddressTranslator, UntranslatedPeer};

use super::LocalCluster;

impl LocalCluster {
    /// A builder with the driver's defaults, whose contact points are the running nodes.
    pub fn session_builder(&self) -> anyhow::Result<SessionBuilder> {
        let builder = SessionBuilder::new().known_nodes_addr(self.running().map(|node| node.endpoints.cql));
        let first = self.running().next().context("no node is running")?;
        if self.nodes.iter().all(|node| node.endpoints.cql.port() == first.endpoints.cql.port()) {
            return Ok(builder);
        }
        let status = first.admin().status()?;
        let ports = status["nodes"].as_array().into_iter().flatten().filter_map(|node| {
            Some((node["host_id"].as_str()?.to_owned(), node["native_transport_port"].as_u64()? as u16))
        });
        Ok(builder.address_translator(Arc::new(PortsByHostId(ports.collect()))))
    }
}

/// The driver takes all nodes to share one port, which nodes on one address cannot.
struct PortsByHostId(BTreeMap<String, u16>);

#[async_trait::async_trait]
impl AddressTranslator for PortsByHostId {
    async fn translate_address(&self, peer: &UntranslatedPeer) -> Result<SocketAddr, TranslationError> {
        let address = peer.untranslated_address();
        let port =
            self.0.get(&peer.host_id().to_string()).ok_or(TranslationError::NoRuleForAddress(address))?;
        Ok((address.ip(), *port).into())
    }
}
