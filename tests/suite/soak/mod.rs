//! The long campaign: six to eight real nodes, with every workload, fault and change at once.
//!
//! The seed picks the faults and changes, and the timing is real. After every few of them the clients pause, and all
//! that they have written is checked. It needs `unshare`, `ip`, `ss` and `nft`, and no privileges.

mod changes;
mod faults;
mod sandbox;

use std::fs;
use std::rc::Rc;
use std::time::Duration;

use firn_io::{Random, SeededRandom};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use self::changes::Change;
use self::faults::Fault;
use crate::harness::{TestCluster, eventually, run};
use crate::workload::driver::Driver;
use crate::workload::rows::RowModel;
use crate::workload::{CLIENTS, EVERY_KIND, Workload};

const FEWEST_NODES: usize = 6;
const MOST_NODES: usize = 8;
/// The first nodes, which never leave.
const SEEDS: usize = 3;
/// This node is never killed, so a leak would show in it.
const VETERAN: usize = 0;
const FAULTS_BETWEEN_CHECKS: usize = 5;

struct Soak {
    cluster: TestCluster,
    /// Its nodes are the members: those that should be up.
    workload: Rc<Workload>,
    random: SeededRandom,
}

#[tokio::test]
#[ignore = "it runs for half an hour"]
async fn nothing_is_lost_in_a_long_run_of_faults_and_changes() {
    if !sandbox::enter("soak::nothing_is_lost_in_a_long_run_of_faults_and_changes") {
        return;
    }
    let variable = |name, default| std::env::var(name).map_or(default, |it| it.parse().expect(name));
    let (seed, minutes) = (variable("FIRN_SOAK_SEED", 1), variable("FIRN_SOAK_MINUTES", 30));
    let mut soak = Soak::start(seed).await;
    let (workload, work) = (soak.workload.clone(), SeededRandom::new(!seed));
    let (began, mut footprints) = (Instant::now(), Vec::new());
    while began.elapsed() < Duration::from_secs(60 * minutes) {
        let driver = Driver::connect(&soak.cluster).await;
        let faults = async {
            eventually("the clients have done some of everything", async || workload.has_done_everything())
                .await;
            for _ in 0..FAULTS_BETWEEN_CHECKS {
                soak.round(began).await;
            }
            workload.stop.set(true);
        };
        tokio::join!(
            faults,
            join_all((0..CLIENTS).map(|number| workload.work(number, driver.clone(), &work)))
        );
        let mut driver = Driver::connect(&soak.cluster).await;
        workload.check(&mut driver).await;
        assert_eq!(workload.violations.take(), [""; 0]);
        workload.resume(&mut driver).await;
        let [megabytes, files] = soak.footprint();
        println!("all is checked; the first node has {megabytes} MB and {files} open files");
        footprints.push([megabytes, files]);
    }
    // The caches fill in the first third.
    let third = footprints.len().div_ceil(3);
    for (place, what) in ["memory", "open files"].into_iter().enumerate() {
        let series = Vec::from_iter(footprints.iter().map(|footprint| footprint[place]));
        let (early, late) =
            (series[..third].iter().max().unwrap(), series.iter().rev().take(third).min().unwrap());
        assert!(late * 4 <= early * 5, "{what} grew: {series:?}");
    }
    (0..MOST_NODES).for_each(|node| sandbox::unmount(soak.cluster.nodes[node].directory.parent().unwrap()));
}

impl Soak {
    async fn start(seed: u64) -> Self {
        let mut cluster = TestCluster::new(MOST_NODES);
        for (key, value) in [
            ("write_request_timeout", "2s"),
            ("read_request_timeout", "3s"),
            ("range_request_timeout", "10s"),
            ("memtable_heap_space", "2MiB"),
            ("file_cache_size", "1MiB"),
            ("commitlog_segment_size", "1MiB"),
            ("commitlog_total_space", "8MiB"),
            ("min_free_space_per_drive", "4MiB"),
            ("repair_interval", "60s"),
        ] {
            cluster.set(key, value);
        }
        // Each node gets a small disk of its own, and its log stays outside.
        for node in &mut cluster.nodes {
            let (disk, log) = (node.directory.clone(), node.log_path());
            sandbox::mount_memory(&disk, "size=200m");
            node.directory = disk.join("node");
            std::os::unix::fs::symlink(log, node.log_path()).unwrap();
        }
        cluster.start_only(0..FEWEST_NODES).await;

        let mut workload = Workload::new(EVERY_KIND, FEWEST_NODES);
        workload.rows = RowModel::new(250);
        let tiering = "{'saving_target': 0.6, 'cold_after_seconds': 5}";
        workload.create(&mut Driver::connect(&cluster).await, "'datacenter1': 3", tiering, 5).await;
        // Short enough that tombstones are purged, so a deleted row could return.
        run(&cluster.session().await, "ALTER TABLE ks.rows WITH gc_grace_seconds = 300").await;
        Self { cluster, workload: Rc::new(workload), random: SeededRandom::new(seed) }
    }

    async fn round(&mut self, began: Instant) {
        let (change, fault) = (Change::choose(self), self.pick(&Fault::ALL));
        let fault = if fault == Fault::Damage && change.destroys_data() { Fault::Kill } else { fault };
        change.begin(self).await;
        sleep(Duration::from_millis(self.random.below(1000))).await;
        let victims = self.shuffled_members();
        println!("{:4} s: {change:?}, and {fault:?} at {victims:?}", began.elapsed().as_secs());
        fault.inflict(self, &victims).await;
        change.finish(self).await;
        self.until_at_rest_without(None).await;
        sleep(Duration::from_millis(self.random.below(6000))).await;
        for node in &self.cluster.nodes {
            let log = fs::read_to_string(node.log_path()).unwrap_or_default();
            assert_eq!(log.lines().find(|line| line.contains("panicked")), None);
        }
    }

    /// Until nothing moves, and each member serves and sees just the members up.
    async fn until_at_rest_without(&mut self, dead: Option<usize>) {
        let members = self.workload.nodes.borrow().clone();
        for &member in &members {
            eventually(&format!("node {member} is at rest"), async || {
                assert_eq!(self.cluster.nodes[member].poll_exit(), None, "node {member} has ended");
                let admin = self.cluster.nodes[member].admin();
                let ask =
                    tokio::task::spawn_blocking(move || admin.is_ready().then(|| admin.status().ok())?);
                let Some(status) = ask.await.unwrap() else { return false };
                let nodes = status["nodes"].as_array().unwrap();
                let is_well = |node: &&serde_json::Value| {
                    node["up"] == true
                        && node["state"] == "normal"
                        && node["awaits"].as_array().is_none_or(Vec::is_empty)
                };
                status["moving"] == false
                    && nodes.iter().filter(is_well).count() == members.len()
                    && nodes.len() == members.len() + dead.iter().len()
            })
            .await;
        }
    }

    /// Repeats a command until it succeeds.
    async fn insist_on(&self, node: usize, arguments: &[&str]) {
        eventually(&format!("{arguments:?} succeeds"), async || {
            let outcome = self.cluster.command(node, arguments).await;
            if let Err(error) = &outcome {
                print!("{error}");
                sleep(Duration::from_secs(2)).await;
            }
            outcome.is_ok()
        })
        .await;
    }

    fn set_member(&self, node: usize, is_member: bool) {
        let mut members = self.workload.nodes.borrow_mut();
        members.retain(|member| *member != node);
        members.extend(is_member.then_some(node));
    }

    fn shuffled_members(&self) -> Vec<usize> {
        let mut members = self.workload.nodes.borrow().clone();
        members.sort_by_cached_key(|_| self.random.next_u64());
        members
    }

    fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.random.below(choices.len() as u64) as usize]
    }

    fn address(&self, node: usize) -> String {
        self.cluster.nodes[node].endpoints.internode.ip().to_string()
    }

    /// The veteran's resident megabytes, mapped files aside, and its open files.
    fn footprint(&self) -> [usize; 2] {
        let process = format!("/proc/{}", self.cluster.nodes[VETERAN].pid().unwrap());
        let status = fs::read_to_string(format!("{process}/status")).unwrap();
        let line = status.lines().find(|line| line.starts_with("RssAnon:")).unwrap();
        let kilobytes: usize = line.split_whitespace().nth(1).unwrap().parse().unwrap();
        [kilobytes / 1000, fs::read_dir(format!("{process}/fd")).unwrap().count()]
    }
}
