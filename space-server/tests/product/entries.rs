use std::time::Instant;

use crate::support::*;

#[entry_trait(name = "fleet.Asset", fields(owner: String))]
trait Asset {
    fn worth(&self) -> i64;
}

#[entry_trait(is(Asset), fields(owner: String, wheels: u8))]
trait Vehicle: Asset {}

#[derive(Debug, PartialEq, Entry)]
#[entry(is(Vehicle))]
struct Truck {
    owner: String,
    wheels: u8,
    tons: i64,
}

impl Asset for Truck {
    fn worth(&self) -> i64 {
        self.tons
    }
}

impl Vehicle for Truck {}

#[derive(Debug, PartialEq, Entry)]
#[entry(name = "Order")]
struct OldOrder {
    id: u32,
    qty: u8,
    note: Option<String>,
}

#[derive(Debug, PartialEq, Entry)]
#[entry(name = "Order")]
struct NewOrder {
    #[entry(rename = "qty")]
    quantity: u8,
    id: u64,
    coupon: Option<String>,
    #[entry(default)]
    rush: bool,
}

#[test]
fn an_entry_is_written_read_counted_and_taken() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        write_jobs(&space, [1, 2, 2]).await;
        assert_eq!(space.read(Job::template()).await?, Job { id: 1 });
        assert_eq!(space.count(Job::template().id(2)).await?, 2);
        assert_eq!(space.take(Job::template().id(2)).await?, Job { id: 2 });
        assert_eq!(space.read_if_exists(Job::template().id(3)).await?, None);
        assert_eq!(space.take_if_exists(Job::template().id(3)).timeout(Duration::MAX).await?, None);
        assert_eq!(space.take(Job::template().id(3)).timeout(Duration::ZERO).await?, None);
        assert_eq!(space.read(Job::template()).timeout(Duration::MAX).await?, Some(Job { id: 1 }));
        assert_eq!(drain(&space).await, [1, 2]);
        Ok(())
    });
}

#[test]
fn a_timeout_does_not_end_early() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let start = Instant::now();
        assert_eq!(world.space.take(Job::template()).timeout(ms(80)).await?, None);
        assert!(start.elapsed() >= ms(80));
        Ok(())
    });
}

#[test]
fn a_future_outlives_its_arguments_and_does_nothing_until_it_is_polled() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let (take, write) = {
            let (space, template, job) =
                (world.another_client().await, Job::template().id(1), Job { id: 1 });
            drop(space.write(&job).into_future());
            (tokio::spawn(space.take(&template).into_future()), space.write(&job).into_future())
        };
        world.until(|stats| stats.waiters == 1).await;
        write.await?;
        assert_eq!(take.await.unwrap()?, Job { id: 1 });
        assert_eq!(drain(&world.space).await, Vec::<u64>::new());
        Ok(())
    });
}

#[test]
fn a_subtype_comes_back_whole_through_any_of_its_traits() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let truck = Truck { owner: "ada".into(), wheels: 6, tons: 12 };
        space.write(&truck).await?;
        assert!(space.read_if_exists(<dyn Vehicle>::template().wheels(4)).await?.is_none());
        let asset: Box<dyn Asset> = space.take(<dyn Asset>::template().owner("ada")).await?;
        assert_eq!(asset.worth(), 12);
        space.write(&asset).await?;
        assert_eq!(
            space.take(<dyn Vehicle>::template().wheels(6)).await?.downcast_ref(),
            Some(&truck)
        );
        Ok(())
    });
}

#[test]
fn a_subtype_that_is_not_linked_is_counted_but_passed_over() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let mut events = space.notify(<dyn Asset>::template()).await?;
        let yacht = RawEntry::builder("Yacht").tag("fleet.Asset").field("owner", "ada").build()?;
        space.write(&yacht).await?;
        space.write(Truck { owner: "ada".into(), wheels: 6, tons: 12 }).await?;
        assert_eq!(space.count(<dyn Asset>::template().owner("ada")).await?, 2);
        assert!(events.next().await.unwrap()?.entry.is::<Truck>());
        assert!(space.take(<dyn Asset>::template()).await?.is::<Truck>());
        assert!(space.take_if_exists(<dyn Asset>::template()).await?.is_none());
        assert_eq!(space.take(RawTemplate::tagged("fleet.Asset")).await?, yacht);
        Ok(())
    });
}

#[test]
fn old_and_new_versions_of_a_struct_work_on_each_others_entries() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let waiting =
            tokio::spawn(space.read(NewOrder::template().rush(false).coupon(None)).into_future());
        space.write(NewOrder { quantity: 4, id: 2, coupon: Some("x".into()), rush: true }).await?;
        space.write(OldOrder { id: 1, qty: 3, note: Some("hi".into()) }).await?;
        let upgraded = NewOrder { quantity: 3, id: 1, coupon: None, rush: false };
        assert_eq!(waiting.await.unwrap()?, upgraded);
        assert_eq!(space.count(NewOrder::template().rush(true)).await?, 1);
        assert_eq!(
            space.take(NewOrder::template().id(1).quantity(3).rush(false).coupon(None)).await?,
            upgraded
        );
        assert_eq!(
            space.take(OldOrder::template().id(2).note(None)).await?,
            OldOrder { id: 2, qty: 4, note: None }
        );
        Ok(())
    });
}

#[test]
fn an_entry_that_does_not_decode_is_reported_whole_and_blocks_nothing() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let bad = RawEntry::builder("Job").field("id", "seven").field("extra", &1).build()?;
        space.write(&bad).await?;
        space.write(Job { id: 8 }).await?;
        for result in [space.read(Job::template()).await, space.take(Job::template()).await] {
            let Err(Error::Unusable(unusable)) = result else { panic!("{result:?}") };
            assert_eq!(unusable.entry, bad);
            assert_says(unusable, &["`Job`", "`id`", "\"seven\""]);
        }
        assert_eq!(drain(&space).await, [8]);
        Ok(())
    });
}

#[test]
fn snapshots_stand_for_their_originals_on_any_space() {
    on_both_transports(async |transport| {
        let mut job = Job { id: 1 };
        let (entry, typed, any) =
            (job.snapshot()?, Job::template().id(1).snapshot()?, RawTemplate::any().snapshot()?);
        job.id = 2;
        for world in [World::new(transport).await, World::new(transport).await] {
            world.space.write(&job).await?;
            world.space.write(&entry).await?;
            assert_eq!(world.space.count(&any).await?, 2);
            assert_eq!(world.space.take(typed.clone()).await?, Job { id: 1 });
        }
        Ok(())
    });
}

#[test]
fn an_entry_past_a_limit_is_refused_by_name_and_the_connection_goes_on() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let refusal = space.write(Blob::new(1, 40 << 20)).await.unwrap_err();
        assert!(
            matches!(&refusal, Error::Limit { name, maximum, .. } if name == "entry_bytes" && *maximum == 16 << 20)
        );
        let deep = (0..65).fold(serde_json::json!(0), |inner, _| serde_json::json!([inner]));
        assert_says(
            space
                .write(RawEntry::builder("Deep").field("value", &deep).build()?)
                .await
                .unwrap_err(),
            &["value_depth", "64"],
        );
        assert_eq!(space.count(RawTemplate::any()).await?, 0);
        Ok(())
    });
}

#[test]
fn a_large_entry_is_checked_like_a_small_one() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let nested = |levels| {
            let value =
                (0..levels).fold(serde_json::json!(0), |inner, _| serde_json::json!([inner]));
            RawEntry::builder("Deep")
                .field("text", &"x".repeat(300_000))
                .field("value", &value)
                .build()
        };
        let (fits, too_deep) = tokio::join!(space.write(nested(64)?), space.write(nested(65)?));
        fits?;
        assert_says(too_deep.unwrap_err(), &["value_depth", "64"]);
        assert_eq!(space.take_many(RawTemplate::any(), 2).await?, [nested(64)?]);
        Ok(())
    });
}

#[test]
fn a_stopped_server_frees_its_port_and_closes_its_own_clients() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let local = world.server.space();
        let waiting = tokio::spawn(local.take(Job::template()).into_future());
        world.until(|stats| stats.waiters == 1).await;
        let address = world.server.local_addr();
        world.server.shutdown().await.unwrap();
        assert_eq!(waiting.await.unwrap(), Err(Error::Closed));
        assert_eq!(local.write(Job { id: 1 }).await, Err(Error::Closed));
        assert_eq!(Server::builder().listen(address).start().await.unwrap().local_addr(), address);
        Ok(())
    });
}
