//! Roles and permissions, as Cassandra's `PasswordAuthenticator` and `CassandraAuthorizer` have them.
//!
//! The roles are part of the [`Schema`](crate::Schema), and every execution is checked against the current one.
//! So no cache stands between a `REVOKE` and an open session.

mod change;
mod check;
mod list;
mod password;
mod resource;
mod roles;

pub(crate) use change::Administrator;
pub(crate) use check::{Need, Requester, needs_of};
pub use password::Credential;
pub(crate) use resource::Resource;
pub use roles::Roles;
