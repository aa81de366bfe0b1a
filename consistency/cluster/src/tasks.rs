//! Background tasks that end together.

use std::sync::Arc;

use firn_io::Supervisor;
use parking_lot::Mutex;
use tokio::task::JoinSet;

#[derive(Clone)]
pub struct Tasks {
    running: Arc<Mutex<Option<JoinSet<()>>>>,
    supervisor: Supervisor,
}

impl Tasks {
    pub fn new(supervisor: &Supervisor) -> Self {
        Self { running: Arc::new(Mutex::new(Some(JoinSet::new()))), supervisor: supervisor.clone() }
    }

    /// Runs a connection or a request. A panic fails its requests, and no more.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.start(self.supervisor.clone().expendable("requests between nodes", task));
    }

    /// Runs a task whose panic stops the node.
    pub fn spawn_vital(&self, name: &'static str, task: impl Future<Output = ()> + Send + 'static) {
        self.start(self.supervisor.clone().vital(name, task));
    }

    /// Runs a task, and starts it again after a panic.
    pub fn supervise<F>(&self, name: &'static str, start: impl FnMut() -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.start(self.supervisor.clone().restarting(name, start));
    }

    /// After [`stop`](Self::stop), drops the task instead.
    fn start(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(set) = &mut *self.running.lock() {
            while set.try_join_next().is_some() {}
            set.spawn(task);
        }
    }

    /// Returns once every task has been dropped.
    pub async fn stop(&self) {
        let set = self.running.lock().take();
        if let Some(mut set) = set {
            set.shutdown().await;
        }
    }
}

/// Calls a closure when dropped, which is also when the task that holds it is cancelled.
pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
