//! Faults under load. `SPACE_FAILOVERS` asks for a longer run, and `SPACE_SEED` for another.

use std::time::Instant;

use fastrand::Rng;
use rustix::process::Signal;

use super::load::Load;
use super::members::{CLIENTS, Cluster};
use crate::support::*;

#[derive(Clone, Copy, Debug)]
enum Fault {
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
}

/// With whether each strikes the leader.
const FAULTS: [(Fault, bool); 14] = [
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

async fn strike(cluster: &mut Cluster, fault: Fault, victim: u64, rng: &mut Rng) {
    match fault {
        Fault::Kill => cluster.kill(victim).await,
        Fault::Pause => cluster.signal(victim, Signal::STOP),
        Fault::Isolate => cluster.isolate(victim),
        Fault::IsolateFromClientsToo => {
            cluster.isolate(victim);
            cluster.cut(CLIENTS, victim);
            cluster.cut(victim, CLIENTS);
        }
        Fault::Deafen => cluster.ids().into_iter().for_each(|other| cluster.cut(other, victim)),
        Fault::Mute => cluster.ids().into_iter().for_each(|other| cluster.cut(victim, other)),
        Fault::Replace => {
            let new = cluster.add().await;
            cluster.revive(new);
            cluster.settle().await;
            cluster.remove(victim).await;
        }
        Fault::CrashAmidChanges => {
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
        Fault::LosePackets => cluster.lose(0.1),
        Fault::RestartAll => {
            cluster.ids().into_iter().for_each(|id| cluster.signal(id, Signal::STOP));
            for id in cluster.ids() {
                cluster.kill(id).await;
            }
            cluster.start_all().await;
        }
    }
}

#[test]
fn through_every_kind_of_fault_clients_see_one_space() {
    let failovers: usize =
        std::env::var("SPACE_FAILOVERS").map_or(0, |count| count.parse().unwrap());
    run_for(ms(180_000) + ms(30_000) * failovers as u32, async {
        let mut rng = seeded();
        let size = if rng.u8(..3) == 1 { 5 } else { 3 };
        let mut cluster = Cluster::start(size).await;
        let mut load = Load::start(&cluster, &mut rng).await?;

        let (mut faults, mut outages, mut struck) = (Vec::new(), Vec::new(), 0);
        while struck < FAULTS.len() || outages.len() < failovers {
            if faults.is_empty() {
                faults.extend(FAULTS);
                rng.shuffle(&mut faults);
            }
            let ((fault, strikes_leader), leader) = (faults.remove(0), cluster.leader().await);
            let followers: Vec<_> = cluster.ids().into_iter().filter(|id| *id != leader).collect();
            let victim = if strikes_leader { leader } else { rng.choice(followers).unwrap() };
            strike(&mut cluster, fault, victim, &mut rng).await;
            let started = Instant::now();
            load.progress().await;
            println!(
                "{fault:?} of member {victim}, with {leader} leading: clients went on after {:.2?}",
                started.elapsed()
            );
            let outage = started.elapsed();
            if strikes_leader && cluster.leader().await != leader {
                outages.push(outage);
            }
            tokio::time::sleep(ms(rng.u64(..if strikes_leader { 200 } else { 1500 }))).await;
            match fault {
                Fault::Kill => cluster.revive(victim),
                Fault::Pause => cluster.signal(victim, Signal::CONT),
                _ => cluster.heal(),
            }
            // Sometimes the next fault comes while a member is still catching up.
            if rng.bool() {
                cluster.settle().await;
            }
            load.progress().await;
            struck += 1;
        }

        let events = load.finish().await?;
        outages.sort_unstable();
        let (median, longest) = (outages[outages.len() / 2], outages[outages.len() - 1]);
        println!(
            "{size} members, {struck} faults, {} events, {} failovers: median {median:.2?}, longest {longest:.2?}",
            events,
            outages.len()
        );
        Ok(())
    });
}
