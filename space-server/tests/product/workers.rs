use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use rustix::process::Signal;
use space_client::JobError;
use tokio::sync::Barrier;

use crate::durability::Served;
use crate::participants::{Hang, Probe};
use crate::processes::{signal, spawn_client};
use crate::support::*;

const SHORT_LEASE: Duration = Duration::from_millis(700);

#[derive(Debug, PartialEq, Entry)]
struct Finished {
    id: u64,
}

async fn finish(job: Job, txn: Transaction) -> Result<(), JobError> {
    txn.write(Finished { id: job.id }).await?;
    Ok(())
}

async fn until_there_are(count: u64, space: &Space, template: impl Template) {
    until(async || space.count(&template).await.is_ok_and(|now| now >= count)).await;
}

async fn finished(space: &Space) -> Result<Vec<u64>, Error> {
    let all = crate::bulk::all_of(space.contents(Finished::template()).await?).await?;
    Ok(all.iter().map(|finished| finished.id).collect())
}

/// What a child process does.
pub async fn play(role: &str, space: Space) -> Done {
    let worker = space.worker(Job::template()).max_attempts(3).backoff(ms(1)).lease(SHORT_LEASE);
    if role == "doomed worker" {
        return worker.run(|_, _| async { std::process::exit(1) }).await;
    }
    let told_to_go_on = || space.read(Blob::template().id(2)).into_future();
    let stuck = |job, txn: Transaction| {
        let (started, go_on) = (space.write(Blob::new(1, 0)), told_to_go_on());
        async move {
            finish(job, txn).await?;
            started.await?;
            Ok(go_on.await.map(drop)?)
        }
    };
    worker.run_until(told_to_go_on(), stuck).await
}

#[test]
fn failed_attempts_leave_nothing_and_hopeless_jobs_become_dead_letters() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let undecodable = RawEntry::builder("Job").tag("Old").payload("id", "seven").build()?;
        space.write(&undecodable).await?;
        write_jobs(&space, 0..5).await;
        let mut attempts = [0; 5];
        let handler = |job: Job, txn| {
            let id = job.id;
            attempts[id as usize] += 1;
            let attempt = attempts[id as usize];
            assert!(id != 0, "before the future");
            async move {
                finish(job, txn).await?;
                assert!(id != 1, "in the future");
                if id == 2 || id == 3 && attempt < 3 {
                    Err("é".repeat(3000).into())
                } else {
                    Ok(())
                }
            }
        };
        let all_over = async {
            until_there_are(4, &space, DeadLetter::template()).await;
            until_there_are(2, &space, Finished::template()).await;
        };
        space
            .worker(Job::template())
            .max_attempts(3)
            .backoff(ms(1))
            .run_until(all_over, handler)
            .await?;
        assert_eq!((attempts, space.count(Finished::template()).await?), ([3, 3, 3, 3, 1], 2));

        let letter = space.take(DeadLetter::template().type_name("Job").attempts(1)).await?;
        assert_eq!(letter.entry, undecodable);
        assert_says(letter.error, &["does not decode"]);
        for (id, error) in [
            "the handler panicked: before the future",
            "the handler panicked: in the future",
            &"é".repeat(2048),
        ]
        .into_iter()
        .enumerate()
        {
            assert_eq!(
                space.put_back(DeadLetter::template().error(error)).await?.unwrap().attempts,
                3
            );
            assert_eq!(drain(&space).await, [id as u64]);
        }
        assert_eq!(space.put_back(DeadLetter::template()).await?, None);
        Ok(())
    });
}

#[test]
fn concurrency_is_reached_and_never_passed_and_a_job_that_backs_off_takes_no_slot() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        write_jobs(&world.space, 0..44).await;
        let (together, running) = (Arc::new(Barrier::new(4)), Arc::new(AtomicUsize::new(0)));
        let handler = |job: Job, txn| {
            let (together, running) = (Arc::clone(&together), Arc::clone(&running));
            async move {
                assert!(job.id >= 4 && running.fetch_add(1, SeqCst) < 4);
                together.wait().await;
                running.fetch_sub(1, SeqCst);
                finish(job, txn).await
            }
        };
        let worker = world.space.worker(Job::template()).concurrency(4).backoff(Duration::MAX);
        worker.run_until(until_there_are(40, &world.space, Finished::template()), handler).await?;
        world.until(|stats| (stats.entries, stats.transactions, stats.waiters) == (44, 0, 0)).await;
        Ok(())
    });
}

#[test]
fn a_commit_that_hangs_neither_starts_the_next_job_nor_keeps_it_from_others() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let (_probe, enrolment) = Probe::hanging(Hang::InPrepare).enrol("slow", 1);
        write_jobs(&world.space, 0..2).await;
        let (started, mut starts) = tokio::sync::mpsc::unbounded_channel();
        let worker = world.space.worker(Job::template()).max_attempts(1).run(move |job, txn| {
            started.send((job.id, txn.id())).unwrap();
            let join = txn.join(&enrolment);
            async move { Ok(join.await?) }
        });
        let _worker = tokio::spawn(worker);
        let (_, first) = starts.recv().await.unwrap();
        let txn = world.space.transaction(first);
        until(async || txn.state().await == Ok(space_client::TransactionState::Voting)).await;
        assert_eq!(world.space.take(Job::template()).await?, Job { id: 1 });
        assert!(starts.is_empty());
        txn.abort().await?;
        write_jobs(&world.space, [2]).await;
        assert_eq!(starts.recv().await.unwrap().0, 2);
        Ok(())
    });
}

#[test]
fn a_handler_that_panics_as_it_is_dropped_does_not_end_its_worker() {
    struct Bomb;

    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("as it is dropped");
        }
    }

    run(async {
        let World { space, server: _server, .. } = World::new(Transport::InProcess).await;
        write_jobs(&space, 0..3).await;
        let worker = space.worker(Job::template()).max_attempts(1).timeout(ms(10));
        let hang = async |_, _| {
            let _bomb = Bomb;
            pending().await
        };
        worker.run_until(until_there_are(3, &space, DeadLetter::template()), hang).await
    });
}

#[test]
fn a_shutdown_takes_no_more_lets_jobs_finish_and_cuts_off_the_rest() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let space = &world.space;
        write_jobs(space, 0..3).await;
        let (started, stopping) = (AtomicUsize::new(0), tokio::sync::watch::Sender::new(false));
        let handler = |job: Job, txn| {
            started.fetch_add(1, SeqCst);
            let mut stopping = stopping.subscribe();
            async move {
                stopping.wait_for(|stopping| *stopping).await?;
                if job.id == 0 { finish(job, txn).await } else { pending().await }
            }
        };
        let shutdown = async {
            until(async || started.load(SeqCst) == 2).await;
            stopping.send_replace(true);
        };
        space
            .worker(Job::template())
            .concurrency(2)
            .max_attempts(1)
            .grace(ms(2000))
            .run_until(shutdown, handler)
            .await?;
        assert_says(space.take(DeadLetter::template()).await?.error, &["shut down"]);
        assert_eq!((finished(space).await?, drain(space).await), (vec![0], vec![2]));
        Ok(())
    });
}

#[test]
fn a_worker_ends_on_what_waiting_cannot_cure() {
    run(async {
        let world = World::new(Transport::Quic).await;
        let reader = Space::connect(world.server.read_only_url()).await?;
        assert_says(reader.worker(Job::template()).run(finish).await.unwrap_err(), &["read-only"]);
        assert_says(
            world.space.worker(Job::template()).concurrency(0).run(finish).await.unwrap_err(),
            &["concurrency"],
        );
        let worker = tokio::spawn(world.space.worker(Job::template()).run(finish));
        world.until(|stats| stats.waiters == 1).await;
        world.space.close().await;
        assert_eq!(worker.await.unwrap(), Err(Error::Closed));
        Ok(())
    });
}

#[test]
fn a_job_that_runs_for_ten_leases_runs_once() {
    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        space.write(Job { id: 1 }).await?;
        let mut runs = 0;
        let slow = |job, txn| {
            runs += 1;
            async {
                tokio::time::sleep(10 * SHORT_LEASE).await;
                finish(job, txn).await
            }
        };
        let worker =
            space.worker(Job::template()).concurrency(2).backoff(Duration::ZERO).lease(SHORT_LEASE);
        worker.run_until(until_there_are(1, &space, Finished::template()), slow).await?;
        assert_eq!(runs, 1);
        Ok(())
    });
}

#[test]
fn a_paused_workers_job_goes_to_another_and_its_own_commit_fails() {
    run(async {
        let World { space, server, .. } = World::new(Transport::Quic).await;
        space.write(Job { id: 1 }).await?;
        let mut child = spawn_client(&server.url(), "stuck worker");
        space.take(Blob::template().id(1)).await?;
        signal(&child, Signal::STOP);
        space
            .worker(Job::template())
            .run_until(until_there_are(1, &space, Finished::template()), finish)
            .await?;
        space.write(Blob::new(2, 0)).await?;
        signal(&child, Signal::CONT);
        assert!(child.wait().await.unwrap().success());
        assert_eq!((finished(&space).await?, drain(&space).await), (vec![1], vec![]));
        Ok(())
    });
}

#[test]
fn a_job_that_kills_its_process_becomes_a_dead_letter_though_the_server_restarts() {
    run(async {
        let mut served = Served::start(&[]).await;
        let space = Space::connect(&served.url).await?;
        space.write(Job { id: 1 }).await?;
        for attempt in 1..=3 {
            assert_eq!(
                spawn_client(&served.url, "doomed worker").wait().await.unwrap().code(),
                Some(1)
            );
            if attempt == 1 {
                served.crash().await;
            }
        }
        let letter = space.take(DeadLetter::template()).await?;
        assert_eq!((Job::from_raw(&letter.entry)?, letter.attempts), (Job { id: 1 }, 3));
        assert_says(letter.error, &["lease expired"]);
        Ok(())
    });
}

#[test]
fn a_delayed_entry_comes_after_a_restart_and_not_early() {
    run(async {
        let mut served = Served::start(&[]).await;
        let (space, start) = (Space::connect(&served.url).await?, Instant::now());
        space.write(Job { id: 1 }).delay(ms(2000)).await?;
        let taker = tokio::spawn(space.take(Job::template()).into_future());
        served.crash().await;
        assert_eq!(taker.await.unwrap()?, Job { id: 1 });
        // The server's two runs read the wall clock, which may be adjusted a little.
        assert!(start.elapsed() > ms(1950));
        Ok(())
    });
}

#[test]
fn workers_outlive_outages_past_their_retry_window_and_each_result_comes_once() {
    run(async {
        let mut served = Served::start(&[]).await;
        let space = Space::connect(&served.url).await?;
        let impatient = Space::builder()
            .retry_window(ms(100))
            .connect_timeout(ms(1000))
            .connect(&served.url)
            .await?;
        let worker = impatient
            .worker(Job::template())
            .concurrency(8)
            .max_attempts(100)
            .backoff(ms(1))
            .lease(SHORT_LEASE);
        let worker = tokio::spawn(worker.run(finish));
        for (round, outage) in [0, 2500, 0].into_iter().enumerate() {
            let first = 300 * round as u64;
            space.write_all((first..first + 300).map(|id| Job { id })).await?;
            space.read(Finished::template().id(first + 20..)).await?;
            served.kill().await;
            tokio::time::sleep(ms(outage)).await;
            served.revive().await;
        }
        until_there_are(900, &space, Finished::template()).await;
        assert_each_once(finished(&space).await?, 900);
        assert_eq!((drain(&space).await, worker.is_finished()), (vec![], false));
        Ok(())
    });
}

#[entry_trait]
trait Chore {
    fn result(&self) -> u64;
}

#[derive(Entry)]
#[entry(is(Chore))]
struct Double {
    number: u64,
}

impl Chore for Double {
    fn result(&self) -> u64 {
        2 * self.number
    }
}

#[test]
fn a_worker_for_a_trait_leaves_subtypes_that_it_does_not_link() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        space.write(RawEntry::builder("Unlinked").tag("Chore").build()?).await?;
        space.write(Double { number: 21 }).await?;
        let done = space.read(Finished::template().id(42)).into_future();
        space
            .worker(<dyn Chore>::template())
            .run_until(done, |chore, txn| finish(Job { id: chore.result() }, txn))
            .await?;
        assert_eq!(space.remove_all(<dyn Chore>::template()).await?, 1);
        Ok(())
    });
}
