//! `DESCRIBE CLUSTER`, which in a user's keyspace also says which nodes hold each range.
//!
//! The replicas are worked out as a driver would, from the tokens and the keyspace's replication.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use firn_model::{Replication, Token};
use firn_protocol::{Columns, Rows};
use firn_types::CqlType;
use firn_types::composite::{pack_elements, pack_map};

use super::spec;
use crate::schema::Keyspace;
use crate::{NodeInfo, Topology};

pub(super) fn columns(with_ownership: bool) -> Arc<Columns> {
    let mut specs = Vec::from(["cluster", "partitioner", "snitch"].map(|name| spec(name, CqlType::Text)));
    if with_ownership {
        specs.push(spec(
            "range_ownership",
            CqlType::map(CqlType::Text, CqlType::list(CqlType::Text)).frozen(),
        ));
    }
    Columns::new(specs)
}

pub(super) fn rows(current: Option<&Keyspace>, topology: &Topology) -> Rows {
    let descriptor = current.and_then(|keyspace| keyspace.descriptor.as_ref());
    let mut rows = Rows::new(columns(descriptor.is_some()));
    rows.columns_vary = true;
    // Each node announces its own datacenter and rack, as it does under this snitch.
    for text in [topology.cluster_name.as_str(), "Murmur3Partitioner", "GossipingPropertyFileSnitch"] {
        rows.push(Some(text.as_bytes()));
    }
    if let Some(descriptor) = descriptor {
        let ring: BTreeMap<Token, &NodeInfo> =
            topology.nodes().flat_map(|node| node.tokens.iter().map(move |&token| (token, node))).collect();
        let ownership = ring.keys().map(|&end| {
            let clockwise = ring.range(end..).chain(ring.range(..end)).map(|(_, &node)| node);
            let replicas = replicas(clockwise, &descriptor.replication);
            let addresses: Vec<_> =
                replicas.iter().map(|node| format!("/{}", node.internode_address)).collect();
            (end.0.to_string(), pack_elements(&addresses))
        });
        rows.push(Some(&pack_map(&CqlType::Text, ownership.collect())));
    }
    rows
}

fn replicas<'a>(
    clockwise: impl Iterator<Item = &'a NodeInfo>,
    replication: &Replication,
) -> Vec<&'a NodeInfo> {
    let mut seen = BTreeSet::new();
    let mut nodes: Vec<_> = clockwise.filter(|node| seen.insert(node.host_id)).collect();
    if let Some(factor) = replication.simple_factor {
        nodes.truncate(factor as usize);
        return nodes;
    }
    let mut chosen = BTreeSet::new();
    for (datacenter, &factor) in &replication.datacenters {
        let members = || nodes.iter().filter(|node| node.datacenter == *datacenter);
        let rack_count = members().map(|node| &node.rack).collect::<BTreeSet<_>>().len();
        // A rack is used twice only as often as there are too few racks.
        let mut repeats = 0..(factor as usize).saturating_sub(rack_count);
        let mut racks = BTreeSet::new();
        let picked = members().filter(|node| racks.insert(&node.rack) || repeats.next().is_some());
        chosen.extend(picked.take(factor as usize).map(|node| node.host_id));
    }
    nodes.retain(|node| chosen.contains(&node.host_id));
    nodes
}
