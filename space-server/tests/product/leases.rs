use crate::support::*;

#[test]
fn a_lease_is_granted_capped_renewed_and_cancelled() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } =
            World::with(transport, |limits| limits.lease = ms(3_600_000)).await;
        let mut lease = space.write(Job { id: 1 }).await?;
        assert_eq!(lease.granted(), ms(3_600_000));
        assert!(lease.remaining() < lease.granted());
        let other_handle = lease.clone();
        assert_eq!(lease.renew(ms(600_000)).await?, ms(600_000));
        assert_eq!(lease, other_handle);
        assert_ne!(lease, space.write(Job { id: 2 }).await?);
        other_handle.cancel().await?;
        assert_eq!(lease.renew(ms(1)).await, Err(Error::UnknownLease));
        assert_eq!(drain(&space).await, [2]);
        Ok(())
    });
}

#[test]
fn zero_and_for_ever_work_for_every_lease() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        for (length, cancelled) in
            [(Duration::ZERO, Err(Error::UnknownLease)), (Duration::MAX, Ok(()))]
        {
            let (events, txn) = (
                space.notify(Job::template()).lease(length).await?,
                space.begin().lease(length).await?,
            );
            for lease in [
                space.write(Job { id: 1 }).lease(length).await?,
                events.lease(),
                txn.lease().unwrap(),
            ] {
                let _renewals = lease.keep_alive();
                assert_eq!((lease.granted(), lease.remaining()), (length, length));
                assert_eq!(lease.cancel().await, cancelled);
            }
        }
        Ok(())
    });
}

#[test]
fn a_lease_is_unknown_as_soon_as_another_clients_take_has_returned() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let taker = world.another_client().await;
        for id in 0..transport.rounds(200) {
            let lease = world.space.write(Job { id }).await?;
            taker.take(Job::template()).await?;
            assert_eq!(lease.cancel().await, Err(Error::UnknownLease));
        }
        Ok(())
    });
}

#[test]
fn batches_report_each_dead_lease() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let writes = (0..5000).map(|id| space.write(Job { id }).into_future());
        let mut leases = futures_util::future::try_join_all(writes).await?;
        space.take(Job::template().id(4500)).await?;
        let renewed = space.renew_all(&mut leases, ms(600_000)).await?;
        assert_eq!(
            (&renewed[4500], renewed.iter().flatten().count()),
            (&Err(Error::UnknownLease), 4999)
        );
        assert_eq!(leases[4999].granted(), ms(600_000));
        assert_eq!(space.cancel_all(&leases).await?.iter().position(Result::is_err), Some(4500));
        assert_eq!(space.count(Job::template()).await?, 0);
        Ok(())
    });
}

#[test]
fn keep_alive_renews_until_it_is_dropped_and_reports_a_loss() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let length = ms(1500) + 15 * transport.round_trip();
        let kept = world.space.write(Job { id: 1 }).lease(length).await?.keep_alive();
        let mut lost = world.space.write(Job { id: 2 }).lease(length).await?.keep_alive();
        world.space.write(Job { id: 3 }).lease(length + ms(500)).await?;
        world.space.take(Job::template().id(2)).await?;
        assert_eq!(
            [lost.lost().await, lost.lost().await],
            [Error::UnknownLease, Error::UnknownLease]
        );
        world.until(|stats| stats.entries <= 1).await;
        assert_eq!(world.space.read_if_exists(Job::template()).await?, Some(Job { id: 1 }));
        drop(kept);
        world.until(|stats| stats.entries == 0).await;
        Ok(())
    });
}
