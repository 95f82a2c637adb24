//! A space that is full, and clients that ask for more than there is room for.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::future::join_all;

use crate::support::*;

const MIB: usize = 1 << 20;

#[derive(Debug, PartialEq, Entry)]
struct Finished {
    id: u64,
}

fn is_for_room(error: &Error) -> bool {
    matches!(error, Error::Limit { name, .. } if name == "memory_bytes")
}

/// Gives a world that has no room for another job, and how many it holds.
async fn full_of_jobs(transport: Transport) -> (World, u64) {
    let world = World::with(transport, |limits| limits.memory_bytes = 40_000).await;
    let mut count = 0;
    for size in [50, 1] {
        loop {
            match world.space.write_all((count..count + size).map(|id| Job { id })).await {
                Ok(_) => count += size,
                Err(error) => break assert!(is_for_room(&error), "{error}"),
            }
        }
    }
    (world, count)
}

async fn until_there_are(count: u64, space: &Space, template: impl Template) {
    until(async || space.count(&template).await == Ok(count)).await;
}

#[test]
fn a_worker_works_off_a_full_space() {
    on_both_transports(async |transport| {
        let (world, jobs) = full_of_jobs(transport).await;
        let space = &world.space;
        space
            .worker(Job::template())
            .concurrency(8)
            .max_attempts(1)
            .run_until(until_there_are(jobs, space, Finished::template()), |job, txn| async move {
                txn.write(Finished { id: job.id }).await?;
                Ok(())
            })
            .await?;
        assert_eq!(space.count(RawTemplate::any()).await?, jobs);
        Ok(())
    });
}

#[test]
fn a_job_that_is_refused_room_loses_no_attempt_and_goes_through_once_there_is_room() {
    on_both_transports(async |transport| {
        let (world, _) = full_of_jobs(transport).await;
        let (space, refusals) = (&world.space, Arc::new(AtomicUsize::new(0)));
        let make_room = async {
            until(async || refusals.load(SeqCst) >= 3).await;
            space.remove_all(Job::template().id(1..)).await.unwrap();
            space.read(Blob::template()).await.unwrap();
        };
        let grow = |_, txn: Transaction| {
            let refusals = Arc::clone(&refusals);
            async move {
                let written = txn.write(Blob::new(0, 10_000)).await;
                written.inspect_err(|_| _ = refusals.fetch_add(1, SeqCst))?;
                Ok(())
            }
        };
        let worker = space.worker(Job::template().id(0)).max_attempts(1).backoff(ms(1));
        worker.run_until(make_room, grow).await?;
        assert_eq!(space.count(RawTemplate::any()).await?, 1);
        Ok(())
    });
}

#[test]
fn a_job_whose_result_would_not_fit_an_empty_space_becomes_a_dead_letter() {
    on_both_transports(async |transport| {
        let world = World::with(transport, |limits| limits.memory_bytes = 40_000).await;
        let space = &world.space;
        space.write(Job { id: 1 }).await?;
        let worker = space.worker(Job::template()).max_attempts(2).backoff(ms(0));
        worker
            .run_until(until_there_are(1, space, DeadLetter::template()), |_, txn| async move {
                Ok(txn.write(Blob::new(0, 50_000)).await.map(drop)?)
            })
            .await?;
        assert_eq!(space.take(DeadLetter::template()).await?.attempts, 2);
        Ok(())
    });
}

#[test]
fn a_dead_letter_is_put_back_into_a_full_space() {
    on_both_transports(async |transport| {
        let (world, jobs) = full_of_jobs(transport).await;
        let space = &world.space;
        space
            .worker(Job::template().id(..5))
            .max_attempts(1)
            .run_until(until_there_are(5, space, DeadLetter::template()), |_, _| async {
                Err("no".into())
            })
            .await?;
        while space.put_back(DeadLetter::template()).await?.is_some() {}
        assert_each_once(drain(space).await, jobs);
        Ok(())
    });
}

#[test]
fn large_writes_without_room_are_refused_by_name_and_the_others_are_whole() {
    run(async {
        let world = World::with(Transport::Quic, |limits| limits.memory_bytes = 8 * MIB).await;
        let write = |id| world.space.write(Blob::new(id, 3 * MIB)).into_future();
        let mut written = 0;
        for (id, result) in (0..).zip(join_all((0..8).map(write)).await) {
            let found = world.space.read_if_exists(Blob::template().id(id)).await?;
            match result {
                Ok(_) => written += u64::from(found == Some(Blob::new(id, 3 * MIB))),
                Err(error) => assert!(is_for_room(&error) && found.is_none(), "{error}"),
            }
        }
        assert_eq!(written, 2);
        Ok(())
    });
}
