use tokio::task::JoinSet;

use crate::support::*;

/// Writes from many tasks at once.
async fn flood(space: &Space, count: u64) {
    const TASKS: u64 = 250;
    let writers = (0..TASKS).map(|task| {
        let space = space.clone();
        async move {
            for id in (task..count).step_by(TASKS as usize) {
                space.write(Job { id }).await.unwrap();
            }
        }
    });
    writers.collect::<JoinSet<_>>().join_all().await;
}

/// A call for each would take most of the test's time in a build without optimisation.
async fn write_a_million(space: &Space, lease: Duration) -> Done {
    for first in (0..1_000_000).step_by(1000) {
        space.write_all((first..first + 1000).map(|id| Job { id })).lease(lease).await?;
    }
    Ok(())
}

#[test]
fn concurrent_writers_and_takers_take_each_entry_once() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let mut takers = JoinSet::new();
        for _ in 0..8 {
            let space = world.another_client().await;
            (0..1000).for_each(|_| drop(takers.spawn(space.take(Job::template()).into_future())));
        }
        flood(&world.space, 8000).await;
        assert_each_once(
            takers.join_all().await.into_iter().map(|job| job.unwrap().id).collect(),
            8000,
        );
        Ok(())
    });
}

#[test]
fn ten_thousand_parked_takes_stall_nothing() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let space = &world.space;
        let takes: JoinSet<_> =
            (0..10_000).map(|id| space.take(Job::template().id(id)).into_future()).collect();
        world.until(|stats| stats.waiters == 10_000).await;
        let txn = space.begin().await?;
        txn.write(Job { id: 10_000 }).await?.renew(Duration::MAX).await?;
        txn.commit().await?;
        flood(space, 10_000).await;
        assert_each_once(
            takes.join_all().await.into_iter().map(|job| job.unwrap().id).collect(),
            10_000,
        );
        assert_eq!(drain(space).await, [10_000]);
        Ok(())
    });
}

#[test]
fn a_listener_that_never_reads_costs_bounded_memory_and_then_hears_that_it_missed_events() {
    BUSY.run(async {
        let world = World::new(Transport::Quic).await;
        let mut events = world.space.notify(Job::template()).await?;
        write_a_million(&world.server.space(), Duration::MAX).await?;
        assert!(
            world.server.stats().await.unwrap().event_backlog_bytes
                <= Limits::default().event_backlog_bytes
        );

        let (mut last, mut missed, mut gaps) = (0, false, 0);
        while last < 1_000_000 {
            match events.next().await.unwrap() {
                Ok(event) => {
                    assert_eq!(event.sequence > last + 1, std::mem::take(&mut missed));
                    last = event.sequence;
                }
                Err(error) => {
                    assert_eq!(error, Error::Missed);
                    (missed, gaps) = (true, gaps + 1);
                }
            }
        }
        assert!(gaps > 0);
        Ok(())
    });
}

#[test]
fn a_million_entries_expire_unread_and_their_memory_is_free_again() {
    BUSY.run(async {
        let world = World::new(Transport::InProcess).await;
        world.space.write(Job { id: u64::MAX }).await?;
        let before = world.server.stats().await.unwrap();
        write_a_million(&world.space, ms(2000)).await?;
        world.until(|stats| stats == before).await;
        assert_eq!(drain(&world.space).await, [u64::MAX]);
        Ok(())
    });
}
