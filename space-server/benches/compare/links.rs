//! Round trips and throughput over slow and lossy links, through the tests' relay.

use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use futures_util::future::join_all;
use space_client::prelude::*;

use crate::link::Link;
use crate::measure::sorted;
use crate::relay::Relay;
use crate::servers::{Ours, Storage};
use crate::work::{Job, PAYLOAD, QUEUE};
use crate::{Filter, single_threaded};

const FAR: Link = Link::new(200, 0.0, 1000.0);
const LINKS: [Link; 7] = [
    Link::new(20, 0.0, 100.0),
    Link::new(20, 1.0, 100.0),
    Link::new(100, 0.0, 100.0),
    Link::new(100, 1.0, 100.0),
    Link::new(100, 5.0, 100.0),
    Link::new(50, 0.0, 5.0),
    Link::new(300, 5.0, 2.0),
];
const RUNS: usize = 3;

pub(crate) fn run(filter: &Filter) {
    single_threaded().block_on(async {
        if filter.wants("round trips") { round_trips().await.unwrap(); }
        if filter.wants("lossy links") {
            println!("\n| Link | Write, Mbit/s | Take, Mbit/s | Sent for each byte | A renewal meanwhile, ms |\n|---|---|---|---|---|");
            // The narrow links take minutes, and next to no processor time.
            let (wide, narrow) = LINKS.split_at(5);
            let in_turn = async { for link in wide { throughput(*link).await; } };
            tokio::join!(in_turn, join_all(narrow.iter().map(|link| throughput(*link))));
        }
    });
}

async fn relay_to(server: &Ours, link: Link) -> (Relay, String) {
    let address = server.url.parse::<space_client::SpaceUrl>().unwrap().address();
    let relay = Relay::over(link, address.parse().unwrap()).await;
    let url = server.url.replace(&address, &relay.address.to_string());
    (relay, url)
}

async fn trips<T>(
    name: &str,
    work: impl IntoFuture<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let started = Instant::now();
    let result = work.await?;
    println!("| {name} | {:.1} |", started.elapsed().div_duration_f64(FAR.round_trip));
    Ok(result)
}

async fn round_trips() -> Result<(), Error> {
    println!("\n| Operation | Round trips |\n|---|---|");
    let server = Ours::start(Storage::Memory);
    let ((_relay, url), near) = (relay_to(&server, FAR).await, server.connect().await);
    let (job, any) = (|| Job::new(QUEUE, 0, PAYLOAD), Job::template);
    let space = trips("connect", Space::connect(url)).await?;
    let mut lease = trips("write", space.write(job())).await?;
    trips("renew", lease.renew(Duration::MAX)).await?;
    trips("read", space.read(any())).await?;
    trips("count", space.count(any())).await?;
    trips("update", space.update(any(), job())).await?;
    trips("take", space.take(any())).await?;
    trips("write_all of 20", space.write_all((0..20).map(|_| job()))).await?;
    trips("contents of 20", async { space.contents(any()).await?.next().await.unwrap() }).await?;
    trips("take_many of 10", space.take_many(any(), 10)).await?;
    trips("remove_all of 10", space.remove_all(any())).await?;

    let waiting = tokio::spawn(space.take(any()).into_future());
    let mut events = trips("notify", space.notify(any().id(1))).await?;
    tokio::time::sleep(2 * FAR.round_trip).await;
    near.write(job()).await?;
    trips("a waiting take, from the write on", async { waiting.await.unwrap() }).await?;
    near.write(Job::new(QUEUE, 1, PAYLOAD)).await?;
    trips("an event, from the write on", async { events.next().await.unwrap() }).await?;

    let txn = trips("begin", space.begin()).await?;
    trips("commit", txn.commit()).await?;
    near.write(job()).await?;
    let replace = |txn: Transaction| async move { txn.write(txn.take(any().id(0)).await?).await };
    trips("begin, take, write and commit, straight after another call", space.transact(replace))
        .await?;
    near.write_all((0..20_000).map(|id| Job::new("listed", 10 + id, 0))).await?;
    let list = async { space.contents(any().queue("listed")).await?.try_collect::<Vec<_>>().await };
    trips("contents of 20,000", list).await?;
    near.write_all((0..10).map(|_| job())).await?;
    let ten_done = async { near.read(any().id(2)).await };
    near.write(Job::new(QUEUE, 3, PAYLOAD)).await?;
    let handler = |job: Job, _| {
        let near = near.clone();
        async move {
            if job.id == 3 {
                near.write(Job::new("done", 2, 0)).await?;
            }
            Ok(())
        }
    };
    trips(
        "a worker's 12 jobs, one at a time",
        space.worker(any().queue(QUEUE)).run_until(ten_done, handler),
    )
    .await?;
    trips("close", space.try_close()).await
}

/// A new connection writes 10 MiB and takes it back, while it renews a lease again and again.
async fn throughput(link: Link) {
    const BYTES: usize = 10 << 20;
    let once = async || {
        let server = Ours::start(Storage::Memory);
        let (relay, url) = relay_to(&server, link).await;
        let space = Space::connect(url).await.unwrap();
        let (mut lease, mut renewals) =
            (space.write(Job::new("other", 1, 0)).await.unwrap(), Vec::new());
        let rate = |started: Instant| 8e-6 * BYTES as f64 / started.elapsed().as_secs_f64();
        let transfer = async {
            let started = Instant::now();
            space.write(Job::new(QUEUE, 0, BYTES)).await.unwrap();
            let (write, started) = (rate(started), Instant::now());
            space.take(Job::template().id(0)).await.unwrap();
            [write, rate(started), relay.carried() as f64 / (2 * BYTES) as f64]
        };
        let renew = async {
            loop {
                let started = Instant::now();
                lease.renew(Duration::MAX).await.unwrap();
                renewals.push(started.elapsed().as_secs_f64() * 1e3);
            }
        };
        tokio::select! {
            figures = transfer => (figures, renewals),
            never = renew => never,
        }
    };
    let runs = join_all((0..RUNS).map(|_| once())).await;
    let [write, take, sent] =
        [0, 1, 2].map(|which| sorted(runs.iter().map(|run| run.0[which]).collect())[RUNS / 2]);
    let renewals = sorted(runs.into_iter().flat_map(|run| run.1).collect());
    let (median, longest) = (renewals[renewals.len() / 2], renewals[renewals.len() - 1]);
    println!("| {link} | {write:.1} | {take:.1} | {sent:.2} | {median:.0}, at most {longest:.0} |");
}
