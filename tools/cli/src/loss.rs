//! `firn accept-loss`.

use serde_json::Value;

use crate::admin::NodeArguments;
use crate::status::{items, text, with_header};
use crate::terminal::{self, spinner};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    node: NodeArguments,
    /// [default: every keyspace]
    keyspace: Option<String>,
    /// [default: every table of the keyspace]
    table: Option<String>,
    /// Give the listed tokens up. This cannot be undone
    #[arg(long)]
    yes: bool,
}

pub fn run(Arguments { node, keyspace, table, yes }: Arguments) -> anyhow::Result<()> {
    let given =
        [("keyspace", keyspace.as_deref()), ("table", table.as_deref()), ("yes", yes.then_some("true"))];
    let (client, spinner) = (node.client()?, spinner("Looking for losses"));
    let answer =
        client.post("accept-loss", given.into_iter().filter_map(|(name, value)| Some((name, value?))))?;
    drop(spinner);

    let losses = items(&answer["losses"]);
    if losses.is_empty() {
        return Ok(terminal::print(
            "Nothing is known to be lost. A node that is down counts as lost once it is removed or replaced, and \
             `firn scrub` looks for damage.\n",
        )?);
    }
    let row = |loss: &Value| {
        let name = format!("{}.{}", text(&loss["keyspace"]), text(&loss["table"]));
        vec![name, text(&loss["place"]), text(&loss["after_token"]), text(&loss["through_token"])]
    };
    let listed = with_header(&["Table", "Where", "After token", "Through token"], losses.iter().map(row));
    let advice = match yes {
        true => {
            "These tokens have been given up. What was left of their rows is served; a snapshot can restore the rest."
        }
        false => {
            "Rows of these tokens have no copy left. If no disk or object can be brought back, add --yes to go on without them."
        }
    };
    Ok(terminal::print(&format!("{listed}\n{advice}\n"))?)
}
