//! Where a cluster's objects lie.
//!
//! ```text
//! <cluster id>.chunks/<id>-<sha256>.chunk    an offloaded chunk
//! <cluster id>.owner/                        the last few owner records, and the mark
//! <cluster id>.metadata/                     copies of the metadata
//! <cluster id>/<id>-<sha256>.chunk           a chunk that was offloaded at format 1
//! ```
//!
//! A node of format 1 knows no owner fence, and deletes from `<cluster id>/` whatever its own catalog lacks. It
//! never lists the other three directories.

use firn_model::catalog::Chunk;
use uuid::Uuid;

const COPIES_SUFFIX: &str = ".metadata";

/// Both directories that hold chunks.
pub(crate) fn chunk_directories(cluster: Uuid) -> [String; 2] {
    [false, true].map(|is_fenced| chunk_directory(cluster, is_fenced))
}

fn chunk_directory(cluster: Uuid, is_fenced: bool) -> String {
    if is_fenced { format!("{cluster}.chunks") } else { cluster.to_string() }
}

pub(crate) fn chunk_path(cluster: Uuid, chunk: &Chunk) -> String {
    format!("{}/{}", chunk_directory(cluster, chunk.is_fenced), chunk.name())
}

pub(crate) fn owner_directory(cluster: Uuid) -> String {
    format!("{cluster}.owner")
}

/// The object by which a cluster knows its store. No routine write makes it, so none that lands in an empty mount
/// point can make that pass for the store.
pub(crate) fn mark_path(cluster: Uuid) -> String {
    format!("{}/mark.owner", owner_directory(cluster))
}

pub(crate) fn copies_directory(cluster: Uuid) -> String {
    format!("{cluster}{COPIES_SUFFIX}")
}

/// The cluster whose copies of the metadata a directory holds, if it is such a directory.
pub(crate) fn cluster_of_copies(directory: &str) -> Option<Uuid> {
    directory.strip_suffix(COPIES_SUFFIX)?.parse().ok()
}
