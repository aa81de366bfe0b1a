//! What goes wrong. Each fault is over when `inflict` returns.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use firn_io::Random;
use rustix::process::Signal;
use tokio::time::sleep;

use super::{Soak, VETERAN, sandbox};
use crate::damage::{damage, files_below};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill,
    KillTwo,
    Pause,
    Partition,
    Damage,
    FullDisk,
    ColdStoreOutage,
}

impl Fault {
    pub const ALL: [Self; 7] = [
        Self::Kill,
        Self::KillTwo,
        Self::Pause,
        Self::Partition,
        Self::Damage,
        Self::FullDisk,
        Self::ColdStoreOutage,
    ];

    /// `victims` are the nodes that it may hit, in random order.
    pub async fn inflict(self, soak: &mut Soak, victims: &[usize]) {
        // Peers notice a silent node after up to 20 s, so some faults last longer than that.
        let limit = if soak.random.below(4) == 0 { 25_000 } else { 5_000 };
        let duration = Duration::from_millis(500 + soak.random.below(limit));
        let victim = &soak.cluster.nodes[victims[0]];
        match self {
            Self::Kill | Self::KillTwo => {
                let mortal = victims.iter().filter(|node| **node != VETERAN);
                let killed = Vec::from_iter(mortal.take(if self == Self::Kill { 1 } else { 2 }));
                killed.iter().for_each(|node| soak.cluster.nodes[**node].kill());
                sleep(duration).await;
                killed.iter().for_each(|node| soak.cluster.nodes[**node].spawn().unwrap());
            }
            Self::Pause => {
                victim.signal(Signal::STOP).unwrap();
                sleep(duration).await;
                victim.signal(Signal::CONT).unwrap();
            }
            Self::Partition => {
                let side = Vec::from_iter(
                    victims[..=soak.random.below(3) as usize].iter().map(|node| &soak.cluster.nodes[*node]),
                );
                sandbox::cut(victim.endpoints.internode.port(), |from, to| {
                    side.iter().any(|node| node.pid() == Some(from))
                        != side.iter().any(|node| node.endpoints.internode.to_string() == to)
                });
                sleep(duration).await;
                sandbox::heal();
            }
            Self::Damage => {
                let data = victim.directory.join("data");
                for extension in ["chunk", "sstable"] {
                    damage(files_below(&data, extension).into_iter().filter(|_| soak.random.below(3) == 0));
                }
                sleep(duration).await;
                soak.insist_on(victims[0], &["scrub"]).await;
            }
            Self::FullDisk => {
                let path = victim.directory.with_file_name("ballast");
                let mut ballast = File::create(&path).unwrap();
                // What the node frees meanwhile is taken too.
                for _ in 0..10 {
                    while ballast.write_all(&[1; 1 << 16]).is_ok() {}
                    sleep(duration / 10).await;
                }
                std::fs::remove_file(path).unwrap();
            }
            // As a network file system that is not mounted, it looks empty.
            Self::ColdStoreOutage => {
                sandbox::mount_memory(&soak.cluster.cold_directory, "ro");
                sleep(duration).await;
                sandbox::unmount(&soak.cluster.cold_directory);
            }
        }
    }
}
