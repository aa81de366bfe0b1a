//! Conditional writes and SERIAL reads.

use firn_io::Random;
use scylla::statement::Consistency::{One, Quorum, Serial};

use super::Client;
use super::history::{Event, History};

pub const TABLE: &str = "ks.registers (k int PRIMARY KEY, v bigint)";

const KEYS: u64 = 2;

pub async fn step(
    history: &History,
    client: &mut impl Client,
    node: usize,
    random: &dyn Random,
) -> Result<(), String> {
    let (key, is_read) = (random.below(KEYS) as i64, random.below(4) == 0);
    let (began, read) = (history.tick(), select(key));
    // A plain read is only a guess at what to expect.
    let Ok(rows) = client.query(node, if is_read { Serial } else { One }, &read).await else { return Ok(()) };
    let seen = rows.first().and_then(|row| row[0]);
    if is_read {
        history.record(key, began, Event::Read(seen));
        return Ok(());
    }
    let (new, condition) = (history.tick(), seen.map_or("null".into(), |value| value.to_string()));
    let update = format!("UPDATE ks.registers SET v = {new} WHERE k = {key} IF v = {condition}");
    let event = match client.query(node, [One, Quorum][random.below(2) as usize], &update).await {
        Ok(rows) if rows[0][0] == Some(1) => Event::Swap(seen, new),
        Ok(rows) => Event::Refused(seen, rows[0].get(1).copied().flatten()),
        Err(_) => Event::MaybeSwap(seen, new),
    };
    history.record(key, new, event);
    Ok(())
}

pub async fn read_all(history: &History, client: &mut impl Client, node: usize) {
    for key in 0..KEYS as i64 {
        let began = history.tick();
        let rows = client.insist(node, Serial, &select(key)).await;
        history.record(key, began, Event::Read(rows.first().and_then(|row| row[0])));
    }
}

fn select(key: i64) -> String {
    format!("SELECT v FROM ks.registers WHERE k = {key}")
}
