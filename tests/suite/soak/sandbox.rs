//! Network and mount namespaces of the test's own, in which it may drop packets and mount file systems.

use std::path::Path;
use std::process::Command;

/// Runs the test again inside new namespaces. True for that inner run; the outer one has nothing left to do.
pub fn enter(test: &str) -> bool {
    if std::env::var_os("FIRN_SOAK_SANDBOX").is_none() {
        let mut inner = Command::new("unshare");
        inner.args(["--map-root-user", "--net", "--mount"]).arg(std::env::current_exe().unwrap());
        inner.args([test, "--exact", "--ignored", "--nocapture"]).env("FIRN_SOAK_SANDBOX", "1");
        assert!(inner.status().expect("unshare is needed").success());
        return false;
    }
    assert_eq!(system("ip", &["link", "show", "up"]), "", "this is not a new network namespace");
    system("ip", &["link", "set", "lo", "up"]);
    true
}

pub fn mount_memory(directory: &Path, options: &str) {
    std::fs::create_dir_all(directory).unwrap();
    system("mount", &["-t", "tmpfs", "-o", options, "none", directory.to_str().unwrap()]);
}

pub fn unmount(directory: &Path) {
    system("umount", &["--lazy", directory.to_str().unwrap()]);
}

/// Drops the packets of the connections to `port` for which `is_cut` holds, given the process that opened one and
/// the address that it went to. All new connections come from one address, so none gets through until [`heal`].
pub fn cut(port: u16, is_cut: impl Fn(u32, &str) -> bool) {
    let mut rules = vec![format!("tcp dport {port} tcp flags syn drop")];
    for line in system("ss", &["-Htnp", "state", "established", &format!("dport = :{port}")]).lines() {
        let [_, _, from, to, process] = Vec::from_iter(line.split_whitespace())[..] else { continue };
        let pid = process.split(',').find_map(|part| part.strip_prefix("pid=")).unwrap();
        if is_cut(pid.parse().unwrap(), to) {
            let (from_port, to_address) = (from.rsplit_once(':').unwrap().1, to.rsplit_once(':').unwrap().0);
            rules.push(format!("tcp sport {from_port} ip daddr {to_address} tcp dport {port} drop"));
        }
    }
    assert!(rules.len() > 1, "no connection was cut");
    let chain = format!("type filter hook input priority 0; {};", rules.join("; "));
    system("nft", &[&format!("table ip faults {{ chain input {{ {chain} }}; }}")]);
}

pub fn heal() {
    system("nft", &["delete table ip faults"]);
}

fn system(program: &str, arguments: &[&str]) -> String {
    let output =
        Command::new(program).args(arguments).output().unwrap_or_else(|error| panic!("{program}: {error}"));
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
