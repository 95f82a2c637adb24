//! Transactions in one partition, and across several.

use space_client::AbortCause;

use super::support::*;
use crate::participants::Probe;

#[test]
fn a_transaction_is_managed_where_its_first_operation_is_and_stays_there() {
    on_partitions(async |server, space| {
        let parts = space.__parts().await?;
        for (customer, (partition, _)) in customers().into_iter().zip(parts) {
            let txn = space.begin().await?;
            txn.write(order(customer, 1)).await?;
            txn.write(Account { customer, balance: 1 }).await?;
            assert_eq!(
                (txn.id().manager(), server.stats().await.unwrap().transactions),
                (partition, 1)
            );
            txn.commit().await?;
        }
        Ok(())
    });
}

#[test]
fn work_in_several_partitions_happens_in_all_or_in_none_and_shows_at_once() {
    with_and_without_partitions(async |server, space| {
        for round in 0..10 {
            let txn = space.begin().await?;
            for customer in customers() {
                space.write(order(customer, round)).under(&txn).await?;
            }
            assert_eq!(
                (txn.count(Order::template()).await?, space.count(Order::template()).await?),
                (3, 0)
            );
            if round % 2 == 0 {
                txn.abort().await?;
            } else {
                txn.commit().await?;
                assert_eq!(space.remove_all(Order::template().id(round)).await?, 3);
            }
        }
        let dropped = space.begin().await?;
        let blocked = tokio::spawn(dropped.take(Order::template()).into_future());
        let unused = space.begin().await?;
        drop((dropped, unused));
        space.write(order(1, 1)).await?;
        assert!(matches!(blocked.await.unwrap(), Err(Error::Transaction(_))));
        until(async || server.stats().await.unwrap().transactions == 0).await;
        assert_eq!(space.count(Order::template()).await?, 1);
        Ok(())
    });
}

#[test]
fn a_waiting_lookup_sees_its_transactions_writes_ends_with_it_and_ties_it_to_no_other_partition() {
    with_and_without_partitions(async |server, space| {
        let [_, bob, cyd] = customers();
        space.write(order(bob, 1)).await?;
        let txn = space.begin().await?;
        for customer in [bob, cyd] {
            let take = tokio::spawn(txn.take(Order::template().id(2)).into_future());
            tokio::time::sleep(ms(20)).await;
            txn.write(order(customer, 2)).await?;
            assert_eq!(take.await.unwrap()?, order(customer, 2));
            if customer == bob {
                txn.take(Order::template().id(1)).await?;
                until(async || server.stats().await.unwrap().transactions == 1).await;
            }
        }
        txn.commit().await?;
        for ending in 0..3 {
            let txn = space.begin().await?;
            let take =
                txn.take(Order::template().customer(bob)).or(Order::template().customer(cyd));
            let take = tokio::spawn(take.into_future());
            tokio::time::sleep(ms(20)).await;
            match ending {
                0 => txn.commit().await?,
                1 => txn.abort().await?,
                _ => drop(txn),
            }
            assert!(matches!(take.await.unwrap(), Err(Error::Transaction(_))));
        }
        until(async || server.stats().await.unwrap().transactions == 0).await;
        Ok(())
    });
}

#[test]
fn children_other_clients_and_participants_work_across_partitions() {
    with_and_without_partitions(async |server, space| {
        let [ada, bob, cyd] = customers();
        let (probe, enrolment) = Probe::default().enrol("ledger", 1);
        let txn = space.begin().await?;
        txn.write(order(bob, 1)).await?;
        let (kept, undone) = (txn.begin().await?, txn.begin().await?);
        kept.write_all([order(ada, 2), order(cyd, 3)]).await?;
        undone.take(Order::template().id(1)).await?;
        undone.write(order(cyd, 4)).await?;
        kept.commit().await?;
        undone.abort().await?;
        let elsewhere = server.space().transaction(txn.id());
        assert_eq!(elsewhere.take(Order::template().id(3)).await?, order(cyd, 3));
        txn.join(&enrolment).await?;
        txn.commit().wait(Duration::MAX).await?;
        assert_eq!(probe.calls(), ["prepare", "commit"]);
        let mut left = all_of(&space, Order::template()).await;
        left.sort_by_key(|order| order.id);
        assert_eq!(left, [order(bob, 1), order(ada, 2)]);
        Ok(())
    });
}

#[test]
fn another_space_can_take_part_in_a_transaction_of_any_partition() {
    on_partitions(async |server, space| {
        let other = Server::builder().peer(server.url()).start().await.unwrap();
        for customer in customers() {
            let txn = space.begin().await?;
            txn.write(order(customer, 1)).await?;
            other.space().write(Job { id: customer }).under(&txn).await?;
            txn.commit().wait(Duration::MAX).await?;
        }
        assert_eq!(drain(&other.space()).await, customers());
        Ok(())
    });
}

#[test]
fn within_keeps_a_transaction_to_one_routing_value() {
    with_and_without_partitions(async |_, space| {
        let [ada, bob, _] = customers();
        space.write_all([order(ada, 1), order(bob, 2)]).await?;
        let txn = space.begin().within(bob).await?;
        let child = txn.begin().await?;
        assert_eq!(child.take(Order::template()).await?, order(bob, 2));
        child.write(Account { customer: bob, balance: 2 }).await?;
        assert_says(child.write(order(ada, 3)).await.unwrap_err(), &["`within`", "another"]);
        child.commit().await?;
        assert_eq!(txn.count(Order::template()).await?, 0);
        assert_says(
            txn.read(Order::template().customer(ada)).await.unwrap_err(),
            &["`within`", "another"],
        );
        assert_says(txn.write(Job { id: 1 }).await.unwrap_err(), &["`Job` has no routing field"]);
        assert_says(txn.begin().within(ada).await.unwrap_err(), &["another routing value"]);
        txn.commit().await?;
        assert_eq!(space.count(<dyn Owned>::template()).await?, 2);
        Ok(())
    });
}

#[test]
fn a_deadlock_across_partitions_ends_one_transaction_and_a_long_wait_none() {
    run(async {
        let server = Server::builder().partitions(3).start().await.unwrap();
        let (space, ring) = (server.space(), customers());
        space.write_all(ring.map(|customer| order(customer, 0))).await?;
        let mut holders = Vec::new();
        for customer in ring {
            let txn = space.begin().await?;
            txn.take(Order::template().customer(customer)).await?;
            holders.push(txn);
        }
        let bystander = space.begin().await?;
        let waits = tokio::spawn(bystander.read(Order::template().customer(ring[0])).into_future());
        let take_the_next = |(position, txn): (usize, Transaction)| async move {
            if let Ok(next) = txn.take(Order::template().customer(ring[(position + 1) % 3])).await {
                // It may not have heard yet that it is the victim.
                _ = txn.write_all([next, order(ring[position], 0)]).await;
            }
            txn.commit().await.err()
        };
        let outcomes =
            futures_util::future::join_all(holders.into_iter().enumerate().map(take_the_next));
        let outcomes = tokio::spawn(outcomes);
        waits.await.unwrap()?;
        bystander.commit().await?;
        let errors: Vec<_> = outcomes.await.unwrap().into_iter().flatten().collect();
        assert!(
            matches!(
                errors[..],
                [Error::Transaction(TransactionError::CannotCommit {
                    cause: AbortCause::Deadlock,
                    ..
                })]
            ),
            "{errors:?}"
        );
        Ok(())
    });
}
