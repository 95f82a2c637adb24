//! Order and groups, through typed templates and workers.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use space_client::{Attempt, Grouped, Highest, JobError, Lowest};
use tokio::task::JoinSet;

use crate::durability::Served;
use crate::support::*;

#[derive(Clone, Debug, PartialEq, Entry)]
struct Task {
    customer: String,
    number: u64,
    priority: Option<u8>,
}

fn task(customer: &str, number: u64, priority: impl Into<Option<u8>>) -> Task {
    Task { customer: customer.into(), number, priority: priority.into() }
}

fn numbers(tasks: Vec<Task>) -> Vec<u64> {
    tasks.into_iter().map(|task| task.number).collect()
}

#[test]
fn lookups_and_batches_follow_the_order_and_all_other_calls_ignore_it() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let urgent = || Task::template().priority(Highest);
        let mut events = space.notify(urgent().customer(Grouped)).await?;
        let waiting = tokio::spawn(space.take(urgent()).into_future());
        let priorities = [Some(1), None, Some(9), Some(5), Some(9), Some(0), Some(5)];
        space
            .write_all(
                (0..).zip(priorities).map(|(number, priority)| task("ada", number, priority)),
            )
            .await?;
        assert_eq!(waiting.await.unwrap()?.number, 2);
        assert_eq!(space.read(Task::template().priority(Lowest.within(1..))).await?.number, 0);
        assert_eq!(space.read(Task::template().priority(Highest.within(..9))).await?.number, 3);
        assert_eq!(space.read(urgent().number(..2)).or(urgent().number(5..)).await?.number, 6);
        assert_eq!(space.count(urgent().customer(Grouped)).await?, 6);
        assert!(urgent().customer(Grouped).matches(&task("bo", 0, None)));
        assert_eq!(events.next().await.unwrap()?.entry.number, 0);
        assert_eq!(space.update(urgent(), task("ada", 7, 2)).await?.unwrap().old.number, 4);
        assert_eq!(numbers(space.take_many(urgent(), 9).await?), [3, 6, 7, 0, 5, 1]);

        assert_says(
            space.take(urgent().number(Lowest)).await.unwrap_err(),
            &["`priority`", "`number`"],
        );
        assert_says(
            space.take(urgent().customer(Grouped)).await.unwrap_err(),
            &["needs a transaction"],
        );
        Ok(())
    });
}

#[test]
fn times_are_ordered_as_instants_and_text_that_looks_like_one_as_text() {
    #[derive(Entry)]
    struct Offer {
        price: f32,
        until: SystemTime,
        label: String,
    }

    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        let now = SystemTime::now();
        space
            .write(Offer {
                price: 1.5,
                until: now + ms(999),
                label: "2030-01-01T12:00:00+09:00".into(),
            })
            .await?;
        space
            .write(Offer { price: 0.5, until: now + ms(1), label: "2030-01-01T11:00:00Z".into() })
            .await?;
        assert_eq!(space.read(Offer::template().price(Lowest.within(1.0..))).await?.price, 1.5);
        assert_eq!(space.read(Offer::template().until(Lowest.within(now..))).await?.price, 0.5);
        assert_eq!(space.read(Offer::template().label(Lowest)).await?.price, 0.5);
        let raw = RawTemplate::of_type("Offer").lowest("label").range("price", 0.0..);
        assert_eq!(space.read(raw).await?.get::<f32>("price")?, 1.5);
        Ok(())
    });
}

#[test]
fn a_batch_has_the_heads_of_groups_in_the_order_of_their_priorities() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        space
            .write_all([task("ada", 0, 1), task("ada", 1, 9), task("bo", 2, 5), task("cy", 3, 0)])
            .await?;
        for expected in [vec![2, 0, 3], vec![1]] {
            let txn = space.begin().await?;
            let heads =
                txn.take_many(Task::template().customer(Grouped).priority(Highest), 9).await?;
            assert_eq!(numbers(heads), expected);
            txn.commit().await?;
        }
        Ok(())
    });
}

#[derive(Debug, Entry)]
struct Handled {
    customer: String,
    number: u64,
}

/// Writes tasks for five customers, and has workers that often fail do them while `trouble` is made.
pub async fn each_group_keeps_its_order(
    spaces: [Space; 2],
    count: u64,
    trouble: impl AsyncFnOnce(&Space),
) -> Done {
    let (rng, mut workers) = (Arc::new(Mutex::new(seeded())), JoinSet::new());
    let handle = async |rng: Arc<Mutex<fastrand::Rng>>,
                        task: Task,
                        attempt: Attempt|
           -> Result<(), JobError> {
        let luck = rng.lock().unwrap().u8(..8);
        attempt.write(Handled { customer: task.customer, number: task.number }).await?;
        tokio::time::sleep(ms(luck.into())).await;
        match luck {
            0 => Err("no luck".into()),
            1 => Ok(attempt.snooze(ms(5)).await?),
            _ => Ok(()),
        }
    };
    for (space, priorities) in spaces.iter().zip([0..1, 1..2]) {
        let worker = space.worker(Task::template().customer(Grouped).priority(priorities));
        let worker = worker.concurrency(4).max_attempts(99).backoff(ms(1));
        workers.spawn(worker.run_with(Arc::clone(&rng), std::future::pending::<()>(), handle));
    }
    let [space, _] = &spaces;
    space
        .write_all(
            (0..count)
                .map(|number| task(&format!("c{}", number % 5), number, (number / 7 % 2) as u8)),
        )
        .await?;
    trouble(space).await;
    until(async || space.count(Handled::template()).await == Ok(count)).await;
    let (mut next, handled) = (BTreeMap::new(), space.take_many(Handled::template(), 4096).await?);
    for Handled { customer, number } in handled {
        let expected = next.insert(customer, number + 5).unwrap_or(number % 5);
        assert_eq!(number, expected);
    }
    Ok(())
}

/// Waits until more tasks have been done.
pub async fn progress(space: &Space) {
    let before = space.count(Handled::template()).await.unwrap();
    space.read(Handled::template().number(before + 10..)).await.unwrap();
}

#[test]
fn groups_keep_their_order_through_failures_and_crashes_among_workers_with_other_templates() {
    BUSY.run(async {
        let mut served = Served::start(&[]).await;
        let spaces = [Space::connect(&served.url).await?, Space::connect(&served.url).await?];
        let crashes = async |space: &Space| {
            for _ in 0..3 {
                progress(space).await;
                served.crash().await;
            }
        };
        each_group_keeps_its_order(spaces, 400, crashes).await
    });
}
