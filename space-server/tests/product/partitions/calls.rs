//! Each operation, with and without a routing value.

use space_client::Removal;
use tokio::task::JoinSet;

use super::support::*;

#[test]
fn routed_entries_spread_evenly_and_others_lie_at_home() {
    on_partitions(async |_, space| {
        let leases = space.write_all((0..3000).map(|n| order(n, n))).await?;
        assert_eq!(space.count(Order::template()).await?, 3000);
        let before = spread(&space).await;
        assert!(before.iter().all(|count| (900..1100).contains(count)), "{before:?}");
        for n in [0, 1, 2, 1500, 2999] {
            leases[n].cancel().await?;
            assert_eq!(space.read_if_exists(Order::template().customer(n as u64)).await?, None);
        }
        space.remove_all(<dyn Owned>::template()).await.map(|removed| assert_eq!(removed, 2995))?;
        write_jobs(&space, 0..20).await;
        assert_eq!(spread(&space).await, [20, 0, 0]);
        assert_eq!(drain(&space).await, Vec::from_iter(0..20));
        Ok(())
    });
}

#[test]
fn calls_that_are_made_before_a_rule_is_known_keep_their_order() {
    with_and_without_partitions(async |server, _| {
        let (space, [_, customer, _]) = (Space::builder().connect_lazy(server.url())?, customers());
        futures_util::future::try_join_all(
            (0..25).map(|id| space.write(order(customer, id)).into_future()),
        )
        .await?;
        let taken = space.take_many(Order::template().customer(customer), 99).await?;
        assert_eq!(Vec::from_iter(taken.iter().map(|order| order.id)), Vec::from_iter(0..25));
        Ok(())
    });
}

#[test]
fn a_lookup_without_a_routing_value_waits_for_any_partition() {
    with_and_without_partitions(async |_, space| {
        for customer in customers() {
            let read = tokio::spawn(space.read(<dyn Owned>::template()).into_future());
            let many = tokio::spawn(space.take_many(Order::template().id(2), 5).into_future());
            tokio::time::sleep(ms(10)).await;
            space.write(order(customer, 1)).await?;
            assert_eq!(read.await.unwrap()?.downcast_ref(), Some(&order(customer, 1)));
            assert_eq!(space.take(Order::template().id(1)).await?, order(customer, 1));
            space.write(order(customer, 2)).await?;
            assert_eq!(many.await.unwrap()?, [order(customer, 2)]);
        }
        assert_eq!(space.take(Order::template()).timeout(ms(20)).await?, None);
        assert_eq!(space.take_if_exists(Order::template()).timeout(Duration::MAX).await?, None);
        Ok(())
    });
}

#[test]
fn takes_without_a_routing_value_get_each_entry_once_although_many_are_dropped() {
    on_partitions(async |server, space| {
        let (mut takers, mut rng) = (JoinSet::new(), seeded());
        let (sender, mut taken) = tokio::sync::mpsc::unbounded_channel();
        for _ in 0..6 {
            let (space, sender, mut rng) = (server.space(), sender.clone(), rng.fork());
            takers.spawn(async move {
                loop {
                    let mut take = space.take(Order::template()).into_future();
                    // It is dropped after some polls, wherever that leaves it.
                    let mut polls = rng.u8(1..8);
                    let outcome = std::future::poll_fn(|context| {
                        polls -= 1;
                        match std::pin::Pin::new(&mut take).poll(context) {
                            std::task::Poll::Pending if polls == 0 => std::task::Poll::Ready(None),
                            poll => poll.map(Some),
                        }
                    });
                    match outcome.await {
                        Some(order) => sender.send(order.unwrap().id).unwrap(),
                        None => tokio::time::sleep(ms(rng.u64(..2))).await,
                    }
                }
            });
        }
        for id in 0..300 {
            space.write(order(id, id)).await?;
        }
        let mut ids = Vec::new();
        while ids.len() < 300 {
            ids.extend(taken.recv().await);
        }
        takers.shutdown().await;
        assert_each_once(ids, 300);
        assert_eq!(space.count(Order::template()).committed().await?, 0);
        Ok(())
    });
}

#[test]
fn the_highest_of_all_partitions_comes_first_when_nothing_else_goes_on() {
    with_and_without_partitions(async |_, space| {
        space.write_all((0..20).map(|n| order(n, n * 7 % 20))).await?;
        for id in (0..20).rev() {
            assert_eq!(space.take(Order::template().id(space_client::Highest)).await?.id, id);
        }
        Ok(())
    });
}

#[test]
fn contents_and_events_cover_all_partitions_under_one_lease() {
    with_and_without_partitions(async |server, space| {
        let (mut writes, mut removals) = (
            space.notify(Order::template()).await?,
            space.removals(<dyn Owned>::template()).await?,
        );
        space.write_all((0..60).map(|n| order(n % 6, n))).await?;
        assert_each_once(
            all_of(&space, Order::template()).await.iter().map(|order| order.id).collect(),
            60,
        );
        let mut some = space.contents(Order::template()).limit(55).await?;
        let mut listed = 0;
        while let Some(order) = some.next().await {
            listed += order.map(|_| 1)?;
        }
        assert_eq!(listed, 55);

        let mut last = [None; 6];
        for sequence in 1..=60 {
            let event = writes.next().await.unwrap()?;
            assert_eq!((event.sequence, event.source), (sequence, space.id()));
            assert!(
                last[event.entry.customer as usize].replace(event.entry.id) < Some(event.entry.id)
            );
        }
        space.take(Order::template().id(59)).await?;
        assert_eq!(removals.next().await.unwrap()?.removal, Some(Removal::Taken));
        assert_eq!(writes.lease().renew(ms(90_000)).await?, ms(90_000));
        writes.lease().cancel().await?;
        assert_eq!(writes.next().await.unwrap().unwrap_err(), Error::UnknownLease);
        drop(removals);
        until(async || server.stats().await.unwrap().registrations == 0).await;
        Ok(())
    });
}

#[test]
fn a_stored_lease_is_found_wherever_its_entry_lies() {
    with_and_without_partitions(async |server, space| {
        let (other, mut leases) = (server.space(), Vec::new());
        for customer in customers() {
            leases.push(other.lease(space.write(order(customer, 0)).lease(ms(60_000)).await?.id()));
        }
        assert_eq!(other.renew_all(&mut leases, ms(90_000)).await?, vec![Ok(ms(90_000)); 3]);
        other.lease(leases[1].id()).cancel().await?;
        assert_eq!(other.lease(leases[1].id()).cancel().await, Err(Error::UnknownLease));
        assert_eq!(space.cancel_all(&leases).await?, [Ok(()), Err(Error::UnknownLease), Ok(())]);
        assert_eq!(space.count(Order::template()).await?, 0);
        Ok(())
    });
}

#[test]
fn an_update_can_move_its_entry() {
    with_and_without_partitions(async |_, space| {
        let [ada, bob, cyd] = customers();
        space.write(order(bob, 1)).await?;
        let by_id = |id| Order::template().id(id);
        assert_eq!(space.update(by_id(1), order(bob, 2)).await?.unwrap().old, order(bob, 1));
        assert_eq!(space.update(by_id(2), order(cyd, 3)).await?.unwrap().old, order(bob, 2));
        let txn = space.begin().await?;
        let moved = txn.update(Order::template().customer(cyd), order(ada, 4)).await?.unwrap();
        txn.commit().await?;
        assert!(space.update(by_id(3), order(bob, 5)).await?.is_none());
        assert_eq!(all_of(&space, Order::template()).await, [order(ada, 4)]);
        moved.lease.cancel().await
    });
}

#[test]
fn a_conditional_write_needs_the_routing_value() {
    on_partitions(async |_, space| {
        for customer in customers() {
            let own = Order::template().customer(customer);
            assert!(space.write(order(customer, 1)).unless(&own).await?.is_some());
            assert!(space.write(order(customer, 2)).unless(&own).await?.is_none());
            assert_eq!(
                space.update(&own, order(customer, 3)).or_write().await?.old,
                Some(order(customer, 1))
            );
            let refusals = [
                space.write(order(customer, 9)).unless(Order::template().id(9)).await.unwrap_err(),
                space
                    .update(Order::template().id(9), order(customer, 9))
                    .or_write()
                    .await
                    .unwrap_err(),
            ];
            refusals.into_iter().for_each(|error| assert_says(error, &["routing value"]));
        }
        assert_eq!(spread(&space).await, [1, 1, 1]);
        Ok(())
    });
}

#[test]
fn a_partition_refuses_what_it_could_answer_only_in_part() {
    use space_core::wire::{Op, Span};
    on_partitions(async |server, space| {
        let [_, bob, _] = customers();
        space.write(order(bob, 1)).await?;
        let home = Space::builder().__alone().connect(server.url()).await?;
        let write = Op::Write {
            entry: space_client::Writable::to_raw(&order(bob, 2))?,
            lease: Span::FOREVER,
            under: None,
        };
        let count = Op::Count { template: Order::template().__encode()?, under: None };
        for op in [write, count, Op::OpenView { for_backup: false }] {
            assert_says(home.__call(op).await.unwrap_err(), &["not all there"]);
        }
        Ok(())
    });
}

#[test]
fn a_named_token_works_and_ends_in_all_partitions() {
    on_partitions(async |server, space| {
        let app = Space::connect(server.create_token("app", ["write,take:Order"]).await?).await?;
        space.write(Account { customer: customers()[1], balance: 1 }).await?;
        app.write_all(customers().map(|customer| order(customer, 0))).await?;
        assert_eq!(app.count(RawTemplate::any()).await?, 3);
        assert_says(app.take(Account::template()).await.unwrap_err(), &["take:Account"]);
        assert_eq!(
            Space::connect(server.read_only_url()).await?.count(<dyn Owned>::template()).await?,
            4
        );
        assert!(server.revoke_token("app").await?);
        for customer in customers() {
            assert!(matches!(app.write(order(customer, 1)).await, Err(Error::Unauthorized { .. })));
        }
        Ok(())
    });
}

#[test]
fn a_token_that_only_some_partitions_have_revoked_is_listed_and_can_be_revoked_again() {
    on_partitions(async |server, space| {
        server.create_token("app", ["read:Order"]).await?;
        let (_, home) = space.__parts().await?.remove(0);
        home.__call(space_core::wire::Op::RevokeToken { name: "app".to_owned() }).await?;
        assert_eq!(
            Vec::from_iter(server.tokens().await?.into_iter().map(|token| token.name)),
            ["app"]
        );
        crate::terminal::Shell::new(server.url()).run("token revoke app --yes").await.ok();
        assert_eq!(server.tokens().await?, []);
        Ok(())
    });
}

#[test]
fn a_future_that_is_polled_once_and_then_left_holds_up_no_other() {
    use futures_util::FutureExt;
    on_partitions(async |_, space| {
        let [ada, bob, _] = customers();
        let (mut first, mut begin) =
            (space.write(order(ada, 1)).into_future(), space.begin().into_future());
        assert!((&mut first).now_or_never().is_none() && (&mut begin).now_or_never().is_none());
        space.write(order(ada, 2)).await?;
        let txn = space.begin().await?;
        let mut second = txn.write(order(bob, 3)).into_future();
        assert!((&mut second).now_or_never().is_none());
        assert_eq!(txn.count(Order::template().customer(bob)).await?, 1);
        txn.commit().await?;
        tokio::try_join!(first, second, begin)?;
        assert_eq!(space.count(Order::template()).await?, 3);
        Ok(())
    });
}

#[test]
fn a_listeners_lease_can_be_renewed_by_its_id_and_ends_all_of_it() {
    run(async {
        let server = Server::builder().partitions(3).manual_clock().start().await.unwrap();
        let space = server.space();
        let mut events = space.notify(Order::template()).lease(ms(1000)).await?;
        server.space().lease(events.lease().id()).renew(ms(600_000)).await?;
        server.advance(ms(500_000)).await;
        space.write_all(customers().map(|customer| order(customer, 1))).await?;
        for _ in 0..3 {
            events.next().await.unwrap()?;
        }
        server.advance(ms(200_000)).await;
        assert_eq!(events.next().await.unwrap().unwrap_err(), Error::UnknownLease);
        until(async || server.stats().await.unwrap().registrations == 0).await;
        Ok(())
    });
}
