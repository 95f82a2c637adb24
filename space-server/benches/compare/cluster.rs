//! Three members on this machine, against one server with a data folder.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use space_client::prelude::*;
use tokio::time::sleep;

use crate::link::Link;
use crate::measure::alternate;
use crate::servers::{Cluster, Ours, Storage};
use crate::work::{Job, PAYLOAD, QUEUE, fill, write_and_take};
use crate::{Filter, single_threaded};

const FAILOVERS: usize = 7;
const MEGABITS: f64 = 100.0;

pub(crate) fn run(filter: &Filter) {
    println!(
        "\n| Cluster | Ratio (spread) | Three members, per second | Latency | One server, per second | Latency |\n|---|---|---|---|---|---|"
    );
    for (name, tasks) in [("cluster: 256 at once", 256), ("cluster: one at a time", 1)] {
        if filter.wants(name) {
            let (cluster, sole) = (Cluster::start(None), Ours::start(Storage::Synced));
            let figures = single_threaded().block_on(async {
                alternate(
                    &[cluster.connect().await, sole.connect().await]
                        .map(|space| write_and_take(vec![space], tasks, PAYLOAD)),
                )
                .await
            });
            println!(
                "| {name} | {} | {} | {} |",
                figures[0].ratio_to(&figures[1]),
                figures[0],
                figures[1]
            );
        }
    }
    println!(
        "\n| Between members | Write and take, 256 tasks | Latency | One task | Latency | A commit of 100 MB | Kill the leader | Stop the leader |\n|---|---|---|---|---|---|---|---|"
    );
    for round_trip in [0, 20, 100] {
        let name = format!("cluster: {round_trip} ms between members");
        if filter.wants(&name) {
            let mut cluster =
                Cluster::start((round_trip > 0).then(|| Link::new(round_trip, 0.0, MEGABITS)));
            let figures = single_threaded().block_on(async {
                let space = cluster.connect().await;
                let rates = alternate(
                    &[256, 1].map(|tasks| write_and_take(vec![space.clone()], tasks, PAYLOAD)),
                )
                .await;
                let stalls = stalls(&mut cluster, &space).await;
                format!("{} | {} | {} | {stalls}", rates[0], rates[1], large_commit(&cluster).await)
            });
            println!("| {name} | {figures} |");
        }
    }
    let name = "cluster: failover, 1,000,000 entries";
    if filter.wants(name) {
        let mut cluster = Cluster::start(None);
        let stalls = single_threaded().block_on(async {
            let space = cluster.connect().await;
            fill(&space, 1_000_000).await;
            stalls(&mut cluster, &space).await
        });
        println!("| {name} | | | | | | {stalls} |");
    }
}

/// The longest call of a client that keeps writing, when the leader is killed and when it is stopped.
async fn stalls(cluster: &mut Cluster, space: &Space) -> String {
    let mut columns = Vec::new();
    for is_orderly in [false, true] {
        let mut times = Vec::new();
        for _ in 0..FAILOVERS {
            let leader = cluster.settle();
            sleep(Duration::from_millis(fastrand::u64(200..450))).await;
            if is_orderly {
                cluster.terminate(leader)
            } else {
                cluster.kill(leader)
            }
            times.push(longest_write(space, sleep(Duration::from_millis(600))).await);
            cluster.kill(leader);
            cluster.revive(leader);
        }
        times.sort_by(f64::total_cmp);
        columns.push(format!(
            "{:.2} s ({:.2}–{:.2})",
            times[FAILOVERS / 2],
            times[0],
            times[FAILOVERS - 1]
        ));
    }
    columns.join(" | ")
}

/// In seconds, of the writes that begin before `during` ends.
async fn longest_write(space: &Space, during: impl Future<Output = ()>) -> f64 {
    let (is_over, mut longest) = (Cell::new(false), Duration::ZERO);
    let write = async {
        while !is_over.get() {
            let start = Instant::now();
            space.write(Job::new(QUEUE, 0, PAYLOAD)).await.unwrap();
            longest = longest.max(start.elapsed());
        }
    };
    tokio::join!(write, async { (during.await, is_over.set(true)) });
    longest.as_secs_f64()
}

async fn large_commit(cluster: &Cluster) -> String {
    let (space, bystander) = (cluster.connect().await, cluster.connect().await);
    let transaction = space.begin().await.unwrap();
    let writes =
        (0..100).map(|id| transaction.write(Job::new("large", id, 1_000_000)).into_future());
    try_join_all(writes).await.unwrap();
    let (start, mut took) = (Instant::now(), Duration::ZERO);
    let commit = async {
        transaction.commit().await.unwrap();
        took = start.elapsed();
    };
    let longest = longest_write(&bystander, commit).await;
    format!("{:.0} Mbit/s; others wait up to {longest:.2} s", 800.0 / took.as_secs_f64())
}
