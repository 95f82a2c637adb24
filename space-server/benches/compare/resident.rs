//! The server's resident memory against `memory_bytes`, whatever its clients do.

use std::io::Write;
use std::time::Duration;

use futures_util::future::join_all;
use space_client::Writable;
use space_client::prelude::*;
use tokio::time::sleep;

use crate::servers::{Ours, Storage};
use crate::work::{Job, QUEUE, any_wide, job, wide};
use crate::{Filter, single_threaded};

const MIB: f64 = (1 << 20) as f64;
const HUGE: usize = 15_000_000;

async fn measure(
    filter: &Filter,
    name: &str,
    (limit, storage): (u32, Storage),
    work: impl AsyncFnOnce(&Ours, &Space),
) {
    if !filter.wants(&format!("resident: {name}")) {
        return;
    }
    let server = Ours::with_limit(storage, &format!("memory_bytes={limit}MiB"));
    let space = server.connect().await;
    let empty = server.resident_bytes();
    work(&server, &space).await;
    let [peak, now] =
        [server.peak_bytes(), server.resident_bytes()].map(|bytes| (bytes - empty) / MIB);
    println!(
        "| resident: {name} | {limit} | {peak:.0} | {:.2} | {now:.0} |",
        peak / f64::from(limit)
    );
}

fn is_refused<T>(result: &Result<T, Error>) -> bool {
    assert!(matches!(result, Ok(_) | Err(Error::Limit { .. })), "{:?}", result.as_ref().err());
    result.is_err()
}

/// Gives how many entries fit.
async fn fill_up<T: Writable>(space: &Space, entry: impl Fn(u64) -> T) -> u64 {
    let mut count = 0;
    for size in [1000, 1] {
        while !is_refused(&space.write_all((count..count + size).map(&entry)).await) {
            count += size;
        }
    }
    count
}

async fn clients(server: &Ours, count: usize) -> Vec<Space> {
    join_all((0..count).map(|_| server.connect())).await
}

pub(crate) fn run(filter: &Filter) {
    println!(
        "\n| Resident memory above an empty server's | Limit, MiB | Peak, MiB | Times the limit | At the end, MiB |\n|---|---|---|---|---|"
    );
    single_threaded().block_on(async {
        measure(
            filter,
            "full; counts by range on 16 fields",
            (128, Storage::Memory),
            async |_, space| {
                let count = fill_up(space, |id| wide([id; 16])).await;
                for number in 0..16 {
                    assert_eq!(
                        space.count(any_wide().range(&format!("f{number}"), 1..)).await,
                        Ok(count - 1)
                    );
                }
            },
        )
        .await;
        measure(
            filter,
            "8 clients each read a 15 MB entry 8 times at once",
            (64, Storage::Memory),
            async |server, space| {
                space.write(Job::new(QUEUE, 0, HUGE)).await.unwrap();
                let readers = clients(server, 8).await;
                let reads = readers.iter().flat_map(|reader| {
                    (0..8).map(|_| async { reader.read(Job::template()).await.map(drop) })
                });
                assert!(join_all(reads).await.iter().all(Result::is_ok));
            },
        )
        .await;
        measure(
            filter,
            "8 clients each write a 15 MB entry 8 times at once",
            (64, Storage::Synced),
            async |server, _| {
                let (writers, entry) = (clients(server, 8).await, Job::new(QUEUE, 0, HUGE));
                let writes = writers
                    .iter()
                    .flat_map(|writer| (0..8).map(|_| writer.write(&entry).into_future()));
                assert!(
                    join_all(writes).await.iter().filter(|result| !is_refused(result)).count() > 0
                );
            },
        )
        .await;
        measure(
            filter,
            "200 clients each read 200 entries of 100 kB at once",
            (64, Storage::Memory),
            async |server, space| {
                fill_up(space, |id| Job::new(QUEUE, id, 100_000)).await;
                let readers = clients(server, 200).await;
                let read = |reader: &Space, id| {
                    tokio::spawn(reader.read(Job::template().id(id)).into_future())
                };
                for read in readers
                    .iter()
                    .flat_map(|reader| (0..200).map(move |id| read(reader, id)))
                    .collect::<Vec<_>>()
                {
                    read.await.unwrap().unwrap();
                }
            },
        )
        .await;
        measure(
            filter,
            "full; as many waiting calls, transactions and events as fit",
            (64, Storage::Memory),
            async |_, space| {
                let _listener = space.notify(Job::template()).await.unwrap();
                fill_up(space, job).await;
                let takes: Vec<_> = (0..100_000)
                    .map(|id| {
                        tokio::spawn(space.take(Job::template().id(u64::MAX - id)).into_future())
                    })
                    .collect();
                let mut open = Vec::new();
                while let Ok(txn) = space.begin().lease(Duration::from_secs(600)).await
                    && !is_refused(&txn.read(Job::template()).await)
                {
                    open.push(txn);
                }
                takes.iter().for_each(|take| take.abort());
            },
        )
        .await;
        measure(
            filter,
            "one import into a data folder",
            (512, Storage::Synced),
            async |server, space| {
                const ROWS: u64 = 2_400_000;
                let mut file = std::io::BufWriter::new(tempfile::NamedTempFile::new().unwrap());
                (0..ROWS)
                    .for_each(|id| writeln!(file, r#"{{"f0":{id},"f1":"a short text"}}"#).unwrap());
                file.flush().unwrap();
                server.run(&["import", file.get_ref().path().to_str().unwrap(), "--type", "Wide"]);
                assert_eq!(space.count(any_wide()).await, Ok(ROWS));
            },
        )
        .await;
        measure(
            filter,
            "full; drained, and idle for 30 s",
            (256, Storage::Memory),
            async |_, space| {
                let count = fill_up(space, job).await;
                assert!(
                    space.read_if_exists(Job::template().id(count - 1)).await.unwrap().is_some()
                );
                assert_eq!(space.remove_all(Job::template()).await, Ok(count));
                sleep(Duration::from_secs(30)).await;
            },
        )
        .await;
    });
}
