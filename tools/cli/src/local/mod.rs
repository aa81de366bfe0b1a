//! A cluster of real `firn serve` processes on this machine, for `firn cluster`, `firn demo` and the tests.

mod endpoints;
mod node;
mod session;

use std::path::{Path, PathBuf};

use anyhow::Context;

pub use self::endpoints::Endpoints;
pub use self::node::LocalNode;

pub struct LocalCluster {
    pub nodes: Vec<LocalNode>,
    /// The folder that is the cold store, unless the nodes' arguments name another.
    pub cold_directory: PathBuf,
}

impl LocalCluster {
    /// Lays out `node1`, `node2`, ... and `cold` under `directory`, and starts nothing. `program` is a `firn`
    /// binary. The nodes see none of this process's `FIRN_*` settings.
    pub fn new(program: &Path, directory: &Path, endpoints: &[Endpoints]) -> anyhow::Result<Self> {
        let cold_directory = std::path::absolute(directory.join("cold"))?;
        std::fs::create_dir_all(&cold_directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        let seeds: Vec<_> = endpoints.iter().take(3).map(|node| node.internode.to_string()).collect();
        let arguments = vec![
            format!("--set=seeds={}", seeds.join(",")),
            format!("--set=cold_store=file://{}", cold_directory.display()),
        ];
        let node = |(number, endpoints): (usize, &Endpoints)| LocalNode {
            endpoints: *endpoints,
            directory: directory.join(format!("node{number}")),
            arguments: arguments.clone(),
            program: program.into(),
            inherits_settings: false,
            child: None,
        };
        Ok(Self { nodes: (1..).zip(endpoints).map(node).collect(), cold_directory })
    }

    /// Gives every node a setting from its next start on.
    pub fn set(&mut self, key: &str, value: &str) {
        self.nodes.iter_mut().for_each(|node| node.arguments.push(format!("--set={key}={value}")));
    }

    /// Lets the nodes read this process's `FIRN_*` variables.
    pub(crate) fn inherit_settings(&mut self) {
        self.nodes.iter_mut().for_each(|node| node.inherits_settings = true);
    }

    /// Starts all nodes that are not running, at once, and waits until they serve CQL.
    pub async fn start(&mut self) -> anyhow::Result<()> {
        let mut stopped: Vec<_> = self.nodes.iter_mut().filter(|node| node.pid().is_none()).collect();
        stopped.iter_mut().try_for_each(|node| node.spawn())?;
        node::until_ready(stopped).await
    }

    pub fn running(&self) -> impl Iterator<Item = &LocalNode> {
        self.nodes.iter().filter(|node| node.pid().is_some())
    }

    /// Runs `flush`, `compact` or `settle` on some nodes at once. See [`AdminClient::run`](crate::AdminClient::run).
    pub async fn run_on<'a>(
        nodes: impl IntoIterator<Item = &'a LocalNode>,
        operation: &'static str,
    ) -> anyhow::Result<()> {
        let mut calls = tokio::task::JoinSet::new();
        for admin in nodes.into_iter().map(LocalNode::admin) {
            calls.spawn_blocking(move || admin.run(operation, &[]));
        }
        calls.join_all().await.into_iter().collect()
    }

    /// The size of all nodes' `data/` folders.
    pub fn data_bytes(&self) -> u64 {
        self.nodes.iter().map(LocalNode::data_bytes).sum()
    }

    /// The size of the chunks in the cold store, without its owner records and copies of the metadata.
    pub fn cold_bytes(&self) -> u64 {
        let folders =
            std::fs::read_dir(&self.cold_directory).into_iter().flatten().flatten().map(|it| it.path());
        let holds_chunks = |folder: &PathBuf| folder.extension().is_none_or(|kind| kind == "chunks");
        folders.filter(holds_chunks).map(|folder| node::directory_bytes(&folder)).sum()
    }
}
