//! Servers that freeze or wait, and disks that hang.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::process::Signal;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::preload::Preloaded;
use crate::processes::signal;
use crate::support::*;

/// Longer than a transaction's lease.
const STALL: Duration = Duration::from_secs(12);

/// Eight jobs are running, and a lease is kept alive, from before `stall` until after it.
async fn nothing_that_is_kept_alive_is_lost(stall: impl AsyncFn(&Preloaded)) -> Done {
    let server = Preloaded::start().await;
    let space = Space::connect(&server.shell.url).await?;
    write_jobs(&space, 0..8).await;
    let _kept = space.write(Blob::new(1, 1)).lease(ms(6000)).await?.keep_alive();
    space.write(Blob::new(2, 1)).lease(ms(6000)).await?;

    let (runs, may_end) = (Arc::new(AtomicU64::new(0)), watch::Sender::new(false));
    let handler = |_: Job, _| {
        runs.fetch_add(1, SeqCst);
        let mut may_end = may_end.subscribe();
        async move { Ok(may_end.wait_for(|may_end| *may_end).await.map(drop)?) }
    };
    let events = async {
        until(async || runs.load(SeqCst) == 8).await;
        stall(&server).await;
        let (kept, plain) = (Blob::template().id(1), Blob::template().id(2));
        assert_eq!((space.count(kept).await, space.count(plain).await), (Ok(1), Ok(0)));
        may_end.send_replace(true);
    };
    space.worker(Job::template()).concurrency(8).backoff(ms(0)).run_until(events, handler).await?;
    assert_eq!((runs.load(SeqCst), drain(&space).await), (8, vec![]));
    Ok(())
}

#[test]
fn a_frozen_server_does_not_charge_its_stall_to_clients() {
    run(nothing_that_is_kept_alive_is_lost(async |server| {
        signal(&server.child, Signal::STOP);
        sleep(STALL).await;
        signal(&server.child, Signal::CONT);
        until(async || server.log().contains("the server stalled for")).await;
    }));
}

#[test]
fn a_hanging_disk_does_not_stop_renewals() {
    run(nothing_that_is_kept_alive_is_lost(async |server| {
        let flag = server.shell.path().join("disk-hangs");
        std::fs::write(&flag, "").unwrap();
        sleep(STALL).await;
        std::fs::remove_file(flag).unwrap();
    }));
}

#[test]
fn a_transaction_waits_for_the_disk_at_its_commit_and_not_at_its_writes() {
    run(async {
        let server = Preloaded::start().await;
        let (space, flag) =
            (Space::connect(&server.shell.url).await?, server.shell.path().join("disk-hangs"));
        // A quick disk would be synced by the engine's own thread.
        crate::preload::set(server.shell.path(), "disk-slow", 5);
        write_jobs(&space, 0..1).await;
        let txn = space.begin().await?;
        std::fs::write(&flag, "").unwrap();
        let plain = tokio::spawn(space.write(Job { id: 1 }).into_future());
        for id in 2..5 {
            txn.write(Job { id }).await?;
        }
        let commit = tokio::spawn(txn.commit().into_future());
        sleep(ms(200)).await;
        assert!(!plain.is_finished() && !commit.is_finished());
        std::fs::remove_file(flag).unwrap();
        commit.await.unwrap()?;
        assert_eq!(space.count(Job::template()).await?, 5);
        Ok(())
    });
}

#[test]
fn closing_ends_although_the_disk_hangs_under_an_open_transaction() {
    run(async {
        let server = Preloaded::start().await;
        let space = Space::connect(&server.shell.url).await?;
        let _open = space.begin().await?;
        std::fs::write(server.shell.path().join("disk-hangs"), "").unwrap();
        let write = tokio::spawn(space.write(Job { id: 1 }).into_future());
        tokio::time::sleep(ms(200)).await;
        assert_eq!(space.try_close().await, Err(Error::OutcomeUnknown));
        assert_eq!(write.await.unwrap().unwrap_err(), Error::OutcomeUnknown);
        Ok(())
    });
}

#[test]
fn calls_to_a_server_whose_disk_hangs_end_with_the_retry_window_and_say_why() {
    run(async {
        let server = Preloaded::start().await;
        let space = Space::builder().retry_window(ms(1)).connect(&server.shell.url).await?;
        let flag = server.shell.path().join("disk-hangs");
        std::fs::write(&flag, "").unwrap();
        assert_eq!(space.write(Job { id: 1 }).await.unwrap_err(), Error::OutcomeUnknown);
        assert_says(space.count(Job::template()).await.unwrap_err(), &["its disk may hang"]);
        assert_says(server.log(), &["the disk has not synced"]);
        std::fs::remove_file(flag).unwrap();
        until(async || space.count(Job::template()).await == Ok(1)).await;
        Ok(())
    });
}

#[test]
fn a_server_sleeps_between_leases_that_end_soon_after_each_other() {
    run(async {
        let server = Preloaded::start().await;
        let space = Space::connect(&server.shell.url).await?;
        for id in 0..60 {
            space.write(Job { id }).lease(ms(50 * (id + 1))).await?;
        }
        let hundredths_of_a_second_used = || {
            let stat = format!("/proc/{}/stat", server.child.id().unwrap());
            let stat = std::fs::read_to_string(stat).unwrap();
            let user_and_system = stat.rsplit_once(')').unwrap().1.split(' ').skip(12).take(2);
            user_and_system.map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>()
        };
        let before = hundredths_of_a_second_used();
        sleep(ms(3000)).await;
        let used = hundredths_of_a_second_used() - before;
        assert!(used < 100, "it has used {used}0 ms of a core");
        Ok(())
    });
}
