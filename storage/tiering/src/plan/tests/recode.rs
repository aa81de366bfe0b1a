//! Changes of code and rebuilds give the right bytes, and read no more than Elastic Reed-Solomon promises.

use std::collections::{BTreeMap, BTreeSet};

use firn_erasure::{combine, weight};
use firn_model::catalog::{Chunk, Member, ObjectId, Parity, Stripe};
use firn_model::{NodeId, TieringOptions};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::offer;
use crate::plan::recompute::{Rebuilder, parts_at};
use crate::plan::{Layout, encodings, pack};

/// Stripes with their chunks' bytes, on nodes of one rack.
struct Cluster {
    nodes: u64,
    stripes: Vec<Stripe>,
    bytes: BTreeMap<ObjectId, Vec<u8>>,
}

impl Cluster {
    /// Seals `count` chunks, which go round the nodes.
    fn sealed(nodes: u64, count: u64, code: (u32, u32)) -> Self {
        let mut random = StdRng::seed_from_u64(count);
        let offers: Vec<_> = (0..count).map(|id| offer(id, id % nodes, 4)).collect();
        let bytes = offers.iter().map(|it| (it.chunk.id, random.random::<[u8; 4]>().into())).collect();
        let mut cluster = Self { nodes, stripes: Vec::new(), bytes };
        cluster.pack(offers, code);
        cluster
    }

    /// Runs one round, checks every parity, and gives the count of chunks read for a change of code.
    fn pack(&mut self, offers: Vec<Member>, (k, m): (u32, u32)) -> u64 {
        let options =
            TieringOptions { data_chunks: Some(k), parity_chunks: Some(m), ..TieringOptions::default() };
        let layout =
            Layout::new((0..self.nodes).map(|id| (NodeId(id), String::new())).collect(), 3, &options);
        let packing = pack(&layout, offers, self.stripes.iter(), |_| false);
        let origins: Vec<_> =
            self.stripes.extract_if(.., |stripe| packing.dissolved.contains(&stripe.id)).collect();
        let (encodings, read) = encodings(&layout, packing.stripes, &Vec::from_iter(&origins), 0).unwrap();
        for mut encoding in encodings {
            for parity in encoding.parities {
                let id = ObjectId { operation: 2, sequence: self.bytes.len() as u64 };
                self.bytes.insert(id, self.sum(&encoding.inputs, parity.weights));
                let chunk = Chunk { id, length: 4, home: parity.home, ..Chunk::default() };
                encoding.kept.push(Parity { chunk, row: parity.row, log: None });
            }
            let id = ObjectId { operation: 3, ..encoding.members[0].chunk.id };
            let stripe = Stripe {
                id,
                data_chunks: k,
                members: encoding.members,
                parities: encoding.kept,
                ..Stripe::default()
            };
            assert!(stripe.members.len() <= k as usize && stripe.parities.len() == m as usize);
            assert_eq!(layout.misfit(stripe.homes()), None);
            assert_eq!(
                BTreeSet::from_iter(stripe.members.iter().map(|it| it.column)).len(),
                stripe.members.len()
            );
            let members = Vec::from_iter(stripe.members.iter().map(|member| member.chunk.clone()));
            for parity in &stripe.parities {
                let weights = stripe.members.iter().map(|member| weight(parity.row, member.column).unwrap());
                assert_eq!(self.bytes[&parity.chunk.id], self.sum(&members, weights.collect()));
            }
            self.stripes.push(stripe);
        }
        read
    }

    fn sum(&self, inputs: &[Chunk], weights: Vec<u8>) -> Vec<u8> {
        combine(&[weights], &Vec::from_iter(inputs.iter().map(|chunk| &self.bytes[&chunk.id][..]))).remove(0)
    }

    fn homes(&self) -> BTreeMap<ObjectId, NodeId> {
        self.stripes
            .iter()
            .flat_map(|stripe| &stripe.members)
            .map(|it| (it.chunk.id, it.chunk.home))
            .collect()
    }
}

/// The least common multiple of the widths, and the most chunks that widening and narrowing read for that many.
fn bounds(k: u64, wide: u64, m: u64) -> (u64, u64, u64) {
    let l = (1..).map(|times| times * wide).find(|l| l % k == 0).unwrap();
    (l, m * l / k + (l / k - wide / k * l / wide) * (k - wide % k), m * l / wide + l - l / wide * k)
}

#[test]
fn every_change_of_width_meets_the_papers_bounds_where_the_nodes_allow() {
    let table = [(4, 5, 2), (6, 7, 2), (9, 10, 2), (12, 14, 3)].map(|(k, wide, m)| bounds(k, wide, m));
    assert_eq!(table, [(20, 13, 12), (42, 19, 18), (90, 28, 27), (84, 31, 30)]);
    for (k, wide, m) in
        (2..14).flat_map(|k| (k + 1..=14).flat_map(move |wide| (1..=4).map(move |m| (k, wide, m))))
    {
        let (l, widening, narrowing) = bounds(k.into(), wide.into(), m.into());
        let mut cluster = Cluster::sealed(l + 4, l, (k, m));
        let homes = cluster.homes();
        for (width, bound) in [(wide, widening), (k, narrowing)] {
            let read = cluster.pack(Vec::new(), (width, m));
            assert!(
                read <= bound,
                "{k} and {wide} with {m}, to {width}: {read} read, and the bound is {bound}"
            );
            assert_eq!(
                (cluster.stripes.len() as u64, cluster.homes()),
                (l / u64::from(width), homes.clone())
            );
        }
    }
}

#[test]
fn a_cluster_with_no_node_to_spare_comes_close_to_the_bounds() {
    for (k, wide, m) in [(4, 6, 2), (4, 5, 2), (2, 4, 1), (3, 7, 2), (6, 7, 3)] {
        let (l, widening, narrowing) = bounds(k.into(), wide.into(), m.into());
        let (nodes, times) = (u64::from(wide + m), 168 / l);
        let mut cluster = Cluster::sealed(nodes, times * l, (k, m));
        for (width, bound) in [(wide, widening), (k, narrowing)] {
            let (read, full) = (cluster.pack(Vec::new(), (width, m)), times * l / u64::from(width));
            assert!(
                read * 10 <= bound * times * 11,
                "{k} and {wide} with {m}, to {width}: {read} of {}",
                bound * times
            );
            assert!(
                cluster.stripes.len() as u64 <= full + full / 10 + 1,
                "{} stripes for {full}",
                cluster.stripes.len()
            );
        }
    }
}

#[test]
fn more_parities_add_rows_and_fewer_drop_them() {
    let mut cluster = Cluster::sealed(8, 16, (4, 2));
    let first_parities =
        |cluster: &Cluster| BTreeSet::from_iter(cluster.stripes.iter().map(|it| it.parities[0].chunk.id));
    let before = first_parities(&cluster);
    assert_eq!([(4, 3), (4, 1)].map(|code| cluster.pack(Vec::new(), code)), [16, 0]);
    assert_eq!(first_parities(&cluster), before);
}

#[test]
fn any_two_chunks_are_rebuilt_from_the_rest_and_all_of_those_share_the_reads() {
    let cluster = Cluster::sealed(6, 4, (4, 2));
    let (stripe, mut used) = (&cluster.stripes[0], BTreeSet::new());
    for (first, second) in (0..6).flat_map(|first| (0..6).map(move |second| (first, second))) {
        let damaged = [first, second].map(|position| parts_at(stripe, position)[0].id).into();
        let mut rebuilder = Rebuilder::new(&damaged, &|_| true);
        for _ in 0..2 {
            let formula = rebuilder.formula(stripe, first).unwrap();
            assert!(formula.inputs.iter().all(|input| !damaged.contains(&input.id)));
            used.extend(formula.inputs.iter().map(|input| input.id).filter(|_| (first, second) == (0, 0)));
            assert_eq!(
                cluster.sum(&formula.inputs, formula.weights),
                cluster.bytes[&parts_at(stripe, first)[0].id]
            );
        }
    }
    assert_eq!(used.len(), 5);
}
