//! Background tasks that end together.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinSet;

#[derive(Clone)]
pub struct Tasks(Arc<Mutex<Option<JoinSet<()>>>>);

impl Tasks {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Some(JoinSet::new()))))
    }

    /// After [`stop`](Self::stop), drops the task instead.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(set) = &mut *self.0.lock() {
            while set.try_join_next().is_some() {}
            set.spawn(task);
        }
    }

    /// Returns once every task has been dropped.
    pub async fn stop(&self) {
        let set = self.0.lock().take();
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
