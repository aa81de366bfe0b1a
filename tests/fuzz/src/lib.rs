//! A fuzz target for each parser. None may panic, hang or run out of memory, whatever its input.
//!
//! Under the fuzzer, Firn's own checksums are all zero, so that it reaches what lies behind them.

mod cql;
mod protocol;
mod storage;

use bytes::Bytes;
use firn_model::{Catalog, KeyspaceDescriptor, Mutation, Page, Read};
use firn_query::Roles;
use firn_query::schema::Keyspace;
use firn_server::snapshot_format::{Manifest, Part, PartName};
use prost::Message;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Valid inputs to start from.
    pub examples: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 12] = [
    Target { name: "frames", run: protocol::frames, examples: protocol::examples },
    Target { name: "cql", run: cql::statement, examples: cql::statements },
    Target { name: "json", run: cql::json, examples: cql::documents },
    Target { name: "paging", run: cql::paging_state, examples: cql::paging_states },
    Target { name: "internode", run: internode, examples: messages },
    Target {
        name: "commitlog",
        run: |input| storage::open_with(".log", input),
        examples: || storage::files(".log"),
    },
    Target {
        name: "manifest",
        run: |input| storage::open_with("manifest", input),
        examples: || storage::files("manifest"),
    },
    Target {
        name: "sstable",
        run: |input| storage::open_with(".sstable", input),
        examples: || storage::files(".sstable"),
    },
    Target {
        name: "index",
        run: |input| storage::open_with(".index", input),
        examples: || storage::files(".index"),
    },
    Target { name: "metadata", run: metadata, examples: metadata_examples },
    Target {
        name: "hints",
        run: firn_coordinator::fuzzing::read_files,
        examples: || firn_coordinator::fuzzing::files(mutations()),
    },
    Target { name: "snapshot", run: snapshot, examples: snapshot_files },
];

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .expect("it needs no thread")
        .block_on(future)
}

fn mutations() -> Vec<Bytes> {
    cql::Example::get().mutations().iter().map(Mutation::encode).collect()
}

fn internode(input: &[u8]) {
    block_on(firn_cluster::fuzzing::read_frames(input));
    let input = Bytes::copy_from_slice(input);
    drop(Read::decode(&input));
    if let Ok(Mutation { mut partition, .. }) = Mutation::decode(&input) {
        partition.merge(partition.clone());
    }
    drop(Page::decode(&input));
}

fn messages() -> Vec<Vec<u8>> {
    let mut messages = mutations();
    let (read, page) = cql::Example::get().read_and_page();
    messages.extend([read.encode(), page.encode()]);
    let framed = firn_cluster::fuzzing::frame(&messages[0]);
    messages.into_iter().map(Vec::from).chain([framed]).collect()
}

/// The checkpoint, the Raft log, and the parts of both that other layers read.
fn metadata(input: &[u8]) {
    firn_cluster::fuzzing::read_metadata(input);
    drop((Catalog::decode(input), Roles::decode(input)));
    drop(KeyspaceDescriptor::decode(input).map(|descriptor| Keyspace::from_descriptor(descriptor.into())));
}

fn metadata_examples() -> Vec<Vec<u8>> {
    let keyspace = cql::Example::get().descriptor();
    let own = [keyspace.encode_to_vec(), Roles::default().encode().into()];
    firn_cluster::fuzzing::metadata(keyspace).into_iter().chain(own).collect()
}

fn snapshot(input: &[u8]) {
    let input = Bytes::copy_from_slice(input);
    drop(Manifest::from_file(&input).map(|manifest| manifest.summary(String::new())));
    Part::from_file(&input)
        .iter()
        .flat_map(|part| &part.mutations)
        .for_each(|mutation| drop(Mutation::decode(mutation)));
}

fn snapshot_files() -> Vec<Vec<u8>> {
    let manifest = Manifest {
        keyspaces: vec![cql::Example::get().descriptor()],
        tables: vec![Default::default()],
        ..Manifest::default()
    };
    vec![manifest.to_file(), Part { name: PartName::default(), mutations: mutations() }.to_file()]
}

#[cfg(test)]
mod tests {
    use firn_io::{Random, SeededRandom};

    #[test]
    fn every_target_takes_its_examples_cut_short_and_with_bytes_changed() {
        let random = SeededRandom::new(1);
        for target in super::TARGETS {
            let examples = (target.examples)();
            assert!(examples.iter().any(|example| example.len() > 8), "{} has no example", target.name);
            for example in examples.iter().cycle().take(examples.len().max(40)).filter(|it| !it.is_empty()) {
                let (mut changed, place) = (example.clone(), random.below(example.len() as u64) as usize);
                changed[place] = random.next_u64() as u8;
                [example, &example[..place], &changed].into_iter().for_each(target.run);
            }
        }
    }
}
