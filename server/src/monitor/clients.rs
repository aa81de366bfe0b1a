//! The open CQL connections.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use firn_protocol::Version;
use parking_lot::Mutex;

pub struct Client {
    pub address: SocketAddr,
    pub is_encrypted: bool,
    /// From `STARTUP`: the protocol's version, and the driver's name and version.
    pub driver: OnceLock<(Version, [Option<String>; 2])>,
    /// Set once it may send statements: whom it logged in as, if the node asks for a login.
    pub role: OnceLock<Option<String>>,
    /// Read when a request starts to run, so that one sent right behind `USE` sees its effect.
    pub keyspace: Mutex<Option<Arc<str>>>,
    pub requests: AtomicU64,
}

impl Client {
    pub fn is_ready(&self) -> bool {
        self.role.get().is_some()
    }

    pub fn role(&self) -> Option<&str> {
        self.role.get()?.as_deref()
    }
}

#[derive(Default)]
pub struct Clients {
    open: Mutex<BTreeMap<u64, Arc<Client>>>,
    next_number: AtomicU64,
}

/// Lists a client until it is dropped.
pub struct Listed<'a>(&'a Clients, u64, Arc<Client>);

impl Clients {
    pub fn add(&self, address: SocketAddr, is_encrypted: bool) -> Listed<'_> {
        let (driver, role, keyspace, requests) = Default::default();
        let client = Arc::new(Client { address, is_encrypted, driver, role, keyspace, requests });
        let number = self.next_number.fetch_add(1, Ordering::Relaxed);
        self.open.lock().insert(number, client.clone());
        Listed(self, number, client)
    }

    pub fn count(&self) -> usize {
        self.open.lock().len()
    }

    pub fn all(&self) -> Vec<Arc<Client>> {
        self.open.lock().values().cloned().collect()
    }
}

impl Deref for Listed<'_> {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.2
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.open.lock().remove(&self.1);
    }
}
