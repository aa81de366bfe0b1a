//! What a long-running command needs from its process: a runtime, file descriptors and signals.

use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;

use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

/// What macOS allows at most, although it reports no limit.
const FALLBACK_OPEN_FILES: u64 = 10_240;

pub fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    block_on_threads(None, command)
}

/// Without a number, there is a thread for each core.
pub fn block_on_threads(
    threads: Option<usize>,
    command: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    raise_open_file_limit();
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if let Some(threads) = threads {
        builder.worker_threads(threads);
    }
    let runtime = builder.enable_all().build().context("cannot start threads")?;
    let outcome = runtime.block_on(command);
    // What must last is durable by now, and a compaction need not be waited for.
    runtime.shutdown_background();
    outcome
}

fn raise_open_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    if setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).is_err() {
        let current = current.map(|current| current.max(FALLBACK_OPEN_FILES));
        let _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
    }
}

/// Turns this process into a new run of the same command. It keeps its id, so whatever started it sees no end.
/// Returns only if that fails.
pub fn start_again() -> anyhow::Error {
    let run = |program| std::process::Command::new(program).args(std::env::args_os().skip(1)).exec();
    anyhow::Error::new(std::env::current_exe().map_or_else(|error| error, run))
        .context("cannot start the node again")
}

/// Tells systemd, if that started the process.
pub fn announce_ready() {
    if let Some(path) = std::env::var_os("NOTIFY_SOCKET")
        && let Err(error) = UnixDatagram::unbound().and_then(|socket| socket.send_to(b"READY=1", path))
    {
        tracing::warn!("cannot tell systemd that the node is ready: {error}");
    }
}

/// Completes at the next Ctrl-C or SIGTERM. From this call on, neither ends the process by itself.
pub fn stop_signal() -> anyhow::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
