//! Writing only once, seeing everything, and leases that outlive their program.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::SystemTime;

use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use space_client::{LeaseId, Operations, Removal};

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

async fn write_once(space: &impl Operations, id: u64) -> Result<bool, Error> {
    Ok(space.write(Job { id }).unless(Job::template().id(id)).await?.is_some())
}

/// Its closure borrows, and its future must still be `Send`.
async fn write_once_in_a_transaction(space: &impl Operations, id: &u64) -> Result<bool, Error> {
    space.transact_retrying(|txn| async move { write_once(&txn, *id).await }).await
}

#[test]
fn of_many_conditional_writes_at_once_exactly_one_writes() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let (clients, rounds) =
            ([world.space.clone(), world.another_client().await], transport.rounds(20));
        for id in 0..rounds {
            let attempt = async |number: usize| match (&clients[number % 2], number % 3) {
                (space, 0) => write_once(space, id).await,
                (space, 1) => {
                    let space = space.clone();
                    tokio::spawn(async move { write_once_in_a_transaction(&space, &id).await })
                        .await
                        .unwrap()
                }
                (space, _) => write_once(&space.begin().await?, id).await.map(|_| false),
            };
            let wrote = try_join_all((id as usize..).take(9).map(attempt)).await?;
            assert_eq!(wrote.into_iter().filter(|wrote| *wrote).count(), 1);
        }
        assert_each_once(drain(&world.space).await, rounds);

        let large = Blob::new(1, 1 << 20);
        for is_first in [true, false] {
            assert_eq!(
                world.space.write(&large).unless(Blob::template()).await?.is_some(),
                is_first
            );
        }
        let astray = world.space.write(Job { id: 1 }).unless(Job::template().id(2)).await;
        assert_says(astray.unwrap_err(), &["does not match", "`id`"]);
        Ok(())
    });
}

#[test]
fn a_delayed_entry_can_be_seen_replaced_and_called_off() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let (all, only) = (Job::template(), Job::template().id(1));
        let debounce =
            || space.update(&only, Job { id: 1 }).including_delayed().or_write().delay(HOUR);
        let (first, second) = (debounce().await?, debounce().await?);
        assert_eq!((first.old, second.old), (None, Some(Job { id: 1 })));
        assert!(first.lease.fence() < second.lease.fence());
        space.write(Job { id: 2 }).at(SystemTime::now() + HOUR).await?;
        space.write(Job { id: 3 }).at(SystemTime::UNIX_EPOCH).await?;
        assert!(space.write(Job { id: 2 }).unless_waiting(Job::template().id(2)).await?.is_none());

        assert_eq!(
            (space.count(&all).await?, space.count(&all).including_delayed().await?),
            (1, 3)
        );
        let listed: Vec<_> = space.contents(&all).including_delayed().await?.try_collect().await?;
        assert_eq!(listed, [1, 2, 3].map(|id| Job { id }));
        assert_eq!(space.read_if_exists(&all).including_delayed().await?, Some(Job { id: 1 }));
        assert_eq!(space.take_if_exists(&all).including_delayed().await?, Some(Job { id: 1 }));
        assert_eq!(space.remove_all(&all).including_delayed().await?, 2);

        assert_says(
            space.take(&all).timeout(HOUR).including_delayed().await.unwrap_err(),
            &["take_if_exists"],
        );
        assert_says(
            space.update(&only, Job { id: 1 }).timeout(HOUR).or_write().await.unwrap_err(),
            &["no timeout"],
        );
        Ok(())
    });
}

#[test]
fn a_committed_list_is_never_short_while_another_client_updates() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let (space, other, is_over) =
            (&world.space, world.another_client().await, AtomicBool::new(false));
        write_jobs(space, 0..10).await;
        let update = async {
            for id in (0..10).cycle().take_while(|_| !is_over.load(SeqCst)) {
                other
                    .transact(async |txn| txn.write(txn.take(Job::template().id(id)).await?).await)
                    .await?;
            }
            Ok(())
        };
        let list = async {
            for _ in 0..transport.rounds(100) {
                let list = space.contents(Job::template()).committed().await?;
                assert_each_once(list.map_ok(|job| job.id).try_collect().await?, 10);
                assert_eq!(space.count(Job::template()).committed().await?, 10);
            }
            is_over.store(true, SeqCst);
            Done::Ok(())
        };
        tokio::try_join!(update, list)?;
        let txn = other.begin().await?;
        txn.write(Job { id: 10 }).await?;
        assert_eq!(space.count(Job::template()).dirty().await?, 11);

        // More than a page, and entries that are yet to come move to the end.
        space.write_all((10..1500).map(|id| Job { id })).await?;
        let (mut list, mut listed) =
            (space.contents(Job::template()).committed().await?, Vec::new());
        while let Some(job) = list.try_next().await? {
            if job.id < 3 {
                let moved = Job { id: 1499 - job.id };
                space.update(Job::template().id(moved.id), moved).await?;
            }
            listed.push(job.id);
        }
        assert_each_once(listed, 1500);
        Ok(())
    });
}

#[test]
fn a_lookup_or_a_worker_with_several_templates_gets_the_earliest_of_all() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let only = |id: u64| Job::template().id(id);
        let waiting = tokio::spawn(space.take(only(8)).or(only(9)).into_future());
        write_jobs(&space, [1, 3, 2, 9]).await;
        assert_eq!((waiting.await.unwrap()?.id, space.read(only(2)).or(only(3)).await?.id), (9, 3));
        let worker = space.worker(only(2)).or(only(3));
        let handler = async |job: Job, txn: Transaction| {
            Ok(txn.write(Job { id: job.id * 10 }).await.map(drop)?)
        };
        worker.run_until(space.read(only(20)).into_future(), handler).await?;
        assert_eq!(drain(&space).await, [1, 30, 20]);
        Ok(())
    });
}

#[test]
fn a_stored_lease_and_a_listener_for_removals_outlast_a_restart() {
    #[derive(Entry)]
    struct Reminder {
        of: LeaseId,
    }

    run(async {
        let folder = tempfile::tempdir().unwrap();
        let builder = Server::builder().data_dir(folder.path()).manual_clock();
        let server = builder.clone().listen(private_address()).start().await.unwrap();
        let (space, address) = (Space::connect(server.url()).await?, server.local_addr());
        let lease = space.write(Job { id: 1 }).lease(HOUR).await?;
        space.write(Reminder { of: lease.id() }).await?;
        let mut removals = space.removals(Job::template()).await?;
        server.shutdown().await.unwrap();

        let server = builder.listen(address).start().await.unwrap();
        let other = server.space();
        assert!(!write_once(&other, 1).await?);
        assert!(other.write(Job { id: 2 }).await?.fence() > lease.fence());
        assert_eq!(removals.next().await.unwrap().unwrap_err(), Error::Missed);
        let stored = other.lease(other.take(Reminder::template()).await?.of);
        // Keeping it alive must not shorten it.
        let kept = stored.keep_alive();
        tokio::time::sleep(ms(100)).await;
        drop(kept);
        server.advance(HOUR / 2).await;
        stored.cancel().await?;
        let event = removals.next().await.unwrap()?;
        assert_eq!((event.entry.id, event.removal), (1, Some(Removal::Cancelled)));
        assert_eq!(stored.cancel().await, Err(Error::UnknownLease));
        Ok(())
    });
}

#[test]
fn a_retrying_transaction_starts_again_after_a_deadlock_or_a_restart_and_for_nothing_else() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let builder = Server::builder().data_dir(folder.path());
        let server = builder.clone().listen(private_address()).start().await.unwrap();
        let (space, address, runs) =
            (Space::connect(server.url()).await?, server.local_addr(), AtomicU32::new(0));
        write_jobs(&space, [1, 2]).await;
        let both_hold_one = tokio::sync::Barrier::new(2);
        let swap = |first: u64, second: u64| {
            let (runs, both_hold_one) = (&runs, &both_hold_one);
            space.transact_retrying(move |txn| async move {
                txn.read(Job::template().id(first)).exclusive().await?;
                if runs.fetch_add(1, SeqCst) < 2 {
                    both_hold_one.wait().await;
                }
                txn.read(Job::template().id(second)).exclusive().await?;
                Ok::<_, Box<dyn std::error::Error>>(())
            })
        };
        tokio::try_join!(swap(1, 2), swap(2, 1)).unwrap();
        assert_eq!(runs.swap(0, SeqCst), 3);

        let server = tokio::sync::Mutex::new(Some(server));
        let across_a_restart = async |txn: Transaction| {
            txn.write(Job { id: 3 }).await?;
            if runs.fetch_add(1, SeqCst) == 0 {
                let mut server = server.lock().await;
                server.take().unwrap().shutdown().await.unwrap();
                *server = Some(builder.clone().listen(address).start().await.unwrap());
            }
            Done::Ok(())
        };
        space.transact_retrying(across_a_restart).await?;
        assert_eq!((runs.swap(0, SeqCst), drain(&space).await), (2, vec![1, 2, 3]));

        let refuse = async |txn: Transaction| {
            runs.fetch_add(1, SeqCst);
            txn.write(Job { id: 4 }).await?;
            Done::Err(Error::Missed)
        };
        assert_eq!(space.transact_retrying(refuse).await, Err(Error::Missed));
        assert_eq!((runs.load(SeqCst), drain(&space).await), (1, vec![]));
        Ok(())
    });
}
