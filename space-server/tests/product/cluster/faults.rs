//! What the chaos test does to a cluster.

use fastrand::Rng;
use rustix::process::Signal;

use super::members::{CLIENTS, Cluster};
use crate::link::Link;
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill,
    Pause,
    Isolate,
    IsolateFromClientsToo,
    /// Its packets arrive, and it gets none from the members.
    Deafen,
    Mute,
    Replace,
    /// The leader crashes around a promotion, and the next one around a removal.
    CrashAmidChanges,
    LosePackets,
    RestartAll,
    Stop,
    BlockPort,
    HangDisk,
    FillDisk,
    StepClock,
    LargeEntry,
}

/// With whether each strikes the leader.
pub const CRASHES: [(Fault, bool); 14] = [
    (Fault::Kill, true),
    (Fault::Kill, false),
    (Fault::Pause, true),
    (Fault::Pause, false),
    (Fault::Isolate, true),
    (Fault::Isolate, false),
    (Fault::IsolateFromClientsToo, true),
    (Fault::Deafen, true),
    (Fault::Mute, true),
    (Fault::Mute, false),
    (Fault::Replace, true),
    (Fault::CrashAmidChanges, false),
    (Fault::LosePackets, false),
    (Fault::RestartAll, false),
];
/// These need `preload.c`, or a quiet machine.
pub const AILMENTS: [(Fault, bool); 11] = [
    (Fault::Stop, true),
    (Fault::Stop, false),
    (Fault::BlockPort, true),
    (Fault::BlockPort, false),
    (Fault::HangDisk, true),
    (Fault::HangDisk, false),
    (Fault::FillDisk, true),
    (Fault::FillDisk, false),
    (Fault::StepClock, true),
    (Fault::StepClock, false),
    (Fault::LargeEntry, true),
];

/// The links and disks of all members, during a fault.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub link: Option<Link>,
    pub sync: Duration,
}

pub const LARGE_BYTES: usize = 10 << 20;

#[derive(Entry)]
struct Large {
    #[entry(payload)]
    bytes: Vec<u8>,
}

impl Weather {
    pub fn set(self, cluster: &Cluster) {
        self.link.into_iter().for_each(|link| cluster.set_link(link));
        cluster.ail("disk-slow", self.sync.as_millis());
    }
}

impl Fault {
    /// Whether it takes several steps, or leaves no majority for a while.
    pub fn is_drawn_out(self) -> bool {
        matches!(self, Self::Replace | Self::CrashAmidChanges | Self::RestartAll)
    }

    /// Whether the member that it strikes can go on leading.
    pub fn is_harmless(self) -> bool {
        matches!(self, Self::StepClock | Self::LargeEntry | Self::LosePackets)
    }

    pub async fn strike(self, cluster: &mut Cluster, victim: u64, rng: &mut Rng) {
        match self {
            Self::Kill => cluster.kill(victim).await,
            Self::Pause => cluster.signal(victim, Signal::STOP),
            Self::Isolate => cluster.isolate(victim),
            Self::IsolateFromClientsToo => {
                cluster.isolate(victim);
                cluster.cut(CLIENTS, victim);
                cluster.cut(victim, CLIENTS);
            }
            Self::Deafen => cluster.ids().into_iter().for_each(|other| cluster.cut(other, victim)),
            Self::Mute => cluster.ids().into_iter().for_each(|other| cluster.cut(victim, other)),
            Self::Replace => {
                let new = cluster.add().await;
                cluster.revive(new);
                cluster.settle().await;
                cluster.remove(victim).await;
            }
            Self::CrashAmidChanges => {
                let mut crash = async |cluster: &mut Cluster, around: u64| {
                    let leader = cluster.leader().await;
                    tokio::time::sleep(ms(rng.u64(around - 100..around + 100))).await;
                    cluster.kill(leader).await;
                    cluster.revive(leader);
                };
                let new = cluster.add().await;
                cluster.revive(new);
                crash(cluster, 200).await;
                cluster.settle().await;
                let mut removal =
                    cluster.shell.command(&format!("cluster remove {victim}")).spawn().unwrap();
                crash(cluster, 450).await;
                removal.kill().await.unwrap();
                cluster.remove(victim).await;
            }
            Self::LosePackets => cluster.lose(0.1),
            Self::RestartAll => {
                cluster.ids().into_iter().for_each(|id| cluster.signal(id, Signal::STOP));
                for id in cluster.ids() {
                    cluster.kill(id).await;
                }
                cluster.start_all().await;
            }
            Self::Stop => cluster.stop(victim).await,
            Self::BlockPort => cluster.block_port(victim),
            Self::HangDisk => cluster.ail(&format!("disk-hangs-{victim}"), ""),
            Self::FillDisk => cluster.ail(&format!("disk-full-{victim}"), "/c/"),
            Self::StepClock => cluster.ail(&format!("clock-step-{victim}"), rng.i64(-7200..7200)),
            Self::LargeEntry => {
                let space = cluster.connect().await;
                space.write(Large { bytes: vec![7; LARGE_BYTES] }).await.unwrap();
                assert_eq!(space.remove_all(Large::template()).await.unwrap(), 1);
            }
        }
    }

    pub fn undo(self, cluster: &mut Cluster, victim: u64) {
        cluster.heal();
        match self {
            Self::Kill | Self::Stop => cluster.revive(victim),
            Self::Pause => cluster.signal(victim, Signal::CONT),
            _ => {}
        }
    }
}
