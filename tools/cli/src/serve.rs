//! `firn serve`: one node.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::pin::pin;

use anyhow::Context;
use firn_config::{LogFormat, Sources};
use firn_io::Io;
use firn_server::Node;
use tracing::Level;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;

use crate::arguments::key_and_value;
use crate::process::{announce_ready, start_again, stop_signal};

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
    let mut stop = pin!(stop_request(arguments.supervised)?);
    let loaded = arguments.sources().load()?;
    start_logging(loaded.settings.log_format)?;
    loaded.notices.iter().for_each(|notice| tracing::warn!("{notice}"));
    let io = Io::real();
    let serving = async {
        let node = tokio::select! {
            node = Node::start(&io, &loaded.settings) => node?,
            () = &mut stop => return Ok(()),
        };
        announce_ready();
        node.run(Box::pin(stop)).await.inspect(|()| tracing::info!("stopped"))
    };
    match serving.await {
        Err(error) if error.asks_for_restart() => {
            tracing::warn!("the cluster has been recovered, and this node starts again to join it");
            Err(start_again())
        }
        outcome => Ok(outcome?),
    }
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

/// Below warnings only Firn's own lines get through, since libraries quote requests, keys and all.
fn start_logging(format: LogFormat) -> anyhow::Result<()> {
    let filter = format!("{DEFAULT_LOG_FILTER},{}", std::env::var("FIRN_LOG").unwrap_or_default());
    let is_discreet = filter_fn(|event| *event.level() <= Level::WARN || event.target().starts_with("firn"));
    let filter = EnvFilter::try_new(filter).context("FIRN_LOG should be a level such as debug")?;
    let logger =
        tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    let logger = logger.with_writer(std::io::stderr);
    match format {
        LogFormat::Text => {
            logger.with_ansi(std::io::stderr().is_terminal()).finish().with(is_discreet).init()
        }
        LogFormat::Json => logger
            .json()
            .flatten_event(true)
            .with_current_span(false)
            .with_span_list(false)
            .finish()
            .with(is_discreet)
            .init(),
    }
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
