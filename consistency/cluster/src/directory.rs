//! Opens a data directory, and checks that it is the node's own.

use std::io;
use std::path::Path;
use std::sync::Arc;

use firn_config::Settings;
use firn_io::Io;
use uuid::Uuid;

use crate::StartError;
use crate::ledger::Ledger;
use crate::startup::{random_uuid, unchanged};
use crate::store::{Single, Store, invalid};

#[derive(prost::Message)]
struct StoredIdentity {
    #[prost(bytes = "vec", tag = "1")]
    host_id: Vec<u8>,
    #[prost(string, tag = "2")]
    cluster_name: String,
}

/// It is locked for as long as the ledger lives.
pub struct Directory {
    pub ledger: Arc<Ledger>,
    pub host_id: Uuid,
    pub cluster_name: String,
}

/// Opens the directory that the settings name, or begins a new one. It blocks.
pub fn open(io: &Io, settings: &Settings) -> Result<Directory, StartError> {
    let path = &settings.data_dir;
    let directory = load(io, path).map_err(|reason| failed(path, reason))?;
    if directory.ledger.epoch() > 0 {
        unchanged("cluster_name", &directory.cluster_name, &settings.cluster_name)?;
        return Ok(directory);
    }
    let cluster_name = settings.cluster_name.clone();
    let identity = StoredIdentity { host_id: directory.host_id.into(), cluster_name: cluster_name.clone() };
    check_unused(io, path)
        .and_then(|()| directory.ledger.store.write(|batch| batch.set(Single::Identity, &identity)))
        .map_err(|reason| failed(path, reason))?;
    Ok(Directory { cluster_name, ..directory })
}

/// Opens the directory of a node that has joined a cluster, and creates nothing. It blocks.
pub fn open_member(io: &Io, path: &Path) -> Result<Directory, StartError> {
    let is_used = !io.disk.list(&path.join("meta")).map_err(|reason| failed(path, reason))?.is_empty();
    let directory = is_used.then(|| load(io, path)).transpose().map_err(|reason| failed(path, reason))?;
    let directory = directory.filter(|directory| directory.ledger.epoch() > 0);
    directory
        .ok_or_else(|| failed(path, invalid("it holds no node of a cluster; give the node's --data-dir")))
}

fn load(io: &Io, path: &Path) -> io::Result<Directory> {
    let ledger = Arc::new(Ledger::open(Store::open(&*io.disk, path)?, io.threads)?);
    Ok(match ledger.store.get::<StoredIdentity>(Single::Identity)? {
        Some(StoredIdentity { host_id, cluster_name }) => {
            Directory { ledger, host_id: Uuid::from_slice(&host_id).map_err(invalid)?, cluster_name }
        }
        None if ledger.epoch() > 0 => return Err(invalid("meta/ has lost the node's identity")),
        None => Directory { ledger, host_id: random_uuid(io), cluster_name: String::new() },
    })
}

fn failed(path: &Path, reason: io::Error) -> StartError {
    match reason.kind() {
        io::ErrorKind::WouldBlock => StartError::Locked(path.into()),
        _ => StartError::Directory { directory: path.into(), reason },
    }
}

/// A new node would take files of tables that it does not know for garbage.
fn check_unused(io: &Io, directory: &Path) -> io::Result<()> {
    for name in ["data", "commitlog"] {
        if !io.disk.list(&directory.join(name))?.is_empty() {
            return Err(invalid(format!(
                "{name}/ holds files, but meta/ describes no node; put the node's meta/ back, or start with an \
                 empty directory"
            )));
        }
    }
    Ok(())
}
