use futures_util::FutureExt;
use tokio::time::timeout;

use crate::support::*;

#[test]
fn a_take_that_is_dropped_after_its_reply_came_gives_the_entry_back() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let mut lease = space.write(Job { id: 1 }).await?;
        space.write(Job { id: 2 }).await?;
        let mut take = space.take(Job::template()).into_future();
        assert!((&mut take).now_or_never().is_none());
        // Replies come in order, so the take's is in the client once this one is.
        assert_eq!(space.count(Job::template()).await?, 1);
        drop(take);
        assert_eq!(space.read_if_exists(Job::template()).await?, Some(Job { id: 1 }));
        lease.renew(Duration::MAX).await?;
        assert_eq!(drain(&space).await, [1, 2]);
        Ok(())
    });
}

#[test]
fn takes_under_tiny_timeouts_receive_each_entry_exactly_once() {
    // Its round trips come one after another, so beside other tests only a lack of progress shows a hang.
    on_both_transports_for(10 * PATIENCE, async |transport| {
        let world = World::new(transport).await;
        let (producer, mut rng) = (world.another_client().await, seeded());
        let (count, brief) = (transport.rounds(10_000), ms(2) + 3 * transport.round_trip());
        let producing = tokio::spawn(async move { write_jobs(&producer, 0..count).await });
        let (mut received, mut misses) = (Vec::new(), 0);
        let mut last_received = std::time::Instant::now();
        while received.len() < count as usize {
            assert!(last_received.elapsed() < PATIENCE / 3, "no take gets an entry any more");
            // On a busy machine a fixed timeout would cut every take short, for ever.
            let longest = brief * (1 + misses / 2);
            let mut take = world.space.take(Job::template()).into_future();
            // The timer is too coarse to cut most takes short, so some are polled just once.
            if rng.u8(..3) == 0 {
                received.extend((&mut take).now_or_never().transpose()?.map(|job| job.id));
                tokio::task::yield_now().await;
            } else if let Ok(job) = timeout(longest.mul_f64(rng.f64()), take).await {
                received.push(job?.id);
                (misses, last_received) = (0, std::time::Instant::now());
            } else {
                misses += 1;
            }
        }
        producing.await.unwrap();
        assert_eq!(received, Vec::from_iter(0..count));
        world.until(|stats| stats.entries == 0 && stats.waiters == 0).await;
        Ok(())
    });
}

#[test]
fn closing_with_takes_pending_while_a_producer_writes_loses_nothing() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let mut received = Vec::new();
        let rounds = transport.rounds(20);
        for round in 0..rounds {
            let consumer = world.another_client().await;
            let takes: Vec<_> = (0..100)
                .map(|_| tokio::spawn(consumer.take(Job::template()).into_future()))
                .collect();
            tokio::join!(write_jobs(&world.space, round * 100..(round + 1) * 100), async {
                tokio::time::sleep(ms(round % 4)).await;
                consumer.close().await;
            });
            for take in takes {
                match take.await.unwrap() {
                    Ok(job) => received.push(job.id),
                    Err(error) => assert_eq!(error, Error::Closed),
                }
            }
            received.extend(drain(&world.space).await);
        }
        assert_each_once(received, 100 * rounds);
        Ok(())
    });
}

#[test]
fn dropping_the_last_handle_closes_the_client() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let other = world.another_client().await;
        other.write(Job { id: 1 }).await?;
        drop(other);
        world.until(|stats| stats.clients == 1).await;
        Ok(())
    });
}

#[test]
fn a_space_whose_runtime_has_stopped_fails_instead_of_hanging() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let world = runtime().block_on(World::new(Transport::Quic));
    assert_eq!(
        runtime().block_on(world.space.count(Job::template()).into_future()),
        Err(Error::Closed)
    );
}
