//! How long other calls are held up while the server does something large.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use space_client::prelude::*;
use space_client::{Grouped, Highest, RawTemplate};

use crate::servers::{Ours, Storage};
use crate::work::{Job, MILLION, PAYLOAD, QUEUE, fill, look_up_both_ways, repeat};
use crate::{Filter, single_threaded};

/// Enough to write a million entries, also on a machine that is busy with other things.
const TIME_TO_FILL: Duration = Duration::from_secs(30);

#[derive(Entry)]
struct Probe;

/// Reports the slowest of the calls that another client makes, one after another, during `work`.
///
/// It counts a type of its own, and looks for a job that is not there.
pub(crate) fn report(name: &str, server: &Ours, work: impl FnOnce()) {
    let (done, runtime) = (AtomicBool::new(false), single_threaded());
    let space = runtime.block_on(server.connect());
    let absent = || space.read_if_exists(Job::template().id(u64::MAX)).into_future();
    runtime.block_on(absent()).unwrap();
    let probe = async {
        let mut longest = Duration::ZERO;
        while !done.load(Ordering::Relaxed) {
            let start = Instant::now();
            space.count(Probe::template()).await.unwrap();
            longest = longest.max(start.elapsed());
            let start = Instant::now();
            absent().await.unwrap();
            longest = longest.max(start.elapsed());
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        longest
    };
    let start = Instant::now();
    let longest = std::thread::scope(|scope| {
        let probe = scope.spawn(|| runtime.block_on(probe));
        work();
        done.store(true, Ordering::Relaxed);
        probe.join().unwrap()
    });
    println!(
        "| pause: {name} | {:.1} ms | {:.2} s |",
        longest.as_secs_f64() * 1000.0,
        start.elapsed().as_secs_f64()
    );
}

pub(crate) fn run(filter: &Filter) {
    println!("\n| Pause | Longest | The work took |\n|---|---|---|");
    if !filter.wants("pause: background") {
        return;
    }
    let runtime = single_threaded();
    let server = Ours::start(Storage::Memory);
    let space = runtime.block_on(server.connect());
    runtime.block_on(look_up_both_ways(&space));
    report("background: table growth", &server, || runtime.block_on(fill(&space, MILLION)));
    report("background: index build", &server, || {
        // No index of another scope can stand in for this one's.
        let template = RawTemplate::any().field("id", &0);
        assert_eq!(runtime.block_on(space.count(template).into_future()), Ok(1));
    });
    report("background: ordered index build", &server, || {
        assert_eq!(
            runtime.block_on(space.count(Job::template().id(1..)).into_future()),
            Ok(MILLION - 1)
        );
    });
    report("background: priorities and groups", &server, || {
        let first = space.read(Job::template().id(Highest)).into_future();
        let head = space.read(Job::template().id(Grouped)).into_future();
        let (first, head) = runtime.block_on(async { tokio::try_join!(first, head) }).unwrap();
        assert_eq!((first.id, head.queue.as_str()), (MILLION - 1, QUEUE));
    });

    let server = Ours::start(Storage::Memory);
    let space = runtime.block_on(server.connect());
    runtime.block_on(look_up_both_ways(&space));
    let (writer, end) = (space.clone(), Instant::now() + TIME_TO_FILL);
    let write = move |id| {
        writer
            .write(Job::new(QUEUE, id, PAYLOAD))
            .lease(end.saturating_duration_since(Instant::now()))
    };
    runtime.block_on(repeat(MILLION, write));
    assert!(Instant::now() < end, "the entries began to expire before all were written");
    report("background: mass expiry", &server, || {
        runtime.block_on(async {
            tokio::time::sleep_until((end + Duration::from_millis(100)).into()).await;
            assert_eq!(space.count(Job::template().queue(QUEUE)).await.unwrap(), 0);
        });
    });

    let (writer, due) = (space.clone(), Instant::now() + TIME_TO_FILL);
    let write = move |id| {
        writer
            .write(Job::new(QUEUE, id, PAYLOAD))
            .delay(due.saturating_duration_since(Instant::now()))
    };
    runtime.block_on(repeat(MILLION, write));
    assert!(Instant::now() < due, "the entries began to fall due before all were written");
    report("background: all falling due", &server, || {
        runtime.block_on(async {
            while space.count(Job::template().queue(QUEUE)).await.unwrap() < MILLION {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        });
    });

    let server = Ours::start(Storage::Synced);
    let space = runtime.block_on(server.connect());
    runtime.block_on(fill(&space, MILLION));
    runtime.block_on(look_up_both_ways(&space));
    report("background: snapshot", &server, || {
        // The first log goes when the first snapshot is finished.
        while server.has_file("log-0000000001") {
            let space = space.clone();
            runtime.block_on(repeat(10_000, move |number| {
                let (space, id) = (space.clone(), MILLION + number);
                async move {
                    space.write(Job::new(QUEUE, id, PAYLOAD)).await?;
                    space.take(Job::template().id(id)).await
                }
            }));
        }
    });
}
