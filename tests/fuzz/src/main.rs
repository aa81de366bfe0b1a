//! Runs the target that `FUZZ_TARGET` names under libFuzzer, or lists them all. See `run`.

#![no_main]

use std::sync::OnceLock;

use firn_fuzz::{TARGETS, Target};

static CHOSEN: OnceLock<&Target> = OnceLock::new();

fn choose() -> &'static Target {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let Some(target) = TARGETS.iter().find(|target| target.name == name) else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        std::process::exit(0);
    };
    for corpus in std::env::var_os("FUZZ_CORPUS").iter().map(std::path::Path::new) {
        for (number, example) in (target.examples)().iter().enumerate() {
            std::fs::write(corpus.join(format!("example-{number}")), example)
                .expect("the corpus is a folder");
        }
    }
    target
}

libfuzzer_sys::fuzz_target!(init: CHOSEN.get_or_init(choose), |input: &[u8]| (CHOSEN.get_or_init(choose).run)(input));
