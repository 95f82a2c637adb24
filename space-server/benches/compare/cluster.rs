//! Three members on this machine, against one server with a data folder.

use std::time::{Duration, Instant};

use crate::measure::alternate;
use crate::servers::{Cluster, Ours, Storage};
use crate::work::{Job, PAYLOAD, QUEUE, fill, write_and_take};
use crate::{Filter, single_threaded};

const FAILOVERS: usize = 9;

pub(crate) fn run(filter: &Filter) {
    println!(
        "\n| Cluster | Ratio (spread) | Three members, per second | Latency | One server, per second | Latency |\n|---|---|---|---|---|---|"
    );
    for (name, tasks) in [("cluster: 256 at once", 256), ("cluster: one at a time", 1)] {
        if filter.wants(name) {
            let (cluster, sole) = (Cluster::start(), Ours::start(Storage::Synced));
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
    for (name, entries) in
        [("cluster: failover, empty", 0), ("cluster: failover, 1,000,000 entries", 1_000_000)]
    {
        if filter.wants(name) {
            let times = single_threaded().block_on(failovers(entries));
            println!(
                "| {name} | {:.2} s ({:.2}–{:.2}) | | | | |",
                times[FAILOVERS / 2],
                times[0],
                times[FAILOVERS - 1]
            );
        }
    }
}

/// From killing the leader until a write that is sent just after has returned. Ascending.
async fn failovers(entries: u64) -> Vec<f64> {
    let mut cluster = Cluster::start();
    let (space, mut times) = (cluster.connect().await, Vec::new());
    fill(&space, entries).await;
    for _ in 0..FAILOVERS {
        let leader = cluster.settle();
        tokio::time::sleep(Duration::from_millis(fastrand::u64(200..450))).await;
        let start = Instant::now();
        cluster.kill(leader);
        space.write(Job::new(QUEUE, 0, PAYLOAD)).await.unwrap();
        times.push(start.elapsed().as_secs_f64());
        cluster.revive(leader);
    }
    times.sort_by(f64::total_cmp);
    times
}
