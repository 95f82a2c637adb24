//! Three partitions of three members, which are killed and paused under load. `SPACE_FAULTS` asks for a longer run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use rustix::process::Signal;
use space_client::Grouped;
use tokio::task::JoinSet;

use super::servers::Servers;
use super::support::*;

const ACCOUNTS: u64 = 12;
const KEYS: u64 = 6;
const PATIENT: Duration = Duration::from_secs(120);

/// The ids of a key's jobs, in the order in which they were done. Most lie in another partition than their jobs.
#[derive(Entry)]
struct Log {
    #[entry(routing)]
    shelf: u64,
    #[entry(payload)]
    done: Vec<u64>,
}

/// `from` is the lower, so that no two deadlock.
pub async fn transfer(space: &Space, from: u64, to: u64) -> Done {
    let work = |txn: Transaction| async move {
        for (customer, change) in [(from, -7), (to, 7)] {
            let Account { balance, .. } = txn.take(Account::template().customer(customer)).await?;
            txn.write(Account { customer, balance: balance + change }).await?;
        }
        Ok(())
    };
    space.transact(work).await
}

#[derive(Default)]
struct Progress {
    transfers: AtomicU64,
    written: AtomicU64,
    handled: AtomicU64,
    is_over: AtomicBool,
}

fn start_load(space: &Space, progress: &Arc<Progress>, rng: &mut fastrand::Rng) -> JoinSet<Done> {
    let mut load = JoinSet::new();
    for _ in 0..2 {
        let (space, progress, mut rng) = (space.clone(), Arc::clone(progress), rng.fork());
        load.spawn(async move {
            while !progress.is_over.load(SeqCst) {
                match transfer(&space, rng.u64(..ACCOUNTS / 2), rng.u64(ACCOUNTS / 2..ACCOUNTS))
                    .await
                {
                    Ok(()) => _ = progress.transfers.fetch_add(1, SeqCst),
                    Err(
                        Error::Transaction(_) | Error::OutcomeUnknown | Error::Unreachable { .. },
                    ) => {}
                    Err(error) => return Err(error),
                }
                tokio::time::sleep(ms(20)).await;
            }
            Ok(())
        });
    }
    let (space, progress) = (space.clone(), Arc::clone(progress));
    load.spawn(async move {
        while !progress.is_over.load(SeqCst) {
            let id = progress.written.load(SeqCst);
            space.write(order(id % KEYS, id)).await?;
            progress.written.fetch_add(1, SeqCst);
            tokio::time::sleep(ms(50)).await;
        }
        Ok(())
    });
    load
}

#[test]
fn through_kills_and_pauses_money_is_conserved_and_each_job_is_done_once_and_in_order() {
    let faults = std::env::var("SPACE_FAULTS").map_or(4, |count| count.parse().unwrap());
    BUSY.run_for(ms(300_000) + ms(30_000) * faults, async {
        let (mut servers, mut rng) = (Servers::start(3, 3).await, seeded());
        let (space, progress) = (servers.connect(PATIENT).await, Arc::<Progress>::default());
        for customer in 0..ACCOUNTS {
            space.write(Account { customer, balance: 100 }).await?;
        }
        for key in 0..KEYS {
            space.write(Log { shelf: 100 + key, done: Vec::new() }).await?;
        }
        let (mut load, counter) = (start_load(&space, &progress, &mut rng), Arc::clone(&progress));
        let worker = servers.connect(PATIENT).await.worker(Order::template().customer(Grouped));
        let worker = tokio::spawn(worker.concurrency(3).max_attempts(u32::MAX).backoff(ms(1)).run(
            move |order, txn| {
                let counter = Arc::clone(&counter);
                async move {
                    let mut log = txn.take(Log::template().shelf(100 + order.customer)).await?;
                    log.done.push(order.id);
                    txn.write(log).await?;
                    counter.handled.fetch_add(1, SeqCst);
                    Ok(())
                }
            },
        ));

        let counts = || {
            [&progress.transfers, &progress.written, &progress.handled]
                .map(|count| count.load(SeqCst))
        };
        let goes_on = async || {
            let before = counts();
            until(async || counts().into_iter().zip(before).all(|(now, before)| now > before + 6))
                .await;
        };
        for fault in 0..faults as usize {
            goes_on().await;
            let members = 3 * (fault % 3)..3 * (fault % 3) + 3;
            let victim = rng.usize(members.clone());
            match (fault + fault / 3) % 3 {
                0 => {
                    for member in members.clone() {
                        servers.kill(member).await;
                    }
                    members.for_each(|member| servers.revive(member));
                }
                1 => {
                    servers.signal(victim, Signal::STOP);
                    goes_on().await;
                    servers.signal(victim, Signal::CONT);
                }
                _ => {
                    servers.kill(victim).await;
                    goes_on().await;
                    servers.revive(victim);
                }
            }
        }
        goes_on().await;
        progress.is_over.store(true, SeqCst);
        while let Some(outcome) = load.join_next().await {
            outcome.unwrap()?;
        }
        until(async || {
            space.count(Order::template()).committed().including_delayed().await == Ok(0)
        })
        .await;
        worker.abort();

        let (mut total, written) = (0, progress.written.load(SeqCst));
        for customer in 0..ACCOUNTS {
            total += space.take(Account::template().customer(customer)).await?.balance;
        }
        assert_eq!(total, 100 * ACCOUNTS as i64);
        for key in 0..KEYS {
            let log = space.take(Log::template().shelf(100 + key)).await?;
            assert_eq!(log.done, Vec::from_iter((key..written).step_by(KEYS as usize)));
        }
        until(async || space.in_doubt().await == Ok(Vec::new())).await;
        assert_eq!(space.count(RawTemplate::any()).dirty().await?, 0);
        println!("{faults} faults; transfers, jobs and attempts: {:?}", counts());
        Ok(())
    });
}
