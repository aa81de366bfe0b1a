//! The clients of a workload, at work on the clients' machine.

use std::rc::Rc;

use super::client::Connections;
use super::machine::Pending;
use super::world::World;
use crate::workload::{CLIENTS, Client, Workload};

/// Starts the client with this number.
type Start = Box<dyn Fn(&World, i64) -> Pending<()>>;

pub struct Clients {
    workload: Rc<Workload>,
    start: Start,
    workers: Vec<Pending<()>>,
}

impl Clients {
    /// Returns once each kind of write has been acknowledged.
    pub fn start<C: Client + 'static>(
        world: &mut World,
        workload: Rc<Workload>,
        connect: impl Fn() -> C + 'static,
    ) -> Self {
        let shared = workload.clone();
        let start = move |world: &World, number| {
            let (workload, random, client) = (shared.clone(), world.random.clone(), connect());
            world.spawn(async move { workload.work(number, client, &*random).await })
        };
        let mut clients = Self { workload, start: Box::new(start), workers: Vec::new() };
        clients.resume(world);
        world.run_until("the clients have done some of everything", |_| {
            clients.workload.has_done_everything()
        });
        clients
    }

    /// Returns once no client waits for an answer any more.
    pub fn rest(&mut self, world: &mut World) {
        self.workload.stop.set(true);
        self.workers.drain(..).for_each(|worker| world.finish(worker));
    }

    pub fn resume(&mut self, world: &World) {
        assert!(self.workers.is_empty(), "the clients are at work already");
        self.workload.stop.set(false);
        self.workers = (0..CLIENTS).map(|number| (self.start)(world, number)).collect();
    }

    /// Stops them, and runs the workload's last checks.
    pub fn finish(mut self, world: &mut World) {
        self.rest(world);
        world.block_on(async move { self.workload.check(&mut Connections::default()).await });
    }
}
