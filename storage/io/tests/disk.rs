//! The simulated disk behaves as the real one does, and loses only what was not synced.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::Path;

use firn_io::{Disk, RealDisk, SeededRandom, SimulatedDisk};

fn check_contract(disk: &dyn Disk, root: &Path) {
    let directory = root.join("a/b");
    assert_eq!(disk.list(&directory).unwrap(), Vec::<String>::new());
    assert_eq!(disk.create(&directory.join("x")).err().unwrap().kind(), ErrorKind::NotFound);
    disk.create_directory(&directory).unwrap();

    let file = disk.create(&directory.join("x")).unwrap();
    file.write_at(2, b"abc").unwrap();
    assert_eq!(file.read_at(3, &mut [0; 3]).unwrap_err().kind(), ErrorKind::UnexpectedEof);
    assert!(!file.read_cached_at(3, &mut [0; 3]));
    disk.rename(&directory.join("x"), &directory.join("z")).unwrap();
    disk.replace(&directory.join("y"), b"new").unwrap();
    assert_eq!(disk.list(&directory).unwrap(), ["y", "z"]);
    assert_eq!(disk.read(&directory.join("z")).unwrap(), b"\0\0abc");

    disk.remove(&directory.join("z")).unwrap();
    assert_eq!(file.size().unwrap(), 5, "an open file outlives its name");
    disk.remove_directory(&directory).unwrap();
    assert_eq!(disk.list(&root.join("a")).unwrap(), Vec::<String>::new());

    let lock = disk.lock(&root.join("lock")).unwrap();
    assert_eq!(disk.lock(&root.join("lock")).err().unwrap().kind(), ErrorKind::WouldBlock);
    drop(lock);
    disk.lock(&root.join("lock")).unwrap();
}

#[test]
fn both_disks_keep_one_contract() {
    check_contract(&RealDisk, tempfile::tempdir().unwrap().path());
    check_contract(&*SimulatedDisk::new().mount(), Path::new("/root"));
}

#[test]
fn a_power_cut_leaves_a_replaced_file_old_or_new() {
    let mut seen = BTreeSet::new();
    for seed in 0..200 {
        let (device, path) = (SimulatedDisk::new(), Path::new("/d/file"));
        let disk = device.mount();
        disk.create_directory(Path::new("/d")).unwrap();
        disk.replace(path, b"old").unwrap();
        device.fail_after(seed % 6);
        let replaced = disk.replace(path, b"newer").is_ok();
        device.cut_power(&SeededRandom::new(seed));
        assert!(disk.read(path).is_err(), "a dead process reads nothing");
        seen.insert((replaced, String::from_utf8(device.mount().read(path).unwrap()).unwrap()));
    }
    assert_eq!(seen, [(false, "newer".into()), (false, "old".into()), (true, "newer".into())].into());
}

#[test]
fn unsynced_writes_survive_a_kill_but_not_every_power_cut() {
    let mut after_power_cuts = BTreeSet::new();
    for seed in 0..100 {
        let (device, path) = (SimulatedDisk::new(), Path::new("/d/file"));
        let disk = device.mount();
        disk.create_directory(Path::new("/d")).unwrap();
        disk.create(path).unwrap().write_at(0, b"ab").unwrap();
        device.kill_process();
        assert_eq!(device.mount().read(path).unwrap(), b"ab");
        device.cut_power(&SeededRandom::new(seed));
        after_power_cuts.insert(device.mount().read(path).ok());
    }
    assert_eq!(after_power_cuts, [None, Some(vec![]), Some(b"a".into()), Some(b"ab".into())].into());
}
