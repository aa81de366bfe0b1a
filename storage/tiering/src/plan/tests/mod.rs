//! Stripes are safe on any cluster, and tight when their chunks are alike.

mod recode;

use std::collections::BTreeSet;

use firn_model::catalog::{Chunk, Member, ObjectId, Parity, Stripe};
use firn_model::{NodeId, TieringOptions};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{Layout, pack};

fn layout(racks: &[u64], replicas: usize) -> Layout {
    let nodes = racks.iter().zip(0..).map(|(rack, id)| (NodeId(id), rack.to_string())).collect();
    Layout::new(nodes, replicas, &TieringOptions::default())
}

fn offer(sequence: u64, home: u64, length: u64) -> Member {
    let id = ObjectId { operation: 1, sequence };
    Member {
        chunk: Chunk { id, length, home: NodeId(home), ..Chunk::default() },
        segment: id,
        column: home as u32,
        ..Member::default()
    }
}

#[test]
fn the_default_code_follows_the_cluster() {
    let code = |racks: &[u64], replicas| (layout(racks, replicas).k, layout(racks, replicas).m);
    assert_eq!(code(&[0], 1), (1, 0));
    assert_eq!(code(&[0; 3], 3), (1, 2));
    assert_eq!(code(&[0; 5], 3), (3, 2));
    assert_eq!(code(&[0; 9], 3), (4, 2));
    assert_eq!(code(&[0, 0, 1, 1, 2, 2], 3), (4, 2));
    assert_eq!(code(&[0, 0, 0, 1, 1, 1], 3), (2, 2), "a rack holds at most m chunks");
}

#[test]
fn the_leader_parity_node_follows_elects_equation() {
    let homes = |sequence| layout(&[0; 6], 3).parity_homes(&[NodeId(3)], 2, &[], sequence);
    assert_eq!([0, 2, 3, 4].map(homes), [[4, 5], [0, 1], [1, 2], [4, 5]].map(|pair| pair.map(NodeId)));
}

#[test]
fn every_offer_gets_a_stripe_that_survives_m_nodes_or_a_rack() {
    for seed in 0..300 {
        let mut random = StdRng::seed_from_u64(seed);
        let (nodes, rack_count) = (random.random_range(1..14), random.random_range(1..9));
        let racks: Vec<u64> = (0..nodes).map(|_| random.random_range(0..rack_count)).collect();
        let layout = layout(&racks, random.random_range(1..=nodes.min(4)) as usize);
        let offers: Vec<_> =
            (0..40).map(|id| offer(id, random.random_range(0..nodes), random.random_range(1..99))).collect();
        let stripes = pack(&layout, offers, [].into_iter(), |_| false).stripes;

        let packed: Vec<_> = stripes.iter().flatten().map(|member| member.chunk.id).collect();
        assert_eq!((packed.len(), BTreeSet::from_iter(packed).len()), (40, 40));
        let distinct_racks = BTreeSet::from_iter(&racks).len();
        for members in stripes {
            let mut homes: Vec<_> = members.iter().map(|member| member.chunk.home).collect();
            homes.extend(layout.parity_homes(&homes, layout.m, &[], seed));
            assert!(members.len() <= layout.k);
            assert_eq!(BTreeSet::from_iter(&homes).len(), members.len() + layout.m, "seed {seed}");
            let in_rack = |rack: &u64| homes.iter().filter(|home| racks[home.0 as usize] == *rack).count();
            let limit = if distinct_racks >= 4 + layout.m { 1 } else { layout.m };
            assert!(
                distinct_racks == 1 || layout.m == 0 || racks.iter().all(|rack| in_rack(rack) <= limit),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn even_offers_fill_every_stripe_even_when_one_nodes_are_smaller() {
    let offers = (0..96).map(|id| offer(id, id % 6, if id % 6 == 0 { 950 } else { 1000 + id % 7 })).collect();
    assert_eq!(pack(&layout(&[0; 6], 3), offers, [].into_iter(), |_| false).stripes.len(), 24);
}

#[test]
fn thin_stripes_are_merged_and_full_ones_left_alone() {
    let stripe = |members: Vec<Member>| Stripe {
        id: members[0].segment,
        data_chunks: 4,
        members,
        parities: vec![Parity::default(); 2],
        ..Stripe::default()
    };
    let full = stripe((0..4).map(|id| offer(id, id, 100)).collect());
    let thin = [stripe(vec![offer(10, 0, 100)]), stripe(vec![offer(11, 1, 100), offer(12, 2, 100)])];
    let layout = layout(&[0; 6], 3);
    assert!(pack(&layout, Vec::new(), [&full, &thin[0]].into_iter(), |_| false).dissolved.is_empty());

    let packing = pack(&layout, Vec::new(), [&full, &thin[0], &thin[1]].into_iter(), |_| false);
    assert_eq!((packing.dissolved, packing.stripes.len()), (vec![thin[0].id, thin[1].id], 1));

    let losing =
        |count| pack(&layout, vec![offer(20, 0, 100)], [&full].into_iter(), |it| it.segment.sequence < count);
    let update = losing(2).updates.remove(0);
    let changes = update
        .changes
        .iter()
        .map(|(old, new)| (old.segment.sequence, new.as_ref().map(|it| it.segment.sequence)));
    assert_eq!(Vec::from_iter(changes), [(0, Some(20)), (1, None)], "two deltas move less than a new stripe");
    assert_eq!((losing(3).dissolved, losing(3).stripes.concat().len()), (vec![full.id], 2));
}
