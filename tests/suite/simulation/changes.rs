//! Changes of a cluster's shape, and the waits for them to end.

use firn_cluster::{Command, Depart, NodeState};
use firn_model::catalog::Stripe;
use scylla::statement::Consistency::One;

use super::machine::Role;
use super::world::{World, address};

/// It is only begun, so that a fault can hit it.
#[derive(Clone, Debug)]
pub enum Change {
    Join,
    Decommission,
    /// Of a node that is killed for it.
    Remove,
    /// Of a node that is wiped for it.
    Replace,
    Alter(String),
}

impl Change {
    /// `near` are the members that it may take away.
    pub fn begin(&self, world: &mut World, near: &[usize]) {
        match self {
            Self::Join => {
                let spare = (0..world.nodes()).find(|node| !world.members().contains(node)).unwrap();
                world.set_role(spare, Role::Member);
                world.start(spare);
            }
            Self::Decommission => {
                let victim = world.pick(&of_fullest_racks(world, near));
                world.set_role(victim, Role::Going);
                depart(world, victim, false);
            }
            Self::Remove => {
                let victim = world.pick(&of_fullest_racks(world, near));
                world.kill(victim);
                world.set_role(victim, Role::Spare);
                depart(world, victim, true);
            }
            Self::Replace => {
                let victim = world.pick(near);
                world.wipe(victim);
                world.start(victim);
            }
            Self::Alter(cql) => _ = world.query(world.pick(near), One, cql),
        }
    }

    pub fn loses_a_disk(&self) -> bool {
        matches!(self, Self::Remove | Self::Replace)
    }
}

/// Any other node may be needed to keep a stripe within the rack rule, and `firn decommission` would refuse it.
fn of_fullest_racks(world: &World, nodes: &[usize]) -> Vec<usize> {
    let rack = |node: &usize| world.machines[*node].settings.borrow().rack.clone();
    let size = |node: &usize| nodes.iter().filter(|other| rack(other) == rack(node)).count();
    let largest = nodes.iter().map(size).max();
    nodes.iter().copied().filter(|node| Some(size(node)) == largest).collect()
}
/// Returns once the metadata says that the node goes.
pub fn depart(world: &mut World, node: usize, is_lost: bool) {
    let asked = world.members().into_iter().find(|other| *other != node).unwrap();
    world.inside(asked, async move |operations| {
        loop {
            let metadata = operations.cluster.metadata();
            let going = metadata.nodes.values().find(|it| it.addresses.internode.ip() == address(node));
            let Some(going) = going.filter(|going| !going.is_departing()) else { return };
            let depart = Depart { node: going.id, is_lost, placement_version: metadata.placement_version };
            let _ = operations.cluster.propose(Command::Depart(depart)).await;
        }
    });
}

/// Waits until every member serves, and knows that nothing moves any more.
pub fn until_at_rest(world: &mut World) {
    world.start_all();
    let is_member = |world: &World, node: usize| world.machines[node].role.get() == Role::Member;
    world.run_until("the cluster is at rest", |world| {
        let members = Vec::from_iter((0..world.nodes()).filter(|node| is_member(world, *node)));
        members.iter().filter_map(|node| world.cluster(*node)).map(|cluster| cluster.metadata()).all(
            |metadata| {
                let is_settled = |node: &firn_cluster::Node| {
                    node.state == NodeState::Normal && !node.is_rebuilding && node.awaits.is_empty()
                };
                metadata.moving.is_none()
                    && metadata.nodes.len() == members.len()
                    && metadata.nodes.values().all(is_settled)
            },
        )
    });
    for node in world.members().into_iter().filter(|node| !is_member(world, *node)).collect::<Vec<_>>() {
        world.kill(node);
        world.set_role(node, Role::Spare);
    }
}

/// Waits until the cluster is at rest, all nodes reach each other, and no chunk is left on a wiped disk.
/// Only then can it bear another loss.
pub fn until_whole(world: &mut World) {
    until_at_rest(world);
    let members = world.members();
    world.run_until("all nodes reach each other, and have a leader", |world| {
        let sees_all = |node: &usize| {
            world.cluster(*node).is_some_and(|it| it.watch_liveness().borrow().len() == members.len())
        };
        members.iter().all(sees_all) && world.leader().is_some()
    });
    world.run_until("the chunks of replaced hosts are rebuilt", |world| {
        let metadata = world.metadata().unwrap();
        let mut chunks = metadata.catalog.stripes().flat_map(Stripe::chunks);
        chunks.all(|chunk| chunk.offloaded || chunk.id.operation >= metadata.nodes[&chunk.home].replaced_at)
    });
}

/// Waits until each stripe has as many parities as its datacenter has further replicas, and keeps the rack rule.
pub fn until_stripes_have_parities(world: &mut World) {
    world.run_until("every stripe has its parities, within the rack rule", |world| {
        let metadata = world.metadata().unwrap();
        let rack = |node| (&metadata.nodes[&node].datacenter, &metadata.nodes[&node].rack);
        metadata.catalog.stripes().all(|stripe| {
            let needed = if stripe.datacenter == "far" { 1 } else { 2 };
            let mut local = metadata.nodes.values().filter(|node| node.datacenter == stripe.datacenter);
            let has_one_rack = local.all(|node| rack(node.id) == rack(stripe.homes().next().unwrap()));
            let sharing = |home| stripe.homes().filter(|other| rack(*other) == rack(home)).count();
            let is_spread = stripe.homes().all(|home| sharing(home) <= stripe.parities.len());
            stripe.parities.len() >= needed && (has_one_rack || is_spread)
        })
    });
}
