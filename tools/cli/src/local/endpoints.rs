//! Addresses for nodes on this machine.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};

use anyhow::bail;
use firn_config::Settings;
use firn_io::{Random, SystemRandom};

/// Below the ports that systems give to outgoing connections, which could take one while its node is down.
const FREE_PORTS: std::ops::Range<u64> = 15_000..30_000;
const ATTEMPTS: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoints {
    pub internode: SocketAddr,
    pub cql: SocketAddr,
    pub admin: SocketAddr,
}

impl Endpoints {
    /// The ports of `settings` on `first` and the addresses after it.
    pub fn consecutive(first: Ipv4Addr, count: usize, settings: &Settings) -> Vec<Self> {
        let ports = [settings.storage_port, settings.native_transport_port, settings.admin_port];
        (0..count as u32)
            .map(|index| Self::new(Ipv4Addr::from_bits(first.to_bits() + index), ports))
            .collect()
    }

    /// Endpoints that nothing uses: the default ports in a random corner of the loopback network or, where
    /// that cannot be had, random ports on 127.0.0.1.
    pub fn free(count: usize) -> anyhow::Result<Vec<Self>> {
        let subnet = || {
            let first =
                Ipv4Addr::new(127, 16 + SystemRandom.below(230) as u8, SystemRandom.below(256) as u8, 1);
            Self::consecutive(first, count, &Settings::default())
        };
        let ports = || {
            let first = (FREE_PORTS.start + SystemRandom.below(FREE_PORTS.end - FREE_PORTS.start)) as u16;
            let ports = (0..count as u16).map(|index| [0, 1, 2].map(|offset| first + index * 3 + offset));
            ports.map(|ports| Self::new(Ipv4Addr::LOCALHOST, ports)).collect()
        };
        let mut choices =
            std::iter::repeat_with(subnet).take(2).chain(std::iter::repeat_with(ports).take(ATTEMPTS));
        match choices.find(|choice: &Vec<Self>| choice.iter().all(|node| node.check_free().is_ok())) {
            Some(choice) => Ok(choice),
            None => bail!("found no free ports on the loopback network"),
        }
    }

    pub(crate) fn check_free(&self) -> anyhow::Result<()> {
        for address in [self.internode, self.cql, self.admin] {
            match TcpListener::bind(address) {
                Ok(_) => {}
                Err(error) if error.kind() == std::io::ErrorKind::AddrNotAvailable => bail!(
                    "this machine has no address {ip}; on macOS, add it with `sudo ifconfig lo0 alias {ip}`",
                    ip = address.ip()
                ),
                Err(error) => {
                    bail!("cannot listen on {address}: {error}; is another node or Cassandra running?")
                }
            }
        }
        Ok(())
    }

    fn new(address: Ipv4Addr, ports: [u16; 3]) -> Self {
        let [internode, cql, admin] = ports.map(|port| SocketAddr::new(IpAddr::V4(address), port));
        Self { internode, cql, admin }
    }
}
