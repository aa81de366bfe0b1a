//! The rows of `system_auth`.

use super::row::Row;
use crate::{Credential, Roles};

pub(super) fn rows(table: &str, roles: &Roles) -> Vec<Row> {
    let mut rows = Vec::new();
    for (name, role) in &roles.0 {
        let row = || Row::default().text("role", name);
        match table {
            "roles" => {
                let row =
                    row().boolean("can_login", role.can_login).boolean("is_superuser", role.is_superuser);
                let row = row.set("member_of", role.member_of.iter().cloned());
                rows.push(if let Some(Credential::Hash(hash)) = &role.credential {
                    row.text("salted_hash", hash)
                } else {
                    row
                });
            }
            "role_members" => rows
                .extend(role.member_of.iter().map(|of| Row::default().text("role", of).text("member", name))),
            _ => rows.extend(role.grants.iter().map(|(resource, held)| {
                row().text("resource", &resource.0).set("permissions", held.iter().map(|it| it.name().into()))
            })),
        }
    }
    rows
}
