//! A `firn serve` child process.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, bail};
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::{Instant, sleep};

use super::Endpoints;
use crate::AdminClient;

const POLL_PERIOD: Duration = Duration::from_millis(25);
const START_TIMEOUT: Duration = Duration::from_secs(300);
const STOP_TIMEOUT: Duration = Duration::from_secs(60);

/// The process is killed when this is dropped, and stops by itself if its parent dies first.
pub struct LocalNode {
    pub endpoints: Endpoints,
    /// The data directory. The node's log is the file of the same name with `.log`.
    pub directory: PathBuf,
    /// Given to `serve` at the next start.
    pub arguments: Vec<String>,
    /// The `firn` binary of the next start.
    pub program: PathBuf,
    pub(super) inherits_settings: bool,
    pub(super) child: Option<Child>,
}

impl LocalNode {
    /// Starts the process, and does not wait for it.
    pub fn spawn(&mut self) -> anyhow::Result<()> {
        let Endpoints { internode, cql, admin } = self.endpoints;
        let path = self.log_path();
        let log = File::options().create(true).append(true).open(&path);
        let log = log.with_context(|| format!("cannot write {}", path.display()))?;
        let mut command = Command::new(&self.program);
        command.args(["serve", "--supervised"]).args(&self.arguments);
        command.arg("--data-dir").arg(&self.directory).arg("--listen").arg(internode.ip().to_string());
        for (key, address) in
            [("storage_port", internode), ("native_transport_port", cql), ("admin_port", admin)]
        {
            command.arg(format!("--set={key}={}", address.port()));
        }
        for (name, _) in std::env::vars_os().filter(|_| !self.inherits_settings) {
            if name.as_encoded_bytes().starts_with(b"FIRN_") && name != "FIRN_LOG" {
                command.env_remove(name);
            }
        }
        // In a group of its own, it does not get the terminal's Ctrl-C; its parent decides when it stops.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log);
        self.child = Some(command.spawn().with_context(|| format!("cannot run {}", self.program.display()))?);
        Ok(())
    }

    /// Starts the process, and waits until it serves CQL.
    pub async fn start(&mut self) -> anyhow::Result<()> {
        self.spawn()?;
        until_ready(vec![self]).await
    }

    pub fn admin(&self) -> AdminClient {
        AdminClient::new(self.endpoints.admin)
    }

    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    pub fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        let child = self.child.as_ref().context("the node is not running")?;
        Ok(kill_process(Pid::from_child(child), signal)?)
    }

    /// `kill -9`. The process is gone on return.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Sends SIGTERM, and waits for the end.
    pub async fn stop(&mut self) -> anyhow::Result<ExitStatus> {
        self.signal(Signal::TERM)?;
        let deadline = Instant::now() + STOP_TIMEOUT;
        while Instant::now() < deadline {
            if let Some(status) = self.poll_exit() {
                return Ok(status);
            }
            sleep(POLL_PERIOD).await;
        }
        self.kill();
        bail!("the node at {} did not stop in time, and was killed", self.endpoints.internode)
    }

    /// How the process ended, the first time that this is asked after it has.
    pub fn poll_exit(&mut self) -> Option<ExitStatus> {
        let status = self.child.as_mut()?.try_wait().ok()??;
        self.child = None;
        Some(status)
    }

    pub fn log_path(&self) -> PathBuf {
        self.directory.with_added_extension("log")
    }

    /// The size of the files under `data/`.
    pub fn data_bytes(&self) -> u64 {
        directory_bytes(&self.directory.join("data"))
    }
}

impl Drop for LocalNode {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Fails as soon as any of the nodes ends, since the others may be waiting for it.
pub async fn until_ready(mut nodes: Vec<&mut LocalNode>) -> anyhow::Result<()> {
    let deadline = Instant::now() + START_TIMEOUT;
    while let Some(admin) = nodes.last().map(|node| node.admin()) {
        let ready = tokio::task::spawn_blocking(move || admin.is_ready()).await?;
        for node in &mut nodes {
            if node.poll_exit().is_some() || Instant::now() >= deadline {
                let log = fs::read_to_string(node.log_path()).unwrap_or_default();
                let last_words =
                    log.lines().last().unwrap_or("it logged nothing").trim_start_matches("error: ");
                bail!("the node at {} did not start: {last_words}", node.endpoints.internode);
            }
        }
        if ready {
            nodes.pop();
        } else {
            sleep(POLL_PERIOD).await;
        }
    }
    Ok(())
}

/// Files that vanish meanwhile count as empty.
pub fn directory_bytes(directory: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => directory_bytes(&entry.path()),
        metadata => metadata.map_or(0, |metadata| metadata.len()),
    };
    fs::read_dir(directory).into_iter().flatten().flatten().map(size).sum()
}
