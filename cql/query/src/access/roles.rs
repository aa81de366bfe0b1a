//! Every role, as the cluster's metadata holds them: one byte of version, then JSON. No bytes at all stand for
//! the one role that a new cluster has.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use firn_protocol::Error;
use firn_syntax::Permission;
use serde::{Deserialize, Serialize};

use super::{Credential, Resource};
use crate::Result;

const VERSION: u8 = 1;
const FIRST_ROLE: &str = "cassandra";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Roles(pub(crate) BTreeMap<String, Role>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Role {
    pub is_superuser: bool,
    pub can_login: bool,
    pub credential: Option<Credential>,
    pub member_of: BTreeSet<String>,
    pub grants: BTreeMap<Resource, Permissions>,
}

/// Bit n stands for `Permission::NAMED[n]`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Permissions(u32);

impl Permissions {
    pub fn contains(self, permission: Permission) -> bool {
        self.0 >> permission as u32 & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = Permission> {
        Permission::NAMED
            .into_iter()
            .map(|named| named.1)
            .filter(move |permission| self.contains(*permission))
    }
}

impl Role {
    pub fn set(&mut self, resource: &Resource, permissions: &[Permission], is_granted: bool) {
        let bits = permissions.iter().fold(0, |bits, permission| bits | 1 << *permission as u32);
        let held = &mut self.grants.entry(resource.clone()).or_default().0;
        *held = if is_granted { *held | bits } else { *held & !bits };
        self.grants.retain(|_, held| held.0 != 0);
    }
}

impl Default for Roles {
    fn default() -> Self {
        let first = Role {
            is_superuser: true,
            can_login: true,
            credential: Some(Credential::Default),
            ..Role::default()
        };
        Self([(FIRST_ROLE.into(), first)].into())
    }
}

impl Roles {
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let roles = match bytes.split_first() {
            None => Ok(Self::default()),
            Some((&VERSION, json)) => serde_json::from_slice(json).map_err(|_| "they are damaged".into()),
            Some((version, _)) => Err(format!("they have version {version}; upgrade this node")),
        };
        roles.map_err(|cause| Error::server(format!("cannot read the roles: {cause}")))
    }

    pub fn encode(&self) -> Bytes {
        let mut bytes = vec![VERSION];
        serde_json::to_writer(&mut bytes, self).expect("every key is a string");
        bytes.into()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Role> {
        self.0.get(name)
    }

    /// What a login as this role is checked against, if there can be one.
    pub fn credential(&self, name: &str) -> Option<&Credential> {
        self.get(name).filter(|role| role.can_login)?.credential.as_ref()
    }

    /// A role, and all that it is a member of, directly or not.
    pub(crate) fn held_by<'a>(&'a self, name: &str) -> BTreeMap<&'a str, &'a Role> {
        let (mut held, mut unseen) = (BTreeMap::new(), Vec::from_iter(self.0.get_key_value(name)));
        while let Some((name, role)) = unseen.pop() {
            if held.insert(name.as_str(), role).is_none() {
                unseen.extend(role.member_of.iter().filter_map(|name| self.0.get_key_value(name)));
            }
        }
        held
    }

    pub(crate) fn is_superuser(&self, name: &str) -> bool {
        self.held_by(name).values().any(|role| role.is_superuser)
    }

    /// Whether no superuser can log in but with the password that everyone knows.
    pub fn lacks_superuser(&self) -> bool {
        !self
            .0
            .keys()
            .any(|name| matches!(self.credential(name), Some(Credential::Hash(_))) && self.is_superuser(name))
    }

    /// Makes a superuser, and ends the default login.
    pub fn with_superuser(&self, name: &str, credential: Credential) -> Self {
        let mut roles = self.clone();
        roles.0.values_mut().for_each(|role| _ = role.credential.take_if(|it| *it == Credential::Default));
        let role = roles.0.entry(name.into()).or_default();
        (role.is_superuser, role.can_login, role.credential) = (true, true, Some(credential));
        roles
    }

    /// Adds the roles of `other` that are missing here, with their permissions on what `exists`.
    pub(crate) fn adopt(&mut self, other: Self, exists: impl Fn(&Resource) -> bool) {
        for (name, mut role) in other.0 {
            role.grants.retain(|resource, _| exists(resource));
            role.credential.take_if(|credential| *credential == Credential::Default);
            self.0.entry(name).or_insert(role);
        }
    }

    /// Drops every permission on these resources, and on what they hold.
    pub(crate) fn forget(&mut self, gone: &[Resource]) {
        let is_gone = |resource: &Resource| resource.clone().chain().iter().any(|it| gone.contains(it));
        self.0.values_mut().for_each(|role| role.grants.retain(|resource, _| !is_gone(resource)));
    }
}
