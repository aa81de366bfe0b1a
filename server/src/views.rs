//! The rows of `system_views`.

use std::sync::atomic::Ordering;

use firn_config::Settings;
use firn_query::ViewRow;
use firn_tiering::TableStatus;

use crate::monitor::Client;

pub fn settings(settings: &Settings) -> Vec<ViewRow> {
    let row = |(name, value): (_, Option<String>)| {
        ViewRow::default().text("name", name).text_or_null("value", value.as_deref())
    };
    settings.shown().into_iter().map(row).collect()
}

pub fn client(client: &Client) -> ViewRow {
    let stage = match client.driver.get() {
        None => "established",
        Some(_) if client.is_ready() => "ready",
        Some(_) => "authenticating",
    };
    let row = ViewRow::default()
        .inet("address", client.address.ip())
        .int("port", client.address.port().into())
        .text("connection_stage", stage)
        .text_or_null("keyspace_name", client.keyspace.lock().as_deref())
        .bigint("request_count", client.requests.load(Ordering::Relaxed) as i64)
        .boolean("ssl_enabled", client.is_encrypted)
        .text_or_null("username", client.role.get().map(|role| role.as_deref().unwrap_or("anonymous")));
    let Some((protocol, [name, version])) = client.driver.get() else { return row };
    row.int("protocol_version", u8::from(*protocol).into())
        .text_or_null("driver_name", name.as_deref())
        .text_or_null("driver_version", version.as_deref())
}

pub fn tiering(table: TableStatus) -> ViewRow {
    let row = ViewRow::default()
        .text("keyspace_name", &table.keyspace)
        .text("table_name", &table.table)
        .double("saving_target", table.saving_target)
        .double("saving", table.saving)
        .bigint("stripes", table.stripes.values().sum::<u64>() as i64)
        .bigint("degraded_stripes", table.degraded_stripes as i64)
        .text_or_null("note", table.note.as_deref());
    table.sizes().into_iter().fold(row, |row, (column, bytes)| row.bigint(column, bytes as i64))
}
