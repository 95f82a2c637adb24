use futures_util::StreamExt;

use crate::support::*;

#[test]
fn events_come_in_order_with_their_id_source_and_handback() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let writer = world.another_client().await;
        writer.write(Job { id: 999 }).await?;
        let mut events = world.space.notify(Job::template()).handback(b"mine").await?;
        let plain = world.space.notify(Job::template().id(7)).await?;
        assert_ne!(events.id(), plain.id());
        write_jobs(&writer, 0..500).await;
        for id in 0..500 {
            let event = events.next().await.unwrap()?;
            assert_eq!(
                (event.entry.id, event.sequence, event.id, event.source),
                (id, id + 1, events.id(), writer.id())
            );
            assert_eq!(event.handback.as_deref(), Some(&b"mine"[..]));
        }
        let through_stream: Vec<_> = plain
            .take(1)
            .map(|event| event.map(|event| (event.entry.id, event.handback)))
            .collect()
            .await;
        assert_eq!(through_stream, [Ok((7, None))]);
        Ok(())
    });
}

#[test]
fn large_and_small_events_keep_their_order() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let mut events = space.notify(Blob::template()).await?;
        let blobs =
            [Blob::new(0, 5 << 20), Blob::new(1, 10), Blob::new(2, 200_000), Blob::new(3, 10)];
        for blob in &blobs {
            space.write(blob).await?;
        }
        for blob in blobs {
            assert!(events.next().await.unwrap()?.entry == blob);
        }
        Ok(())
    });
}

#[test]
fn a_stream_goes_on_after_an_unusable_entry_and_ends_with_its_lease() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let mut events = space.notify(Job::template()).lease(Duration::MAX).await?;
        space.write(RawEntry::builder("Job").build()?).await?;
        space.write(Job { id: 1 }).await?;
        assert!(matches!(events.next().await, Some(Err(Error::Unusable(_)))));
        assert_eq!(events.next().await.unwrap()?.sequence, 2);
        events.lease().renew(ms(1)).await?;
        assert_eq!(events.next().await.unwrap().unwrap_err(), Error::UnknownLease);
        assert!(events.next().await.is_none());
        Ok(())
    });
}

#[test]
fn a_registration_is_renewed_while_held_and_cancelled_on_drop() {
    on_both_transports(async |transport| {
        let world = World::with(transport, |limits| limits.lease = ms(1500)).await;
        let held = world.space.notify(Job::template()).await?;
        let mut fixed = world.space.notify(Job::template()).lease(ms(1500)).await?;
        assert_eq!(fixed.next().await.unwrap().unwrap_err(), Error::UnknownLease);
        held.lease().renew(ms(1500)).await?;
        let lease = held.lease();
        drop(held);
        assert_eq!(lease.cancel().await, Err(Error::UnknownLease));
        Ok(())
    });
}

#[test]
fn closing_the_space_ends_its_streams_with_an_error() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let mut events = world.space.notify(Job::template()).await?;
        world.space.close().await;
        assert_eq!(events.next().await.unwrap().unwrap_err(), Error::Closed);
        assert!(events.next().await.is_none());
        world.until(|stats| stats == Stats::default()).await;
        Ok(())
    });
}
