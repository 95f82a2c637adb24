//! Workers, groups and dead letters.

use std::sync::{Arc, Mutex};

use space_client::Grouped;

use super::support::*;

#[test]
fn workers_without_a_routing_value_do_each_job_once_and_each_key_in_order() {
    on_partitions(async |server, space| {
        let (seen, mut workers) = (Arc::new(Mutex::new(Vec::new())), tokio::task::JoinSet::new());
        for _ in 0..2 {
            let (seen, worker) =
                (Arc::clone(&seen), server.space().worker(Order::template().customer(Grouped)));
            workers.spawn(worker.concurrency(4).run(move |order, txn| {
                seen.lock().unwrap().push(order.clone());
                async move { Ok(txn.write(Job { id: order.id }).await.map(drop)?) }
            }));
        }
        for id in 0..120 {
            space.write(order(id % 8, id)).await?;
        }
        until(async || space.count(Job::template()).await == Ok(120)).await;
        assert_each_once(drain(&space).await, 120);
        let seen = seen.lock().unwrap().clone();
        assert!((0..8).all(|customer| {
            seen.iter()
                .filter(|order| order.customer == customer)
                .is_sorted_by_key(|order| order.id)
        }));
        assert_eq!(seen.len(), 120);
        Ok(())
    });
}

#[test]
fn full_partitions_are_worked_off_by_jobs_that_write_to_each_other() {
    run(async {
        let mut limits = space_server::Limits::default();
        limits.memory_bytes = 1 << 20;
        let server = Server::builder().limits(limits).partitions(3).start().await.unwrap();
        let (space, customers) = (server.space(), customers());
        for customer in customers {
            space.write_all((0..20).map(|id| order(customer, id))).await?;
            let filler = || Account { customer, balance: 0 };
            while space.write_all((0..100).map(|_| filler())).await.is_ok() {}
            while space.write(filler()).await.is_ok() {}
        }
        let are_done = until(async || space.count(Account::template().balance(1)).await == Ok(60));

        let worker = space.worker(Order::template()).concurrency(4);
        worker
            .run_until(are_done, |order, txn| {
                let next = customers
                    .into_iter()
                    .cycle()
                    .skip_while(|other| *other != order.customer)
                    .nth(1);
                let write = txn.write(Account { customer: next.unwrap(), balance: 1 });
                async move { Ok(write.await.map(drop)?) }
            })
            .await?;
        assert_says(space.write(order(customers[0], 0)).await.unwrap_err(), &["memory_bytes"]);
        Ok(())
    });
}

#[test]
fn a_group_must_lie_in_one_partition() {
    on_partitions(async |_, space| {
        space.write(order(1, 1)).await?;
        let worker = space.worker(Order::template().id(Grouped));
        assert_says(
            worker.run(async |_, _| Ok(())).await.unwrap_err(),
            &["grouped by that field", "`customer`"],
        );
        Ok(())
    });
}

#[test]
fn a_dead_letter_lies_where_its_job_did_and_can_be_put_back() {
    on_partitions(async |_, space| {
        space.write_all(customers().map(|customer| order(customer, 0))).await?;
        let are_dead = until(async || space.count(DeadLetter::template()).await == Ok(3));
        space
            .worker(Order::template())
            .max_attempts(1)
            .run_until(are_dead, async |_, _| Err("no".into()))
            .await?;
        assert_eq!(spread(&space).await, [1, 1, 1]);
        for _ in 0..3 {
            assert_eq!(space.put_back(DeadLetter::template()).await?.unwrap().error, "no");
        }
        assert_eq!(
            (space.count(Order::template()).await?, spread(&space).await),
            (3, vec![1, 1, 1])
        );
        Ok(())
    });
}
