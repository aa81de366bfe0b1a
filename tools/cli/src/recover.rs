//! `firn recover`.

use std::path::PathBuf;

use anyhow::bail;
use firn_cluster::{StartError, Survivor};
use firn_io::Io;

use crate::terminal;

#[derive(clap::Args)]
pub struct Arguments {
    /// The data directory of one survivor, which must be stopped. Any survivor will do
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

const NEXT_STEPS: &str = "\
The node begins the recovery when it next starts. Then, in this order:
  1. Start this node as usual, with its cold store.
  2. Start every other survivor, and see in firn status that each is up.
  3. Replace the lost nodes with firn serve --replace and a survivor among the --seeds, or remove them with firn removenode.
  4. If firn accept-loss lists tokens that have no copy left, give them up with firn accept-loss --yes.
";

pub fn run(Arguments { data_dir, yes }: Arguments) -> anyhow::Result<()> {
    let survivor = match Survivor::open(&Io::real(), &data_dir) {
        Err(StartError::Locked(_)) => bail!("the node of {} is running; stop it first", data_dir.display()),
        opened => opened?,
    };
    let metadata = survivor.metadata();
    let voters = Vec::from_iter(survivor.voters.iter().map(|voter| metadata.address_of(*voter)));
    terminal::print(&format!(
        "This is the node at {}, one of {} in the cluster '{}', with the metadata of epoch {}.\n\
         Recover only if half or more of its voters are lost for good: {}.\n\
         The cluster then writes the newest format, and cannot go back to an older release.\n",
        survivor.node.addresses.internode,
        metadata.nodes.len(),
        survivor.cluster_name,
        metadata.epoch,
        voters.join(", ")
    ))?;
    if !yes && !terminal::confirm("Begin a new incarnation of the cluster from this node?")? {
        bail!("nothing was changed; to go on, answer yes or give --yes");
    }
    survivor.ask_for_recovery()?;
    Ok(terminal::print(NEXT_STEPS)?)
}
