use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use tokio::task::JoinSet;

use crate::relay::{Cut, Faults, Relay};
use crate::support::*;

/// A world whose own client is in process, and a client behind a relay.
async fn behind_relay(retry_window: Duration) -> (World, Relay, Space) {
    let world = World::new(Transport::InProcess).await;
    let relay = Relay::start(world.server.local_addr()).await;
    let url = redirect(&world.server.url(), relay.address);
    (world, relay, Space::builder().retry_window(retry_window).connect(url).await.unwrap())
}

#[test]
fn calls_whose_replies_are_lost_take_effect_once() {
    run(async {
        let (world, relay, space) = behind_relay(ms(30_000)).await;
        write_jobs(&space, [1, 2]).await;
        let (mut events, txn) = (space.notify(Job::template()).await?, space.begin().await?);
        txn.write(Job { id: 4 }).await?;
        let large = Blob::new(1, 200_000);
        relay.cut(Cut::RepliesUntilRedial);
        let (taken, ..) = tokio::try_join!(
            space.take(Job::template()).into_future(),
            space.write(Job { id: 3 }).into_future(),
            txn.commit().into_future(),
            space.write(&large).into_future(),
        )?;
        assert_eq!((taken, relay.redials()), (Job { id: 1 }, 1));
        assert_eq!(
            [events.next().await.unwrap()?.entry.id, events.next().await.unwrap()?.entry.id],
            [3, 4]
        );
        assert_eq!(
            (drain(&world.space).await, world.space.count(Blob::template()).await?),
            (vec![2, 4, 3], 1)
        );
        Ok(())
    });
}

#[test]
fn over_a_lossy_network_what_is_written_is_received_or_remains() {
    run(async {
        let (world, relay, producer) = behind_relay(ms(120_000)).await;
        let consumer = Space::builder()
            .retry_window(ms(120_000))
            .connect(redirect(&world.server.url(), relay.address))
            .await?;
        relay.set(Faults { loss: 0.05, jitter: ms(5), ..Faults::default() });
        let (written, stop, mut seeds) =
            (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)), seeded());
        let mut tasks = JoinSet::new();
        for task in 0..32 {
            let (producer, consumer, written, stop, mut rng) =
                (producer.clone(), consumer.clone(), written.clone(), stop.clone(), seeds.fork());
            tasks.spawn(async move {
                let mut received = Vec::new();
                while !stop.load(SeqCst) {
                    if task % 2 == 0 {
                        let len = if rng.u8(..100) == 0 { 150_000 } else { 20 };
                        producer.write(Blob::new(written.fetch_add(1, SeqCst), len)).await.unwrap();
                    } else if let Ok(blob) =
                        tokio::time::timeout(ms(rng.u64(..150)), consumer.take(Blob::template()))
                            .await
                    {
                        received.push(blob.unwrap().id);
                    }
                }
                received
            });
        }
        for cut in
            [Cut::RepliesUntilRedial, Cut::Both, Cut::RepliesUntilRedial, Cut::Replies, Cut::None]
        {
            let goal = written.load(SeqCst) + 150;
            until(async || written.load(SeqCst) > goal).await;
            let redials = relay.redials();
            relay.cut(cut);
            match cut {
                Cut::RepliesUntilRedial => until(async || relay.redials() > redials).await,
                Cut::Both | Cut::Replies => tokio::time::sleep(ms(2000)).await,
                Cut::None => stop.store(true, SeqCst),
            }
            relay.cut(Cut::None);
        }
        let mut ids = tasks.join_all().await.concat();
        assert!(!ids.is_empty());
        while let Some(blob) =
            world.space.take_if_exists(Blob::template()).timeout(Duration::MAX).await?
        {
            ids.push(blob.id);
        }
        assert_each_once(ids, written.load(SeqCst));
        Ok(())
    });
}

#[test]
fn past_the_retry_window_only_calls_that_may_have_taken_effect_are_in_doubt() {
    run(async {
        let (world, relay, space) = behind_relay(ms(300)).await;
        space.write(Job { id: 1 }).await?;
        relay.cut(Cut::Replies);
        let (write, take, count) = tokio::join!(
            space.write(Job { id: 2 }),
            space.take(Job::template()),
            space.count(Job::template())
        );
        assert_eq!((write, take), (Err(Error::OutcomeUnknown), Err(Error::OutcomeUnknown)));
        assert!(matches!(count, Err(Error::Unreachable { .. })));

        // The same handle works again, and gives back what it never received.
        relay.cut(Cut::None);
        until(async || space.count(Job::template()).await.is_ok()).await;
        assert_eq!(drain(&world.space).await, [1, 2]);
        Ok(())
    });
}

#[test]
fn a_server_that_has_lost_its_state_runs_no_resent_call() {
    run(async {
        let builder = Server::builder().token("secret");
        let files = crate::connecting::Certificates::new();
        let builder = builder.certificate(files.path("server.pem"), files.path("server.key"));
        let first = builder.clone().start().await.unwrap();
        let relay = Relay::start(first.local_addr()).await;
        let space = Space::connect(redirect(&first.url(), relay.address)).await?;
        let mut events = space.notify(Job::template()).await?;
        let lease = space.write(Blob::new(1, 1)).await?;

        relay.cut(Cut::Replies);
        let write = tokio::spawn(space.write(Job { id: 1 }).into_future());
        let read = tokio::spawn(space.read(Job::template()).into_future());
        first.space().read(Job::template()).await?;
        let address = first.local_addr();
        first.shutdown().await.unwrap();
        let second = builder.listen(address).start().await.unwrap();
        relay.cut(Cut::None);

        assert_eq!(write.await.unwrap(), Err(Error::OutcomeUnknown));
        assert_eq!(events.next().await.unwrap().unwrap_err(), Error::UnknownLease);
        write_jobs(&space, [2, 3, 4]).await;
        assert_eq!(
            (read.await.unwrap()?, lease.cancel().await),
            (Job { id: 2 }, Err(Error::UnknownLease))
        );
        assert_eq!(drain(&second.space()).await, [2, 3, 4]);
        Ok(())
    });
}

#[test]
fn small_calls_go_on_while_the_largest_entry_trickles_to_a_slow_reader() {
    run(async {
        let (world, relay, space) = behind_relay(ms(30_000)).await;
        // The lengths and heads of its two fields take the other 11 bytes.
        let blob = Blob::new(1, (16 << 20) - 11);
        space.write(&blob).await?;
        relay.set(Faults { bytes_per_second: Some(8e6), ..Faults::default() });
        let large = tokio::spawn(space.take(Blob::template()).into_future());
        until(async || world.space.count(Blob::template()).await == Ok(0)).await;
        for id in 0..10 {
            space.write(Job { id }).await?;
        }
        assert!(!large.is_finished(), "the small calls waited for the large one");
        assert!(large.await.unwrap()? == blob);
        Ok(())
    });
}

#[test]
fn a_take_outlasts_the_idle_timeout_and_so_does_an_idle_client() {
    run(async {
        let world = World::new(Transport::Quic).await;
        let take = tokio::spawn(world.another_client().await.take(Job::template()).into_future());
        tokio::time::sleep(ms(32_000)).await;
        world.space.write(Job { id: 1 }).await?;
        assert_eq!(take.await.unwrap()?, Job { id: 1 });
        Ok(())
    });
}
