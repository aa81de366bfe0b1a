//! Damage to the files of real nodes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Flips bits, truncates or deletes, in turn. A file that is gone already is passed over.
pub fn damage(paths: impl IntoIterator<Item = PathBuf>) {
    for (turn, path) in paths.into_iter().enumerate() {
        let Ok(file) = File::options().write(true).open(&path) else { continue };
        let length = file.metadata().unwrap().len();
        match turn % 3 {
            0 => (100..length * 9 / 10)
                .step_by(30_000)
                .for_each(|offset| file.write_all_at(b"rot", offset).unwrap()),
            1 => file.set_len(length / 2).unwrap(),
            _ => _ = fs::remove_file(path),
        }
    }
}

/// In the folders of a directory.
pub fn files_below(directory: &Path, extension: &str) -> Vec<PathBuf> {
    let entries =
        |directory: PathBuf| fs::read_dir(directory).into_iter().flatten().flatten().map(|it| it.path());
    let files = entries(directory.into()).flat_map(entries);
    files.filter(|path| path.extension().is_some_and(|it| it == extension)).collect()
}

pub fn copy_directory(from: &Path, to: &Path) {
    assert!(std::process::Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

/// Changes a few bytes, this many thousandths into the file.
pub fn rot(path: &Path, permille: u64) {
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(b"rot", file.metadata().unwrap().len() * permille / 1000).unwrap();
}
