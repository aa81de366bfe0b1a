//! `firn snapshot`, `restore`, `listsnapshots` and `clearsnapshot`.

use anyhow::Result;
use indicatif::{HumanBytes, HumanCount};
use serde_json::Value;

use crate::admin::{NodeArguments, TableArguments};
use crate::{status, terminal};

#[derive(clap::Args)]
pub struct Save {
    #[command(flatten)]
    what: TableArguments,
    /// A folder on the node's machine, or a URL such as s3://bucket/monday
    #[arg(long, value_name = "DIR|URL")]
    to: Option<String>,
    /// Without --to: its name under snapshots/ in the node's data directory [default: the time]
    #[arg(long, short, conflicts_with = "to")]
    tag: Option<String>,
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("source").required(true)))]
pub struct Restore {
    #[command(flatten)]
    what: TableArguments,
    /// What `firn snapshot` was given as --to
    #[arg(long, value_name = "DIR|URL", group = "source")]
    from: Option<String>,
    /// A snapshot that `firn listsnapshots` shows on this node
    #[arg(long, short, group = "source")]
    tag: Option<String>,
    /// Write into tables that have rows. The later write time wins, and in an atomic table the snapshot
    #[arg(long)]
    merge: bool,
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("which").required(true)))]
pub struct Clear {
    #[command(flatten)]
    node: NodeArguments,
    /// The snapshot to delete
    #[arg(long, short, group = "which")]
    tag: Option<String>,
    /// Delete every snapshot in the node's data directory
    #[arg(long, group = "which")]
    all: bool,
}

pub fn save(Save { what, to, tag }: Save) -> Result<()> {
    report("Saved", "to", &ask(&what, "snapshot", to, [("tag", tag)])?)
}

pub fn restore(Restore { what, from, tag, merge }: Restore) -> Result<()> {
    report(
        "Restored",
        "from",
        &ask(&what, "restore", from, [("tag", tag), ("merge", Some(merge.to_string()))])?,
    )
}

pub fn list(node: &NodeArguments) -> Result<()> {
    let row = |snapshot: &Value| {
        let tables = Vec::from_iter(status::items(&snapshot["tables"]).iter().map(status::text)).join(", ");
        let state = if snapshot["finished"] == false { "unfinished".into() } else { tables };
        let (rows, bytes) = size(snapshot);
        vec![
            status::text(&snapshot["tag"]),
            status::ago(&snapshot["started"]),
            rows.to_string(),
            bytes.to_string(),
            state,
        ]
    };
    let listed = node.client()?.snapshots()?;
    Ok(terminal::print(&status::with_header(
        &["Tag", "Made", "Rows", "Size", "Tables"],
        status::items(&listed).iter().map(row),
    ))?)
}

pub fn clear(Clear { node, tag, .. }: Clear) -> Result<()> {
    let client = node.client()?;
    let tags = match tag {
        Some(tag) => vec![tag],
        None => status::items(&client.snapshots()?)
            .iter()
            .map(|snapshot| status::text(&snapshot["tag"]))
            .collect(),
    };
    tags.iter().try_for_each(|tag| client.post("clearsnapshot", [("tag", tag.as_str())]).map(drop))
}

fn ask(
    what: &TableArguments,
    operation: &str,
    place: Option<String>,
    more: impl IntoIterator<Item = (&'static str, Option<String>)>,
) -> Result<Value> {
    let absolute = |place: String| {
        anyhow::Ok(if place.contains("://") {
            place
        } else {
            std::path::absolute(place)?.display().to_string()
        })
    };
    let tables = Some(what.tables.join(",")).filter(|tables| !tables.is_empty());
    let parameters = [
        ("location", place.map(absolute).transpose()?),
        ("keyspace", what.keyspace.clone()),
        ("tables", tables),
    ];
    let parameters = Vec::from_iter(parameters.into_iter().chain(more));
    let _spinner = terminal::spinner("Copying rows");
    what.node
        .client()?
        .post(operation, parameters.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?))))
}

fn size(snapshot: &Value) -> (HumanCount, HumanBytes) {
    (HumanCount(snapshot["rows"].as_u64().unwrap_or(0)), HumanBytes(snapshot["bytes"].as_u64().unwrap_or(0)))
}

fn report(verb: &str, preposition: &str, snapshot: &Value) -> Result<()> {
    if snapshot["partial"] == true {
        eprintln!(
            "warning: some replicas were down while this snapshot was made; it lacks any write that only they had"
        );
    }
    let ((rows, bytes), tables, place) =
        (size(snapshot), status::items(&snapshot["tables"]).len(), status::text(&snapshot["location"]));
    Ok(terminal::print(&format!("{verb} {rows} rows of {tables} tables ({bytes}) {preposition} {place}\n"))?)
}
