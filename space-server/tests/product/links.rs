//! Slow, narrow and lossy links, on which control must pass data.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use futures_util::FutureExt;
use futures_util::future::{join_all, try_join_all};
use tokio::time::{sleep, timeout};

use crate::relay::{Cut, Relay};
use crate::support::*;

const KIB: usize = 1024;

async fn over(link: Link) -> (World, Space) {
    let world = World::new(Transport::Over(link)).await;
    let beside = world.server.space();
    (world, beside)
}

fn carried(world: &World) -> usize {
    world.relay.as_ref().unwrap().carried()
}

fn write_blobs(
    space: &Space,
    count: u64,
) -> impl Future<Output = Result<Vec<Lease>, Error>> + use<> {
    try_join_all(
        (0..count)
            .map(|id| space.write(Blob::new(id, 100 * KIB)).into_future())
            .collect::<Vec<_>>(),
    )
}

#[test]
fn closing_waits_for_queued_writes_and_gives_back_what_was_taken() {
    run(async {
        // The writes take about twice as long as closing waits for a silent server.
        let (world, beside) = over(Link::new(100, 5.0, 2.0)).await;
        beside.write(Job { id: 1 }).await?;
        let mut take = world.space.take(Job::template()).into_future();
        assert!((&mut take).now_or_never().is_none());
        until(async || beside.count(Job::template()).await == Ok(0)).await;
        let writes = tokio::spawn(write_blobs(&world.space, 20));
        until(async || beside.count(Blob::template()).await != Ok(0)).await;

        drop(take);
        world.space.try_close().await?;
        assert_eq!((drain(&beside).await, writes.await.unwrap()?.len()), (vec![1], 20));
        Ok(())
    });
}

#[test]
fn a_give_back_passes_queued_writes() {
    run(async {
        let (world, beside) = over(Link::new(50, 0.0, 1.0)).await;
        beside.write(Job { id: 1 }).await?;
        let mut take = world.space.take(Job::template()).into_future();
        assert!((&mut take).now_or_never().is_none());
        let _writes = tokio::spawn(write_blobs(&world.space, 100));
        until(async || beside.count(Blob::template()).await != Ok(0)).await;
        drop(take);
        beside.take(Job::template()).await?;
        assert!(beside.count(Blob::template()).await? < 20, "it waited behind the writes");
        Ok(())
    });
}

#[test]
fn a_take_that_is_dropped_while_it_is_queued_takes_nothing() {
    run(async {
        let (world, beside) = over(Link::new(50, 0.0, 10.0)).await;
        write_jobs(&beside, [1, 2]).await;
        // One has been handed to QUIC, and the other waits for room there.
        let mut takes = Vec::new();
        for count in [10, 30] {
            tokio::spawn(write_blobs(&world.space, count));
            sleep(ms(20)).await;
            takes.push(tokio::spawn(world.space.take(Job::template()).into_future()));
            sleep(ms(20)).await;
        }
        takes.iter().for_each(|take| take.abort());
        let received = join_all(takes).await.into_iter().flatten().map(|job| job.unwrap().id);
        let mut ids: Vec<_> = received.collect();
        assert_eq!(world.space.count(Blob::template()).await?, 40);
        // With no receipt left behind, this takes nothing along.
        world.space.try_close().await?;
        ids.extend(drain(&beside).await);
        assert_eq!(ids, [1, 2]);
        Ok(())
    });
}

#[test]
fn a_give_back_comes_before_later_calls_whatever_packets_are_lost() {
    run(async {
        let (world, mut rng) =
            (World::new(Transport::Over(Link::new(4, 15.0, 100.0))).await, seeded());
        write_jobs(&world.space, [1, 2]).await;
        for _ in 0..150 {
            let mut take = world.space.take(Job::template()).into_future();
            assert!((&mut take).now_or_never().is_none());
            sleep(ms(rng.u64(..8))).await;
            drop(take);
            // So that the two are in different packets.
            sleep(ms(rng.u64(..2))).await;
            assert_eq!(world.space.read_if_exists(Job::template()).await?, Some(Job { id: 1 }));
        }
        Ok(())
    });
}

#[test]
fn a_transaction_and_a_lease_outlast_their_clients_own_writes() {
    run(async {
        let (world, beside) = over(Link::new(50, 0.0, 5.0)).await;
        let txn = world.space.begin().await?;
        txn.write(Job { id: 1 }).await?;
        let _kept = world.space.write(Job { id: 2 }).lease(ms(5000)).await?.keep_alive();
        write_blobs(&world.space, 100).await?;
        txn.commit().await?;
        assert_eq!(drain(&beside).await, [1, 2]);
        Ok(())
    });
}

#[test]
fn large_jobs_run_once_although_they_fill_the_link() {
    run(async {
        let (world, beside) = over(Link::new(100, 1.0, 4.0)).await;
        write_blobs(&beside, 64).await?;
        let runs = Arc::new(AtomicU64::new(0));
        let all_done = until(async || beside.count(Job::template()).await == Ok(64));
        let handler = |blob: Blob, txn: Transaction| {
            runs.fetch_add(1, SeqCst);
            async move { Ok(txn.write(Job { id: blob.id }).await.map(drop)?) }
        };
        world.space.worker(Blob::template()).concurrency(64).run_until(all_done, handler).await?;
        assert_eq!((runs.load(SeqCst), beside.count(DeadLetter::template()).await?), (64, 0));
        assert_each_once(drain(&beside).await, 64);
        Ok(())
    });
}

#[test]
fn a_dropped_call_stops_its_transfer() {
    run(async {
        let (world, beside) = over(Link::new(20, 0.0, 5.0)).await;
        let blob = Blob::new(1, 10 << 20);
        beside.write(&blob).await?;
        for _ in 0..10 {
            assert!(timeout(ms(200), world.space.take(Blob::template())).await.is_err());
            assert!(timeout(ms(200), world.space.write(&blob)).await.is_err());
        }
        assert_eq!(world.space.count(Blob::template()).await?, 1);
        sleep(ms(1000)).await;
        let before = carried(&world);
        sleep(ms(2000)).await;
        assert!(carried(&world) - before < 200 * KIB, "a transfer goes on");
        Ok(())
    });
}

#[test]
fn a_short_outage_does_not_restart_a_transfer() {
    run(async {
        let link = Link { outages: Some((ms(4000), ms(1500))), ..Link::new(50, 0.0, 5.0) };
        let ((up, _), (down, beside)) = tokio::join!(over(link), over(link));
        // The link carries half of it between two outages.
        let blob = Blob::new(1, 3 << 20);
        beside.write(&blob).await?;
        let (_, taken) = tokio::try_join!(
            up.space.write(&blob).into_future(),
            down.space.take(Blob::template()).into_future()
        )?;
        assert!(taken == blob && up.server.space().take(Blob::template()).await? == blob);
        assert!(carried(&up).max(carried(&down)) < 4 << 20, "much was sent twice");
        Ok(())
    });
}

#[test]
#[ignore = "needs a quiet machine"]
fn when_quiet_connecting_goes_on_while_a_slow_handshake_does() {
    BUSY.run(async {
        let world = World::new(Transport::InProcess).await;
        let relay = Relay::over(Link::new(300, 5.0, 100.0), world.server.local_addr()).await;
        let url = redirect(&world.server.url(), relay.address);
        try_join_all((0..150).map(|_| Space::connect(&url))).await?;

        // The handshake and the greeting together take longer than the timeout.
        relay.set_link(Link::new(1500, 0.0, 100.0));
        Space::builder().connect_timeout(ms(2500)).connect(&url).await.map(drop)
    });
}

#[test]
fn try_close_says_what_was_not_confirmed() {
    run(async {
        let (world, beside) = over(Link::new(0, 0.0, 100.0)).await;
        let (taker, holder, idle) =
            (&world.space, world.another_client().await, world.another_client().await);
        beside.write(Job { id: 1 }).await?;
        let mut take = taker.take(Job::template()).into_future();
        assert!((&mut take).now_or_never().is_none());
        until(async || beside.count(Job::template()).await == Ok(0)).await;
        let _open = holder.begin().await?;
        idle.begin().await?.commit().await?;

        world.relay.as_ref().unwrap().cut(Cut::Both);
        drop(take);
        let unknown = Err(Error::OutcomeUnknown);
        assert_eq!(
            tokio::join!(taker.try_close(), holder.try_close(), idle.try_close()),
            (unknown.clone(), unknown, Ok(()))
        );
        Ok(())
    });
}

#[test]
fn a_lazy_client_waits_for_its_server_and_knows_when_it_is_gone() {
    run(async {
        let (world, beside) = over(Link::new(0, 0.0, 100.0)).await;
        let relay = world.relay.as_ref().unwrap();
        relay.cut(Cut::Both);
        let space = Space::builder().connect_lazy(redirect(&world.server.url(), relay.address))?;
        let write = tokio::spawn(space.write(Job { id: 1 }).into_future());
        assert!(!space.is_connected() && beside.is_connected() && space.id() != beside.id());

        relay.cut(Cut::None);
        write.await.unwrap()?;
        assert_eq!(space.id(), beside.id());
        for (cut, is_connected) in [(Cut::None, true), (Cut::Both, false), (Cut::None, true)] {
            relay.cut(cut);
            until(async || space.is_connected() == is_connected).await;
        }
        space.try_close().await?;
        assert!(!space.is_connected());

        assert_says(Space::builder().connect_lazy("redis://x").unwrap_err(), &["space://"]);
        let wrong_token = Space::builder().connect_lazy(world.server.url().with_token("wrong"))?;
        assert!(matches!(
            wrong_token.count(Job::template()).await,
            Err(Error::Unauthorized { .. })
        ));
        Ok(())
    });
}

#[test]
fn closing_lets_a_queued_commit_and_large_transfers_finish() {
    run(async {
        let link = Link::new(50, 0.0, 2.0);
        let ((queued, _), (up, _), (down, beside)) =
            tokio::join!(over(link), over(link), over(link));
        let large = Blob::new(1, 500 * KIB);
        beside.write(&large).await?;
        let txn = queued.space.begin().await?;
        // They take longer than the transaction's lease.
        tokio::spawn(write_blobs(&queued.space, 30));
        sleep(ms(20)).await;
        let commit = tokio::spawn(txn.commit().into_future());
        let write = tokio::spawn(up.space.write(&large).into_future());
        let update =
            tokio::spawn(down.space.update(Blob::template(), Blob::new(2, 1)).into_future());
        sleep(ms(20)).await;
        tokio::try_join!(queued.space.try_close(), up.space.try_close(), down.space.try_close())?;
        commit.await.unwrap()?;
        write.await.unwrap()?;
        assert!(update.await.unwrap()?.unwrap().old == large);
        Ok(())
    });
}

#[test]
fn the_lease_of_an_update_can_be_kept_alive_beside_queued_replies() {
    run(async {
        let (world, beside) = over(Link::new(50, 0.0, 2.0)).await;
        beside.write(Blob::new(1, 100 * KIB)).await?;
        beside.write(Job { id: 1 }).await?;
        let reads = (0..20).map(|_| world.space.read(Blob::template()).into_future());
        let reads = tokio::spawn(try_join_all(reads));
        sleep(ms(100)).await;
        let updated = world.space.update(Job::template(), Job { id: 2 }).lease(ms(5000)).await?;
        let _kept = updated.unwrap().lease.keep_alive();
        reads.await.unwrap()?;
        assert_eq!(drain(&beside).await, [2]);
        Ok(())
    });
}

#[test]
fn closing_rides_out_a_short_outage_to_abort_and_does_not_forget_a_lost_abort() {
    run(async {
        let (world, beside) = over(Link::new(0, 0.0, 100.0)).await;
        let relay = world.relay.as_ref().unwrap();
        let url = redirect(&world.server.url(), relay.address);
        let hasty = Space::builder().retry_window(ms(100)).connect(url).await?;
        let (_open, dropped) = (world.space.begin().await?, hasty.begin().await?);
        relay.cut(Cut::Both);
        let mend = async {
            sleep(ms(2000)).await;
            relay.cut(Cut::None);
        };
        tokio::join!(world.space.try_close(), mend).0?;

        relay.cut(Cut::Both);
        drop(dropped);
        assert!(hasty.count(Job::template()).await.is_err() && beside.is_connected());
        assert_eq!(hasty.try_close().await, Err(Error::OutcomeUnknown));
        Ok(())
    });
}
