//! Three partitions of three members, under load and under a cluster's faults. `SPACE_FAULTS` asks
//! for a longer run, which has every kind.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use space_client::Grouped;
use tokio::task::JoinSet;

use super::support::*;
use crate::cluster::faults::{AILMENTS, CRASHES, Fault};
use crate::cluster::members::Cluster;

const ACCOUNTS: u64 = 12;
const KEYS: u64 = 6;
const FEW: [(Fault, bool); 4] = [
    (Fault::RestartAll, false),
    (Fault::Pause, true),
    (Fault::Kill, true),
    (Fault::IsolateFromClientsToo, true),
];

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
            // A slow machine must not be left with a long queue at the end.
            if id < progress.handled.load(SeqCst) + 4 * KEYS {
                space.write(order(id % KEYS, id)).await?;
                progress.written.fetch_add(1, SeqCst);
            }
            tokio::time::sleep(ms(50)).await;
        }
        Ok(())
    });
    load
}

#[test]
fn through_faults_money_is_conserved_and_each_job_is_done_once_and_in_order() {
    let asked = std::env::var("SPACE_FAULTS").ok().map(|count| count.parse::<u32>().unwrap());
    let (mut kinds, faults) = match asked {
        Some(count) => (CRASHES.into_iter().chain(AILMENTS).collect(), count),
        None => (FEW.to_vec(), FEW.len() as u32),
    };
    BUSY.run_for(ms(300_000) + ms(30_000) * faults, async {
        let (mut partitions, mut rng) = (Cluster::init_partitions(3, 3).await, seeded());
        rng.shuffle(&mut kinds);
        for partition in &mut partitions {
            partition.preloaded.extend(asked.map_or(0..0, |_| 1..1000));
            partition.start_all().await;
        }
        let (space, progress) = (partitions[0].connect().await, Arc::<Progress>::default());
        for customer in 0..ACCOUNTS {
            space.write(Account { customer, balance: 100 }).await?;
        }
        for key in 0..KEYS {
            space.write(Log { shelf: 100 + key, done: Vec::new() }).await?;
        }
        let (mut load, counter) = (start_load(&space, &progress, &mut rng), Arc::clone(&progress));
        let worker = partitions[0].connect().await.worker(Order::template().customer(Grouped));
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
        goes_on().await;
        for (turn, (fault, strikes_leader)) in (0..faults as usize).zip(kinds.into_iter().cycle()) {
            let partition = &mut partitions[turn % 3];
            let victim =
                if strikes_leader { partition.leader().await } else { partition.follower().await };
            println!("{fault:?} of member {victim} of partition {}", turn % 3 + 1);
            fault.strike(partition, victim, &mut rng).await;
            goes_on().await;
            fault.undo(partition, victim);
            partition.recover().await;
        }
        // It must find the partitions at the addresses that they have now.
        let space = partitions[0].connect().await;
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
