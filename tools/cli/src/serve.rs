//! `firn serve`: one node.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::pin::pin;

use anyhow::Context;
use firn_config::Sources;
use firn_io::Io;
use firn_server::Node;
use tracing_subscriber::EnvFilter;

use crate::arguments::key_and_value;
use crate::process::stop_signal;

/// openraft reports each failed message to a node that is down as an error.
const DEFAULT_LOG_FILTER: &str = "info,openraft=off";

#[derive(clap::Args)]
pub struct Arguments {
    /// A YAML file of settings; a cassandra.yaml works too
    #[arg(long, value_name = "FILE", env = "FIRN_CONFIG")]
    config: Option<PathBuf>,
    /// Where the node keeps its data [default: ./firn-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,
    /// The address to serve on [default: 127.0.0.1]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Nodes to join through. The first founds the cluster if the others know of none
    #[arg(long, value_name = "ADDR,...")]
    seeds: Vec<String>,
    /// [default: datacenter1]
    #[arg(long, value_name = "NAME")]
    datacenter: Option<String>,
    /// [default: rack1]
    #[arg(long, value_name = "NAME")]
    rack: Option<String>,
    /// Where tiering may offload cold data: s3://bucket/prefix, or file:///path for a folder that all nodes share
    #[arg(long, value_name = "URL")]
    cold_store: Option<String>,
    /// Take the place of the node that was at this address and has lost its data, and rebuild that
    #[arg(long, value_name = "ADDR")]
    replace: Option<String>,
    /// Any setting; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
    /// Stop when standard input closes, which it does when the parent process ends in any way
    #[arg(long, hide = true)]
    supervised: bool,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    start_logging()?;
    let mut stop = pin!(stop_request(arguments.supervised)?);
    let loaded = arguments.sources().load()?;
    loaded.notices.iter().for_each(|notice| tracing::warn!("{notice}"));
    let io = Io::real();
    let node = tokio::select! {
        node = Node::start(&io, &loaded.settings) => node?,
        () = &mut stop => return Ok(()),
    };
    node.run(stop).await?;
    tracing::info!("stopped");
    Ok(())
}

impl Arguments {
    fn sources(self) -> Sources {
        let named = [
            ("data_dir", self.data_dir),
            ("listen_address", self.listen),
            ("seeds", (!self.seeds.is_empty()).then(|| self.seeds.join(","))),
            ("datacenter", self.datacenter),
            ("rack", self.rack),
            ("cold_store", self.cold_store),
            ("replace_address", self.replace),
        ];
        let named = named.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?)));
        Sources {
            file: self.config,
            environment: environment(),
            flags: self.set.into_iter().chain(named).collect(),
        }
    }
}

pub fn environment() -> Vec<(String, String)> {
    let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
    std::env::vars_os().map(|(name, value)| (text(name), text(value))).collect()
}

fn start_logging() -> anyhow::Result<()> {
    let filter = format!("{DEFAULT_LOG_FILTER},{}", std::env::var("FIRN_LOG").unwrap_or_default());
    let filter = EnvFilter::try_new(filter).context("FIRN_LOG should be a level such as debug")?;
    let logger =
        tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    logger.with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal()).init();
    Ok(())
}

fn stop_request(supervised: bool) -> anyhow::Result<impl Future<Output = ()>> {
    let signal = stop_signal()?;
    let (parent, orphaned) = tokio::sync::oneshot::channel::<()>();
    if supervised {
        std::thread::spawn(move || {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            drop(parent);
        });
    }
    Ok(async move {
        tokio::select! {
            () = signal => {}
            _ = orphaned, if supervised => {}
        }
    })
}
