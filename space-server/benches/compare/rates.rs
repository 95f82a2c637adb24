//! The same work on our server and on Redis.

use std::cell::Cell;
use std::num::NonZero;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use redis::aio::MultiplexedConnection;
use redis::{AsyncCommands, Direction};
use space_client::Lowest;
use space_client::prelude::*;

use crate::measure::{Figures, Work, alternate};
use crate::servers::{Ours, Redis, Storage};
use crate::work::{Job, MILLION, PAYLOAD, QUEUE, batches, fill, job, write_and_take};
use crate::{Filter, single_threaded};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Pairs {
        tasks: usize,
        connections: usize,
        payload: usize,
    },
    InProcess,
    Transactions,
    PingPong,
    /// Redis gets a pipeline of commands, or one command for the whole batch.
    Batches {
        is_pipeline: bool,
    },
    Workers,
    /// A million keys are there, and each write is of a new one or else of one of those.
    Conditional {
        is_new: bool,
    },
    /// A million entries wait, with random priorities, and so does each new one.
    Priorities,
}

const fn pairs(tasks: usize) -> Kind {
    Kind::Pairs { tasks, connections: 1, payload: PAYLOAD }
}

const BATCH: u64 = 100;

const MULTI_THREADED: &str = "256 tasks, multi-threaded client";

const ROWS: [(&str, Kind, Storage); 17] = [
    ("write and take, 256 tasks", pairs(256), Storage::Memory),
    ("write and take, 64 tasks", pairs(64), Storage::Memory),
    ("write and take, 1 task", pairs(1), Storage::Memory),
    ("256 tasks, synced to disk", pairs(256), Storage::Synced),
    ("transaction, 64 tasks", Kind::Transactions, Storage::Memory),
    ("ping-pong", Kind::PingPong, Storage::Memory),
    ("256 tasks, in process", Kind::InProcess, Storage::Memory),
    (MULTI_THREADED, pairs(256), Storage::Memory),
    (
        "64 connections",
        Kind::Pairs { tasks: 64, connections: 64, payload: PAYLOAD },
        Storage::Memory,
    ),
    (
        "64 KiB entries, 64 tasks",
        Kind::Pairs { tasks: 64, connections: 1, payload: 64 << 10 },
        Storage::Memory,
    ),
    ("batches of 100, beside pipelines", Kind::Batches { is_pipeline: true }, Storage::Memory),
    (
        "batches of 100, beside single commands",
        Kind::Batches { is_pipeline: false },
        Storage::Memory,
    ),
    ("worker, 64 jobs at once", Kind::Workers, Storage::Memory),
    ("worker, the same, synced to disk", Kind::Workers, Storage::Synced),
    ("unless, new keys, 256 tasks", Kind::Conditional { is_new: true }, Storage::Memory),
    ("unless, known keys, 256 tasks", Kind::Conditional { is_new: false }, Storage::Memory),
    ("by priority, 256 tasks", Kind::Priorities, Storage::Memory),
];

pub(crate) fn run(filter: &Filter) {
    match Redis::version() {
        Some(version) => println!(
            "Beside Redis {version}. Latencies are p50 / p99 of one unit of work, in µs, and so is the server's processor time for it.\n"
        ),
        None => println!(
            "redis-server is not on the PATH, so only our figures follow. On Debian: apt-get install redis-server\n"
        ),
    }
    println!(
        "| Work | Ratio (spread) | Ours, per second | Latency | Server time | Redis, per second | Latency | Server time |\n|---|---|---|---|---|---|---|---|"
    );
    for (name, kind, storage) in ROWS.into_iter().filter(|(name, ..)| filter.wants(name)) {
        let runtime = if name == MULTI_THREADED {
            tokio::runtime::Runtime::new().unwrap()
        } else {
            single_threaded()
        };
        let (ours, redis) = (Ours::start(storage), Redis::start(storage));
        let cpu_seconds = || {
            [ours.cpu_seconds(), redis.as_ref().map_or(0.0, |redis| redis.process.cpu_seconds())]
        };
        let (before, mut figures) = runtime.block_on(async {
            let embedded = space_server::Server::builder().start().await.unwrap();
            let mut sides = vec![our_side(kind, &ours, &embedded).await];
            if let Some(redis) = &redis {
                sides.push(redis_side(kind, redis).await);
            }
            (cpu_seconds(), alternate(&sides).await)
        });
        let after = cpu_seconds();
        if kind == Kind::Workers {
            // Ours would be only the time between two jobs' ends.
            figures.iter_mut().for_each(Figures::forget_latencies);
        }
        let side = |side: usize| {
            let micros = 1e6 * (after[side] - before[side]) / figures[side].units as f64;
            let is_elsewhere = side == 0 && kind == Kind::InProcess;
            format!(
                "{} | {}",
                figures[side],
                if is_elsewhere { String::new() } else { format!("{micros:.1}") }
            )
        };
        match &figures[..] {
            [ours, redis] => {
                println!("| {name} | {} | {} | {} |", ours.ratio_to(redis), side(0), side(1))
            }
            _ => println!("| {name} | | {} | | | |", side(0)),
        }
    }
}

/// Has this program measure only the rows of this table.
pub(crate) const ALONE: &str = "--only-rates";

/// Runs the headline rows again, in a network namespace whose loopback carries what Ethernet does.
pub(crate) fn run_with_small_packets(filter: &Filter) {
    if !filter.wants("MTU of 1,500") {
        return;
    }
    println!("\nWith an MTU of 1,500:");
    let rows =
        ["write and take, 256", "synced", MULTI_THREADED, "64 connections", "64 KiB", "worker"];
    let ran = Command::new("unshare")
        .args([
            "--map-root-user",
            "--net",
            "sh",
            "-c",
            r#"ip link set lo mtu 1500 up && exec "$0" "$@""#,
        ])
        .arg(std::env::current_exe().unwrap())
        .args(["--bench", ALONE])
        .args(rows)
        .status();
    if !ran.is_ok_and(|status| status.success()) {
        println!("That needs `unshare`, `ip`, and the right to make a network namespace.");
    }
}

async fn our_side(kind: Kind, server: &Ours, embedded: &space_server::Server) -> Work {
    match kind {
        Kind::Pairs { tasks, connections, payload } => write_and_take(
            futures_util::future::join_all((0..connections).map(|_| server.connect())).await,
            tasks,
            payload,
        ),
        Kind::InProcess => write_and_take(vec![embedded.space()], 256, PAYLOAD),
        Kind::Conditional { is_new } => {
            let space = server.connect().await;
            fill(&space, MILLION).await;
            space.read(Job::template().id(MILLION - 1)).await.unwrap();
            let next_key = keys(is_new);
            Work::new(256, move |_, _| {
                let id = next_key();
                let write =
                    space.write(Job::new(QUEUE, id, PAYLOAD)).unless(Job::template().id(id));
                async move { assert_eq!(write.await.unwrap().is_some(), is_new) }
            })
        }
        Kind::Priorities => {
            let (space, first) = (server.connect().await, Job::template().id(Lowest));
            for batch in batches(MILLION, |_| job(priority())) {
                space.write_all(batch).await.unwrap();
            }
            space.read(&first).await.unwrap();
            Work::new(256, move |_, _| {
                let (write, take) = (space.write(job(priority())), space.take(&first));
                async move {
                    write.await.unwrap();
                    take.await.unwrap();
                }
            })
        }
        Kind::Transactions => {
            let space = server.connect().await;
            fill(&space, 1000).await;
            Work::new(64, move |_, id| {
                let space = space.clone();
                async move {
                    let txn = space.begin().await.unwrap();
                    txn.take(Job::template().queue(QUEUE)).await.unwrap();
                    txn.write(Job::new(QUEUE, id, PAYLOAD)).await.unwrap();
                    txn.commit().await.unwrap();
                }
            })
        }
        Kind::Batches { .. } => {
            let space = server.connect().await;
            Work::new(4, move |_, id| {
                let space = space.clone();
                async move {
                    let jobs =
                        (0..BATCH).map(|offset| Job::new(QUEUE, id * BATCH + offset, PAYLOAD));
                    space.write_all(jobs).await.unwrap();
                    let taken = space.take_many(Job::template().queue(QUEUE), BATCH as usize).await;
                    assert_eq!(taken.unwrap().len() as u64, BATCH);
                }
            })
        }
        Kind::Workers => {
            let space = server.connect().await;
            fill(&space, 1000).await;
            // A unit is one handled job, which writes its successor. Between rounds the channel
            // fills up, and stops the worker.
            let (done, jobs) = tokio::sync::mpsc::channel(64);
            let worker = space.worker(Job::template().queue(QUEUE)).concurrency(64);
            tokio::spawn(worker.run(move |job, txn| {
                let done = done.clone();
                async move {
                    txn.write(job).await?;
                    Ok(done.send(()).await?)
                }
            }));
            let jobs = Arc::new(tokio::sync::Mutex::new(jobs));
            Work::new(1, move |_, _| {
                let jobs = Arc::clone(&jobs);
                async move { jobs.lock().await.recv().await.unwrap() }
            })
        }
        Kind::PingPong => {
            let (near, far) = (server.connect().await, server.connect().await);
            tokio::spawn(async move {
                while let Ok(ping) = far.take(Job::template().queue("ping")).await {
                    far.write(Job::new("pong", ping.id, PAYLOAD)).await.unwrap();
                }
            });
            Work::new(1, move |_, id| {
                let near = near.clone();
                async move {
                    near.write(Job::new("ping", id, PAYLOAD)).await.unwrap();
                    near.take(Job::template().queue("pong")).await.unwrap();
                }
            })
        }
    }
}

/// Keys that have not been used, or random ones of the first million.
fn keys(are_new: bool) -> impl Fn() -> u64 + Send + Sync {
    let next = AtomicU64::new(MILLION);
    move || if are_new { next.fetch_add(1, Relaxed) } else { fastrand::u64(..MILLION) }
}

/// They rise slowly, as deadlines do. Otherwise all that waits would soon be behind each new entry.
fn priority() -> u64 {
    thread_local!(static DRAWN: Cell<u64> = const { Cell::new(0) });
    DRAWN.replace(DRAWN.get() + 1) + fastrand::u64(..MILLION)
}

/// The job as a Redis user would store it, at the least cost.
pub fn packed(queue: &str, id: u64, payload: usize) -> Vec<u8> {
    let mut job = Vec::with_capacity(queue.len() + 8 + payload);
    job.extend_from_slice(queue.as_bytes());
    job.extend_from_slice(&id.to_le_bytes());
    job.resize(job.len() + payload, 7);
    job
}

async fn push(redis: &mut MultiplexedConnection, queue: &str, id: u64, payload: usize) {
    let _: u64 = redis.lpush(queue, packed(queue, id, payload)).await.unwrap();
}

async fn redis_side(kind: Kind, server: &Redis) -> Work {
    match kind {
        Kind::Pairs { tasks, connections, payload } => {
            let connections =
                futures_util::future::join_all((0..connections).map(|_| server.connect())).await;
            Work::new(tasks, move |task, id| {
                let mut redis = connections[task % connections.len()].clone();
                async move {
                    push(&mut redis, QUEUE, id, payload).await;
                    let job: Vec<u8> = redis.rpop(QUEUE, None).await.unwrap();
                    assert!(job.len() > payload);
                }
            })
        }
        Kind::Conditional { is_new } => {
            let (mut redis, next_key) = (server.connect().await, keys(is_new));
            for batch in batches(MILLION, |id| (id, packed(QUEUE, id, PAYLOAD))) {
                let () = redis.mset(&batch).await.unwrap();
            }
            Work::new(256, move |_, _| {
                let (mut redis, id) = (redis.clone(), next_key());
                async move {
                    let mut set = redis::cmd("SET");
                    let set = set.arg(id).arg(packed(QUEUE, id, PAYLOAD)).arg("NX");
                    assert_eq!(set.query_async::<bool>(&mut redis).await.unwrap(), is_new);
                }
            })
        }
        Kind::Priorities => {
            let mut redis = server.connect().await;
            for batch in batches(MILLION, |id| (priority(), packed(QUEUE, u64::MAX - id, PAYLOAD)))
            {
                let () = redis.zadd_multiple(QUEUE, &batch).await.unwrap();
            }
            Work::new(256, move |_, _| {
                let mut redis = redis.clone();
                async move {
                    let _: u64 = redis
                        .zadd(QUEUE, packed(QUEUE, fastrand::u64(..), PAYLOAD), priority())
                        .await
                        .unwrap();
                    let (job, _): (Vec<u8>, f64) = redis.zpopmin(QUEUE, 1).await.unwrap();
                    assert!(job.len() > PAYLOAD);
                }
            })
        }
        Kind::InProcess => Box::pin(redis_side(pairs(256), server)).await,
        Kind::Batches { is_pipeline: false } => {
            let redis = server.connect().await;
            Work::new(4, move |_, id| {
                let mut redis = redis.clone();
                async move {
                    let jobs = (0..BATCH).map(|offset| packed(QUEUE, id * BATCH + offset, PAYLOAD));
                    let _: u64 = redis.lpush(QUEUE, jobs.collect::<Vec<_>>()).await.unwrap();
                    let taken: Vec<Vec<u8>> =
                        redis.rpop(QUEUE, NonZero::new(BATCH as usize)).await.unwrap();
                    assert_eq!(taken.len() as u64, BATCH);
                }
            })
        }
        Kind::Batches { is_pipeline: true } => {
            let redis = server.connect().await;
            Work::new(4, move |_, id| {
                let mut redis = redis.clone();
                async move {
                    let (mut pushes, mut pops) = (redis::pipe(), redis::pipe());
                    for offset in 0..BATCH {
                        pushes.lpush(QUEUE, packed(QUEUE, id * BATCH + offset, PAYLOAD)).ignore();
                        pops.rpop(QUEUE, None);
                    }
                    pushes.exec_async(&mut redis).await.unwrap();
                    let taken: Vec<Vec<u8>> = pops.query_async(&mut redis).await.unwrap();
                    assert!(taken.iter().all(|job| job.len() > PAYLOAD));
                }
            })
        }
        Kind::Transactions | Kind::Workers => {
            let mut redis = server.connect().await;
            for id in 0..1000 {
                push(&mut redis, QUEUE, id, PAYLOAD).await;
            }
            Work::new(64, move |_, id| {
                let mut redis = redis.clone();
                async move {
                    let job: Vec<u8> = redis
                        .lmove(QUEUE, "working", Direction::Right, Direction::Left)
                        .await
                        .unwrap();
                    let mut finish = redis::pipe();
                    // The oldest job is at the tail, so that is where LREM starts to look.
                    finish
                        .atomic()
                        .lpush(QUEUE, packed(QUEUE, id, PAYLOAD))
                        .lrem("working", -1, job);
                    finish.exec_async(&mut redis).await.unwrap();
                }
            })
        }
        Kind::PingPong => {
            let (near, mut far) = (server.connect().await, server.connect().await);
            tokio::spawn(async move {
                while far.brpop::<_, (String, Vec<u8>)>("ping", 0.0).await.is_ok() {
                    push(&mut far, "pong", 0, PAYLOAD).await;
                }
            });
            Work::new(1, move |_, id| {
                let mut near = near.clone();
                async move {
                    push(&mut near, "ping", id, PAYLOAD).await;
                    let _: (String, Vec<u8>) = near.brpop("pong", 0.0).await.unwrap();
                }
            })
        }
    }
}
