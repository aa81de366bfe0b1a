//! `firn cluster`: several nodes on this machine, to develop against.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{bail, ensure};
use firn_config::Sources;

use crate::arguments::key_and_value;
use crate::process::stop_signal;
use crate::{Endpoints, LocalCluster, serve, terminal};

#[derive(clap::Args)]
pub struct Arguments {
    /// How many nodes to run
    #[arg(long, value_name = "N", default_value_t = 6, value_parser = clap::value_parser!(u8).range(1..=64))]
    nodes: u8,
    /// Holds each node's data and log, and the cold store. It is kept, and used again by the next run
    #[arg(long, value_name = "DIR", default_value = "firn-cluster")]
    data_dir: PathBuf,
    /// The first node's address; the others follow it
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1")]
    listen: Ipv4Addr,
    /// A cold store to use instead of the folder DIR/cold
    #[arg(long, value_name = "URL")]
    cold_store: Option<String>,
    /// A YAML file of settings for every node
    #[arg(long, value_name = "FILE", env = "FIRN_CONFIG")]
    config: Option<PathBuf>,
    /// Any setting, for every node; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let stop = stop_signal()?;
    let mut cluster = prepare(arguments)?;
    tokio::select! {
        outcome = supervise(&mut cluster) => outcome?,
        () = stop => {}
    }
    let running = cluster.nodes.iter_mut().filter(|node| node.pid().is_some());
    futures::future::join_all(running.map(|node| node.stop()))
        .await
        .into_iter()
        .try_for_each(|end| end.map(drop))
}

fn prepare(arguments: Arguments) -> anyhow::Result<LocalCluster> {
    let Arguments { nodes, data_dir, listen, cold_store, config, set: mut flags } = arguments;
    ensure!(
        listen.is_loopback() && listen.octets()[1] < 255,
        "--listen must be a loopback address such as 127.0.0.1"
    );
    flags.extend(cold_store.map(|url| ("cold_store".into(), url)));
    let sources = Sources { file: config.clone(), environment: serve::environment(), flags: flags.clone() };
    let settings = sources.load()?.settings;
    flags.extend(settings.cold_store.clone().map(|url| ("cold_store".into(), url)));

    let earlier = (1..).take_while(|number| data_dir.join(format!("node{number}")).exists()).count();
    ensure!(
        earlier <= nodes.into(),
        "{} holds a cluster of {earlier} nodes; pass --nodes {earlier}, or another --data-dir",
        data_dir.display()
    );
    let endpoints = Endpoints::consecutive(listen, nodes.into(), &settings);
    endpoints.iter().try_for_each(Endpoints::check_free)?;
    let mut cluster = LocalCluster::new(&std::env::current_exe()?, &data_dir, &endpoints)?;
    cluster.inherit_settings();
    flags.iter().for_each(|(key, value)| cluster.set(key, value));
    for node in &mut cluster.nodes {
        node.arguments.extend(config.iter().map(|file| format!("--config={}", file.display())));
    }
    Ok(cluster)
}

/// Nodes that end are reported and left down, so that failures can be tried out.
async fn supervise(cluster: &mut LocalCluster) -> anyhow::Result<()> {
    let spinner = terminal::spinner("Starting the nodes");
    cluster.start().await?;
    drop(spinner);
    let mut rows = vec![["CQL", "Process", "Log"].map(String::from).to_vec()];
    for node in &cluster.nodes {
        let process = node.pid().unwrap_or_default().to_string();
        rows.push(vec![node.endpoints.cql.to_string(), process, node.log_path().display().to_string()]);
    }
    let cql = cluster.nodes[0].endpoints.cql;
    let hint = format!("The cluster is ready: try `cqlsh {} {}`. Ctrl-C stops it.", cql.ip(), cql.port());
    terminal::print(&format!("{}\n{hint}\n", terminal::table(&rows)))?;
    while cluster.running().next().is_some() {
        tokio::time::sleep(Duration::from_millis(200)).await;
        for node in &mut cluster.nodes {
            if let Some(status) = node.poll_exit() {
                terminal::print(&format!("The node at {} has ended ({status}).\n", node.endpoints.cql))?;
            }
        }
    }
    bail!("every node has ended")
}
