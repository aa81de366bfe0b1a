//! A small data directory, in which one file is replaced by the input.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use firn_io::{Io, SimulatedDisk};
use firn_lsm::{Engine, Options, TableSetup};
use firn_model::{Probe, Read, Scope, Slice, TokenRange};

use crate::block_on;
use crate::cql::Example;

async fn open(disk: &SimulatedDisk, example: &Example) -> firn_lsm::Result<(Arc<Engine>, u32)> {
    let (keyspace, options) = (example.descriptor(), Options { block_cache_bytes: 0, ..Options::default() });
    let descriptor = keyspace.tables[0].clone();
    let indexes = firn_query::indexers(&keyspace).remove(&descriptor.key.id).expect("the table has an index");
    let (engine, index) =
        (Engine::open(Io::simulated(0, disk), Path::new("/"), options).await?, indexes[0].id());
    engine.configure(1, vec![TableSetup { descriptor, indexes, ..TableSetup::default() }]);
    Ok((engine, index))
}

fn directory() -> &'static [(PathBuf, Vec<u8>)] {
    static FILES: OnceLock<Vec<(PathBuf, Vec<u8>)>> = OnceLock::new();
    FILES.get_or_init(|| {
        let (disk, mutations, example) = (SimulatedDisk::new(), crate::mutations(), Example::get());
        let written = block_on(async {
            let (engine, _) = open(&disk, example).await?;
            for compacts in [true, false] {
                for mutation in &mutations {
                    engine.write(mutation).await?;
                }
                if compacts {
                    engine.compact(example.descriptor().tables[0].key).await?;
                }
            }
            engine.close().await
        });
        written.expect("the disk is sound");
        let read = |(path, _): (PathBuf, u64)| {
            disk.mount().read(&path).map(|contents| (path, contents)).expect("it is listed")
        };
        disk.files(Path::new("/")).into_iter().map(read).collect()
    })
}

fn is_named(path: &Path, ending: &str) -> bool {
    path.to_string_lossy().ends_with(ending)
}

pub fn files(ending: &str) -> Vec<Vec<u8>> {
    directory()
        .iter()
        .filter(|(path, _)| is_named(path, ending))
        .map(|(_, contents)| contents.clone())
        .collect()
}

pub fn open_with(ending: &str, input: &[u8]) {
    let (disk, example) = (SimulatedDisk::new(), Example::get());
    for (path, contents) in directory() {
        let (mounted, contents) = (disk.mount(), if is_named(path, ending) { input } else { contents });
        mounted
            .create_directory(path.parent().unwrap_or(path))
            .and_then(|()| mounted.replace(path, contents))
            .expect("the disk is sound");
    }
    let (all, page) = example.read_and_page();
    let all = Read::new(all.table, Scope::Tokens(TokenRange::ALL), 0);
    block_on(async {
        let Ok((engine, index)) = open(&disk, example).await else { return };
        let backwards =
            Read { scope: Scope::Partition(page.partitions[0].key.clone()), reversed: true, ..all.clone() };
        for read in
            [&all, &backwards, &Read { probe: Some(Probe { index, terms: Slice::ALL }), ..all.clone() }]
        {
            drop(engine.read(read).await);
        }
        drop(engine.compact(all.table).await);
    });
}
