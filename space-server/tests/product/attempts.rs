//! What a handler can do with its attempt, and what ends one.

use std::future::pending;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use space_client::{Attempt, Grouped, JobError, Operations};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;
use tracing_subscriber::util::SubscriberInitExt;

use crate::processes::{signal, spawn_client};
use crate::support::*;

const SHORT_LEASE: Duration = Duration::from_millis(900);

#[derive(Debug, PartialEq, Entry)]
struct Sent {
    id: u64,
    tries: u32,
}

async fn until_there_are(count: u64, space: &Space, template: impl Template) {
    until(async || space.count(&template).await.is_ok_and(|now| now >= count)).await;
}

async fn note_sent(space: &impl Operations, id: u64, tries: u32) -> Done {
    space.write(Sent { id, tries }).await.map(drop)
}

/// What a child process does.
pub async fn play(role: &str, space: Space) -> Done {
    let worker = space
        .worker(Job::template())
        .concurrency(8)
        .max_attempts(3)
        .backoff(ms(1))
        .lease(SHORT_LEASE);
    if role == "frozen worker" {
        let handler = async |space: Space, _, _| {
            space.write(Blob::new(1, 0)).await?;
            space.read(Blob::template().id(2)).await?;
            space.write(Blob::new(3, 0)).await.map(drop)
        };
        return worker
            .run_with(space.clone(), space.read(Blob::template().id(2)).into_future(), handler)
            .await;
    }
    let handler = async |space: Space, job: Job, attempt: Attempt| {
        if attempt.number() == 1 {
            space.write(Blob::new(job.id, 0)).await?;
            for id in 0..8 {
                space.read(Blob::template().id(id)).await?;
            }
        }
        match (job.id, attempt.number()) {
            (3, _) => std::process::exit(1),
            (_, 1) => pending().await,
            (id, number) => {
                tokio::time::sleep(ms(50)).await;
                note_sent(&attempt, id, number).await
            }
        }
    };
    let all_over = async {
        until_there_are(7, &space, Sent::template()).await;
        until_there_are(1, &space, DeadLetter::template()).await;
    };
    worker.run_with(space.clone(), all_over, handler).await
}

#[test]
fn a_handler_has_its_state_and_its_number_and_may_snooze_give_up_or_fail_with_any_error() {
    async fn send(snoozes: Arc<AtomicU64>, job: Job, attempt: Attempt) -> anyhow::Result<()> {
        note_sent(&attempt, job.id, attempt.number()).await?;
        match job.id {
            0 if snoozes.fetch_add(1, SeqCst) < 5 => Ok(attempt.snooze(ms(1)).await?),
            1 if !attempt.is_last() => anyhow::bail!("not yet"),
            2 => Ok(attempt.give_up("no address").await?),
            3 => Err(anyhow::anyhow!("the disk is full").context("it cannot be rendered")),
            _ => Ok(()),
        }
    }

    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        write_jobs(&space, 0..4).await;
        let all_over = async {
            until_there_are(2, &space, DeadLetter::template()).await;
            until_there_are(2, &space, Sent::template()).await;
        };
        space
            .worker(Job::template())
            .max_attempts(3)
            .backoff(ms(1))
            .run_with(Arc::default(), all_over, send)
            .await?;
        let sent = space.take_many(Sent::template().id(space_client::Lowest), 9).await?;
        assert_eq!(sent, [Sent { id: 0, tries: 1 }, Sent { id: 1, tries: 3 }]);
        assert_eq!(space.take(DeadLetter::template().attempts(1)).await?.error, "no address");
        assert_eq!(
            space.take(DeadLetter::template().attempts(3)).await?.error,
            "it cannot be rendered: the disk is full"
        );
        Ok(())
    });
}

#[test]
fn a_long_job_hears_of_the_shutdown_and_can_leave_at_no_cost() {
    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        space.write(Job { id: 1 }).await?;
        let handler = async |space: Space, _, attempt: Attempt| {
            note_sent(&space, 1, attempt.number()).await?;
            attempt.stopping().await;
            attempt.snooze(Duration::ZERO).await
        };
        for _ in 0..2 {
            let started =
                async { assert_eq!(space.take(Sent::template()).await.unwrap().tries, 1) };
            space
                .worker(Job::template())
                .grace(Duration::MAX)
                .run_with(space.clone(), started, handler)
                .await?;
        }
        assert_eq!(drain(&space).await, [1]);
        Ok(())
    });
}

#[test]
fn a_handler_that_hangs_is_dropped_at_its_timeout_or_when_its_transaction_ends() {
    for is_aborted in [false, true] {
        run(async {
            let World { space, server: _server, .. } = World::new(Transport::Quic).await;
            write_jobs(&space, 0..2).await;
            let handler = move |space: Space, job: Job, attempt: Attempt| async move {
                if job.id == 1 {
                    return note_sent(&attempt, 1, 1).await;
                } else if is_aborted {
                    space.transaction(attempt.id()).abort().await?;
                }
                pending().await
            };
            let worker = space.worker(Job::template()).max_attempts(1);
            let worker = if is_aborted { worker } else { worker.timeout(ms(1500)) };
            worker
                .run_with(space.clone(), until_there_are(1, &space, Sent::template()), handler)
                .await?;
            let cause = if is_aborted { "its transaction ended" } else { "timed out after 1.5s" };
            assert_says(space.take(DeadLetter::template()).await?.error, &[cause]);
            Ok(())
        });
    }
}

#[test]
fn a_handler_that_ends_its_own_transaction_runs_on() {
    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        write_jobs(&space, 0..2).await;
        let handler = |job: Job, txn: Transaction| {
            let space = space.clone();
            async move {
                if job.id == 0 { txn.commit() } else { txn.abort() }.await?;
                tokio::time::sleep(SHORT_LEASE).await;
                Ok(note_sent(&space, job.id, 1).await?)
            }
        };
        let worker =
            space.worker(Job::template()).concurrency(2).max_attempts(1).lease(SHORT_LEASE);
        worker.run_until(until_there_are(2, &space, Sent::template()), handler).await
    });
}

#[test]
fn a_frozen_workers_handler_takes_no_further_step_once_another_has_done_its_job() {
    run(async {
        let World { space, server, .. } = World::new(Transport::Quic).await;
        space.write(Job { id: 1 }).await?;
        let mut child = spawn_client(&server.url(), "frozen worker");
        space.take(Blob::template().id(1)).await?;
        signal(&child, Signal::STOP);
        space.take(Job::template()).await?;
        space.write(Blob::new(2, 0)).await?;
        signal(&child, Signal::CONT);
        assert!(child.wait().await.unwrap().success());
        assert_eq!(space.count(Blob::template().id(3)).await?, 0);
        Ok(())
    });
}

#[test]
fn a_job_that_kills_its_process_takes_no_neighbour_along() {
    BUSY.run(async {
        let World { space, server, .. } = World::new(Transport::Quic).await;
        write_jobs(&space, 0..8).await;
        while !spawn_client(&server.url(), "poisoned worker").wait().await.unwrap().success() {}
        let letter = space.take(DeadLetter::template()).await?;
        assert_eq!((Job::from_raw(&letter.entry)?, letter.attempts), (Job { id: 3 }, 3));
        assert_eq!(space.count(Sent::template().tries(2)).await?, 7);
        Ok(())
    });
}

#[test]
fn handlers_that_block_for_longer_than_the_lease_run_once_and_their_results_are_committed() {
    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        write_jobs(&space, 0..6).await;
        let render = |job: Job| {
            std::thread::sleep(2 * SHORT_LEASE);
            assert!(job.id != 5, "a bad tile");
            anyhow::Ok([Sent { id: job.id, tries: 1 }])
        };
        let all_over = async {
            until_there_are(5, &space, Sent::template()).await;
            until_there_are(1, &space, DeadLetter::template()).await;
        };
        let worker =
            || space.worker(Job::template()).concurrency(6).max_attempts(1).lease(SHORT_LEASE);
        worker().run_blocking(all_over, render).await?;
        assert_eq!(
            space.take(DeadLetter::template()).await?.error,
            "the handler panicked: a bad tile"
        );

        let (release, released) = std::sync::mpsc::channel::<()>();
        let released = Mutex::new(released);
        write_jobs(&space, 0..2).await;
        let stuck = move |_| released.lock().unwrap().recv().map(drop);
        let first_has_timed_out = async {
            space.read(DeadLetter::template().error("it timed out after 10ms")).await.unwrap();
            assert_eq!(
                space.take(Job::template()).await.unwrap().id,
                1,
                "the thread has given up its slot"
            );
            drop(release);
        };
        worker().concurrency(1).timeout(ms(10)).run_blocking(first_has_timed_out, stuck).await
    });
}

#[test]
fn a_thread_that_has_timed_out_keeps_its_group_until_it_returns() {
    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        space.write_all([Job { id: 1 }, Job { id: 1 }]).await?;
        let steps = Arc::new(Mutex::new(Vec::new()));
        let noted = Arc::clone(&steps);
        let slow = move |_| {
            noted.lock().unwrap().push("begins");
            std::thread::sleep(ms(300));
            noted.lock().unwrap().push("ends");
            anyhow::Ok(())
        };
        let worker = space.worker(Job::template().id(Grouped)).max_attempts(1).timeout(ms(10));
        let both_failed = until_there_are(2, &space, DeadLetter::template());
        worker.concurrency(2).run_blocking(both_failed, slow).await?;
        assert_eq!(*steps.lock().unwrap(), ["begins", "ends", "begins", "ends"]);
        Ok(())
    });
}

#[test]
fn a_job_with_a_newer_variant_waits_for_a_newer_worker() {
    #[derive(Serialize, Deserialize)]
    enum OldWay {
        Post,
    }

    #[derive(Serialize, Deserialize)]
    enum NewWay {
        Post,
        Drone { range: u8 },
    }

    #[derive(Entry)]
    #[entry(name = "Delivery")]
    struct Old {
        way: OldWay,
    }

    #[derive(Entry)]
    #[entry(name = "Delivery")]
    struct New {
        way: NewWay,
    }

    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        space.write_all((0..5).map(|range| New { way: NewWay::Drone { range } })).await?;
        space.write(New { way: NewWay::Post }).await?;
        let old = space.worker(Old::template()).max_attempts(1).backoff(Duration::ZERO);
        let done = |count| until_there_are(count, &space, Sent::template());
        old.run_with((), done(1), async |(), _, attempt: Attempt| {
            note_sent(&attempt, 0, attempt.number()).await
        })
        .await?;
        let new = space.worker(New::template()).max_attempts(1);
        new.run_with((), done(6), async |(), _, attempt: Attempt| {
            note_sent(&attempt, 1, attempt.number()).await
        })
        .await?;
        assert_eq!(space.count(Sent::template().id(1).tries(1)).await?, 5);
        Ok(())
    });
}

#[test]
fn idle_workers_share_a_burst() {
    on_both_transports(async |transport| {
        let (world, mut workers, (started, mut starts)) =
            (World::new(transport).await, JoinSet::new(), unbounded_channel());
        let hold = async |(started, number): (UnboundedSender<usize>, usize),
                          _,
                          _|
               -> Result<(), JobError> {
            started.send(number)?;
            pending().await
        };
        for number in 0..3 {
            let worker = world.another_client().await.worker(Job::template()).concurrency(30);
            workers.spawn(worker.run_with((started.clone(), number), pending::<()>(), hold));
        }
        world.until(|stats| stats.transactions == 24 && stats.waiters == 3).await;
        world.space.write_all((0..30).map(|id| Job { id })).await?;
        let mut shares = [0; 3];
        for _ in 0..30 {
            shares[starts.recv().await.unwrap()] += 1;
        }
        assert!(shares.iter().all(|share| *share >= 6), "{shares:?}");
        Ok(())
    });
}

#[test]
fn a_failure_is_logged_in_the_jobs_span_with_its_id_its_attempt_and_its_fate() {
    let log = tempfile::NamedTempFile::new().unwrap();
    // With only one subscriber, tracing asks the thread that first meets a span whether anybody wants it, and
    // remembers the answer. That can be another test's.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let _subscribed =
        tracing_subscriber::fmt().with_ansi(false).with_writer(log.reopen().unwrap()).set_default();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let id = runtime.block_on(async {
        let World { space, server: _server, .. } = World::new(Transport::InProcess).await;
        let id = space.write(Job { id: 1 }).await.unwrap().id();
        let handler = |_, _| async {
            tracing::info!("from the handler");
            Err("no\u{1b}luck".into())
        };
        let worker = space.worker(Job::template()).max_attempts(2).backoff(ms(1));
        worker
            .run_until(until_there_are(1, &space, DeadLetter::template()), handler)
            .await
            .unwrap();
        id
    });
    let log = std::fs::read_to_string(log).unwrap();
    let lines: Vec<_> =
        log.lines().filter(|line| line.contains(&format!("job{{job=\"Job\" id={id}"))).collect();
    assert_says(lines[0], &["attempt=1", "from the handler"]);
    assert_says(lines[1], &["WARN", "attempt=1", "will be tried again", "luck"]);
    assert_says(lines[3], &["WARN", "attempt=2", "becomes a dead letter"]);
    assert!(!log.contains('\u{1b}'));
}
