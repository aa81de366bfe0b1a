//! Writes, deletes, reads and scans of an atomic table. Rows are written whole, so they must be read whole.

use firn_io::Random;
use scylla::statement::Consistency::One;

use super::history::{Event, History, Value};
use super::{Client, Rows};

const KEYS: i64 = 3;

/// It is named after its protocol.
pub fn table(protocol: &str, replicas: usize) -> String {
    let failures = usize::from(replicas >= 3);
    format!(
        "coded.{protocol} (k int PRIMARY KEY, v bigint, twin bigint) \
         WITH atomic = {{'protocol': '{protocol}', 'failures': {failures}, 'concurrent_writes': 1}}"
    )
}

pub async fn step(
    history: &History,
    table: &str,
    client: &mut impl Client,
    node: usize,
    random: &dyn Random,
) -> Result<(), String> {
    let key = random.below(KEYS as u64) as i64;
    match random.below(20) {
        0 => _ = write(history, table, client, node, key, None).await,
        1..9 => _ = write(history, table, client, node, key, Some(history.tick())).await,
        9 => _ = read(history, table, client, node, None).await?,
        _ => _ = read(history, table, client, node, Some(key)).await?,
    }
    Ok(())
}

/// Says whether it was acknowledged.
pub async fn write(
    history: &History,
    table: &str,
    client: &mut impl Client,
    node: usize,
    key: i64,
    value: Value,
) -> bool {
    let cql = match value {
        // Every byte differs from value to value, so a mix of elements would show.
        Some(value) => {
            format!("INSERT INTO coded.{table} (k, v, twin) VALUES ({key}, {value}, {})", twin(value))
        }
        None => format!("DELETE FROM coded.{table} WHERE k = {key}"),
    };
    let began = history.tick();
    let is_acknowledged = client.query(node, One, &cql).await.is_ok();
    history.record(key, began, if is_acknowledged { Event::Write(value) } else { Event::MaybeWrite(value) });
    is_acknowledged
}

/// Reads one key or all. Gives the rows, unless the read failed.
pub async fn read(
    history: &History,
    table: &str,
    client: &mut impl Client,
    node: usize,
    key: Option<i64>,
) -> Result<Option<Rows>, String> {
    let (began, restriction) = (history.tick(), key.map_or(String::new(), |key| format!(" WHERE k = {key}")));
    let Ok(rows) =
        client.query(node, One, &format!("SELECT k, v, twin FROM coded.{table}{restriction}")).await
    else {
        return Ok(None);
    };
    if let Some(torn) = rows.iter().find(|row| row[1].is_none() || row[1].map(twin) != row[2]) {
        return Err(format!("a row of {table} was torn: {torn:?}"));
    }
    for key in key.map_or(0..KEYS, |key| key..key + 1) {
        history.record(
            key,
            began,
            Event::Read(rows.iter().find(|row| row[0] == Some(key)).and_then(|row| row[1])),
        );
    }
    Ok(Some(rows))
}

pub async fn read_all(
    history: &History,
    table: &str,
    client: &mut impl Client,
    node: usize,
) -> Result<(), String> {
    client.insist(node, One, &format!("SELECT k FROM coded.{table}")).await;
    read(history, table, client, node, None).await.map(drop)
}

fn twin(value: i64) -> i64 {
    value.wrapping_mul(0x2545_f491_4f6c_dd1d)
}
