//! What partitions cost. They share the cores here, so this measures processor time, not rates.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use space_client::prelude::*;
use space_core::wire::{Op, Reply};
use tokio::task::JoinSet;

use crate::measure::sorted;
use crate::servers::{Ours, Storage};
use crate::work::{PAYLOAD, batches};
use crate::{Filter, single_threaded};

const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_secs(1);
const TASKS_FOR_EACH: usize = 64;
const JOBS: u64 = 16_000;
const KEYS: u64 = 16;

#[derive(Entry)]
struct Order {
    #[entry(routing)]
    key: u64,
    #[entry(payload)]
    payload: Vec<u8>,
}

fn order(key: u64) -> Order {
    Order { key, payload: vec![7; PAYLOAD] }
}

fn spread_of(ratios: Vec<f64>) -> String {
    let ratios = sorted(ratios);
    format!("{:.2} ({:.2}–{:.2})", ratios[ROUNDS / 2], ratios[0], ratios[ROUNDS - 1])
}

pub(crate) fn run(filter: &Filter) {
    println!(
        "\n| Partitions | Server time, against a sole server's | µs | Sole, µs | Least and greatest share | A worker without a routing value, against routed ones | Its jobs a second |\n|---|---|---|---|---|---|---|"
    );
    for count in [2, 4, 8].into_iter().filter(|count| filter.wants(&format!("partitions: {count}")))
    {
        let (all, sole) = (Ours::partitions(count), [Ours::start(Storage::Synced)]);
        single_threaded().block_on(async {
            let (spread, alone) = (all[0].connect().await, sole[0].connect().await);
            let (mut costs, mut rates) = (Vec::new(), Vec::new());
            for _ in 0..ROUNDS {
                costs.push((
                    micros_for_each(&spread, &all).await,
                    micros_for_each(&alone, &sole).await,
                ));
            }
            for _ in 0..ROUNDS {
                rates.push((
                    jobs_a_second(&spread, false).await,
                    jobs_a_second(&spread, true).await,
                ));
            }
            let ratios = |pairs: &[(f64, f64)]| {
                spread_of(pairs.iter().map(|(one, other)| one / other).collect())
            };
            let median = |all: Vec<f64>| sorted(all)[ROUNDS / 2];
            let (ours, soles) = costs.iter().copied().unzip();
            println!(
                "| {count} | {} | {:.1} | {:.1} | {} | {} | {:.0} |",
                ratios(&costs),
                median(ours),
                median(soles),
                shares(&spread).await,
                ratios(&rates),
                median(rates.iter().map(|(rate, _)| *rate).collect())
            );
        });
    }
}

/// The processor time of all the servers for one write and take.
async fn micros_for_each(space: &Space, servers: &[Ours]) -> f64 {
    let used = || servers.iter().map(Ours::cpu_seconds).sum::<f64>();
    let (tasks, before, end) =
        ((TASKS_FOR_EACH * servers.len()) as u64, used(), Instant::now() + ROUND);
    let task = |key| {
        let space = space.clone();
        async move {
            let mut done = 0_u32;
            while Instant::now() < end {
                space.write(order(key)).await.unwrap();
                space.take(Order::template().key(key)).await.unwrap();
                done += 1;
            }
            done
        }
    };
    let done: u32 = (0..tasks).map(task).collect::<JoinSet<_>>().join_all().await.into_iter().sum();
    1e6 * (used() - before) / f64::from(done)
}

/// One worker for all keys, or one for each, with as many jobs at once in all.
async fn jobs_a_second(space: &Space, is_routed: bool) -> f64 {
    for batch in batches(JOBS, |n| order(n % KEYS)) {
        space.write_all(batch).await.unwrap();
    }
    let templates = match is_routed {
        true => (0..KEYS).map(|key| Order::template().key(key)).collect(),
        false => vec![Order::template()],
    };
    let (concurrency, done, began) =
        (256 / templates.len(), Arc::new(AtomicU64::new(0)), Instant::now());
    let start = |template| {
        let (done, watched) = (Arc::clone(&done), Arc::clone(&done));
        let all_done = async move {
            while watched.load(Relaxed) < JOBS {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        space.worker(template).concurrency(concurrency).run_until(all_done, move |_, _| {
            done.fetch_add(1, Relaxed);
            async { Ok(()) }
        })
    };
    templates
        .into_iter()
        .map(start)
        .collect::<JoinSet<_>>()
        .join_all()
        .await
        .into_iter()
        .for_each(Result::unwrap);
    JOBS as f64 / began.elapsed().as_secs_f64()
}

/// Of 100,000 entries with consecutive keys, against an even share.
async fn shares(space: &Space) -> String {
    const ENTRIES: u64 = 100_000;
    for batch in batches(ENTRIES, order) {
        space.write_all(batch).await.unwrap();
    }
    let (parts, mut shares) = (space.__parts().await.unwrap(), Vec::new());
    for (_, part) in &parts {
        let count = Op::Count { template: Order::template().__encode().unwrap(), under: None };
        let Ok(Reply::Count(count)) = part.__call(count).await else {
            panic!("a partition gave no count")
        };
        shares.push((count * parts.len() as u64) as f64 / ENTRIES as f64);
    }
    let shares = sorted(shares);
    format!("{:.3}–{:.3}", shares[0], shares[shares.len() - 1])
}
