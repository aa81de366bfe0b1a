//! Statements about roles and permissions. `USER` is another spelling of a role that may log in.

use super::QualifiedName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AccessStatement {
    CreateRole {
        name: String,
        if_not_exists: bool,
        options: RoleOptions,
    },
    AlterRole {
        name: String,
        if_exists: bool,
        options: RoleOptions,
    },
    DropRole {
        name: String,
        if_exists: bool,
    },
    /// `GRANT role TO member`, or `REVOKE role FROM member`.
    Membership {
        grants: bool,
        role: String,
        member: String,
    },
    /// `GRANT` or `REVOKE`. `ALL` is no permissions.
    Permissions {
        grants: bool,
        permissions: Vec<Permission>,
        resource: ResourceName,
        role: String,
    },
    ListRoles {
        of: Option<String>,
        recursive: bool,
    },
    ListUsers,
    ListPermissions {
        permissions: Vec<Permission>,
        resource: Option<ResourceName>,
        of: Option<String>,
        recursive: bool,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RoleOptions {
    pub password: Option<Password>,
    pub superuser: Option<bool>,
    pub login: Option<bool>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Password {
    pub text: String,
    pub is_hashed: bool,
}

impl std::fmt::Debug for Password {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("Password")
    }
}

/// In the order in which Cassandra lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Permission {
    Create,
    Alter,
    Drop,
    Select,
    Modify,
    Authorize,
    Describe,
    Execute,
    Unmask,
    SelectMasked,
}

impl Permission {
    pub const NAMED: [(&str, Self); 10] = [
        ("CREATE", Self::Create),
        ("ALTER", Self::Alter),
        ("DROP", Self::Drop),
        ("SELECT", Self::Select),
        ("MODIFY", Self::Modify),
        ("AUTHORIZE", Self::Authorize),
        ("DESCRIBE", Self::Describe),
        ("EXECUTE", Self::Execute),
        ("UNMASK", Self::Unmask),
        ("SELECT_MASKED", Self::SelectMasked),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ResourceName {
    AllKeyspaces,
    Keyspace(String),
    AllTables(String),
    Table(QualifiedName),
    AllRoles,
    Role(String),
    AllFunctions,
    FunctionsIn(String),
}
