use futures_util::{FutureExt, TryStreamExt};
use space_client::MatchSet;

use crate::relay::{Cut, Faults, Relay};
use crate::support::*;

pub async fn all_of<T>(set: MatchSet<T>) -> Result<Vec<T>, Error> {
    set.try_collect().await
}

fn jobs(ids: std::ops::Range<u64>) -> Vec<Job> {
    ids.map(|id| Job { id }).collect()
}

#[test]
fn each_entry_of_a_batch_has_its_own_lease() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let lengths = [Duration::MAX, Duration::ZERO, ms(600_000), Duration::MAX];
        let leases = space.write_all(jobs(0..4)).leases(lengths).await?;
        assert_eq!(leases.iter().map(Lease::granted).collect::<Vec<_>>(), lengths);
        leases[3].cancel().await?;
        assert_says(space.write_all(jobs(0..3)).leases(lengths).await.unwrap_err(), &["3 entries"]);
        assert_says(
            space.write(Job { id: 9 }).delay(ms(5)).lease(ms(5)).await.unwrap_err(),
            &["longer than its delay"],
        );
        assert_eq!(space.write_all(jobs(0..0)).await?, []);
        assert_eq!(drain(&space).await, [0, 2]);
        Ok(())
    });
}

#[test]
fn a_batch_of_many_messages_is_written_whole_and_in_order_or_not_at_all() {
    on_both_transports(async |transport| {
        let world = World::with(transport, |limits| limits.entry_bytes = 1 << 20).await;
        let blobs = |last| (0..9000).map(|id| Blob::new(id, 200)).chain([Blob::new(9000, last)]);
        let txn = world.space.begin().await?;
        assert_says(txn.write_all(blobs(2 << 20)).await.unwrap_err(), &["entry_bytes"]);
        txn.commit().await?;
        assert_eq!(world.space.count(Blob::template()).await?, 0);

        assert_eq!(world.space.write_all(blobs(900_000)).await?.len(), 9001);
        assert!(
            all_of(world.space.contents(Blob::template()).await?)
                .await?
                .into_iter()
                .eq(blobs(900_000))
        );
        assert_eq!(world.space.remove_all(Blob::template().id(1..)).await?, 9000);
        world.until(|stats| (stats.entries, stats.registrations) == (1, 0)).await;
        Ok(())
    });
}

#[test]
fn a_batch_take_that_is_dropped_after_its_reply_came_gives_all_back() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        space.write_all(jobs(0..5)).await?;
        let mut take =
            space.take_many(Job::template().id(..2), 10).or(Job::template().id(1..4)).into_future();
        assert!((&mut take).now_or_never().is_none());
        assert_eq!(space.count(Job::template()).await?, 1);
        drop(take);
        assert_says(space.take_many(Job::template(), 0).await.unwrap_err(), &["at least 1"]);
        assert_eq!(space.take_many(Job::template(), usize::MAX).await?, jobs(0..5));
        assert_eq!(space.take_many(Job::template(), 1).timeout(ms(5)).await?, []);
        Ok(())
    });
}

#[test]
fn a_batch_with_an_entry_that_does_not_decode_loses_none() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let bad = RawEntry::builder("Job").field("id", "seven").build()?;
        space
            .write_all([Job { id: 0 }.snapshot()?, bad.clone(), Job { id: 1 }.snapshot()?])
            .await?;
        let mut set = space.contents(Job::template()).await?;
        let seen = [set.next().await, set.next().await, set.next().await, set.next().await];
        assert!(matches!(seen, [Some(Ok(_)), Some(Err(Error::Unusable(_))), Some(Ok(_)), None]));

        let Err(Error::PartlyUnusable(taken)) = space.take_many(Job::template(), 5).await else {
            panic!("all decoded")
        };
        assert_eq!((taken.good(Job::template())?, &taken.bad[0].entry), (jobs(0..2), &bad));
        assert_says(taken, &["1 of the 3", "`id`"]);
        Ok(())
    });
}

#[test]
fn a_match_set_locks_under_a_transaction_and_ends_only_when_it_is_whole() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        space.write_all(jobs(0..3000)).await?;
        let txn = space.begin().await?;
        let mut set = txn.contents(Job::template()).limit(1).await?;
        assert_eq!([set.next().await, set.next().await], [Some(Ok(Job { id: 0 })), None]);
        assert_eq!(space.take(Job::template()).await?, Job { id: 1 });

        let mut set = space.contents(Job::template()).await?;
        set.next().await.unwrap()?;
        set.lease().cancel().await?;
        while set.next().await.unwrap().is_ok() {}
        assert_eq!(set.next().await, Some(Err(Error::UnknownLease)));
        Ok(())
    });
}

#[test]
fn batches_through_a_bad_network_lose_and_repeat_nothing() {
    run(async {
        let world = World::new(Transport::Quic).await;
        let relay = Relay::start(world.server.local_addr()).await;
        let space = Space::connect(redirect(&world.server.url(), relay.address)).await?;
        relay.set(Faults { loss: 0.03, ..Faults::default() });
        space.write_all(jobs(0..3000)).await?;
        let mut set = space.contents(Job::template().id(500..)).await?;
        assert_eq!(set.next().await, Some(Ok(Job { id: 500 })));
        relay.cut(Cut::RepliesUntilRedial);
        assert_eq!(space.take_many(Job::template(), 500).await?, jobs(0..500));
        relay.cut(Cut::RepliesUntilRedial);
        assert_eq!(all_of(set).await?, jobs(501..3000));
        assert_eq!(relay.redials(), 2);

        let (mut received, mut rng) = (Vec::new(), seeded());
        while received.len() < 2500 {
            let take = space.take_many(Job::template(), rng.usize(1..50)).into_future();
            received.extend(
                tokio::time::timeout(Duration::from_micros(rng.u64(..3000)), take)
                    .await
                    .unwrap_or(Ok(vec![]))?,
            );
        }
        assert_eq!(received, jobs(500..3000));
        Ok(())
    });
}

#[test]
fn pages_that_are_fetched_ahead_skip_and_repeat_nothing_when_their_replies_are_lost() {
    run(async {
        let world = World::new(Transport::InProcess).await;
        let relay = Relay::start(world.server.local_addr()).await;
        let space = Space::connect(redirect(&world.server.url(), relay.address)).await?;
        world.space.write_all(jobs(0..9000)).await?;
        let mut plain = space.contents(Job::template()).limit(8500).await?;
        let mut of_a_moment = space.contents(Job::template()).committed().await?;
        for id in 0..4500 {
            if id == 2040 {
                relay.cut(Cut::RepliesUntilRedial);
            }
            for set in [&mut plain, &mut of_a_moment] {
                assert_eq!(set.next().await, Some(Ok(Job { id })));
            }
        }
        assert_eq!(all_of(plain).await?, jobs(4500..8500));
        world.space.remove_all(Job::template()).await?;
        assert_eq!(all_of(of_a_moment).await?, jobs(4500..9000));
        assert_eq!(relay.redials(), 1);
        Ok(())
    });
}

#[test]
fn availability_tells_of_a_delayed_entry_an_undone_take_and_a_freed_lock() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let mut events = space.availability(Job::template()).or(Job::template().id(1)).await?;
        space.write(Job { id: 1 }).delay(ms(20)).await?;
        let (taker, reader) = (space.begin().await?, space.begin().await?);
        taker.take(Job::template()).await?;
        taker.abort().await?;
        reader.read(Job::template()).await?;
        reader.commit().await?;
        for expected in [(1, true), (2, true), (3, false)] {
            let event = events.next().await.unwrap()?;
            assert_eq!((event.sequence, event.became_visible), expected);
        }
        Ok(())
    });
}
