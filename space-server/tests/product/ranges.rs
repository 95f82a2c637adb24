use std::ops::Bound::{Excluded, Unbounded};

use crate::support::*;

#[derive(Clone, Debug, PartialEq, Entry)]
struct Offer {
    shop: String,
    price: f32,
    stock: i16,
    rating: Option<u8>,
    #[entry(default)]
    discount: u32,
}

fn offer(shop: &str, price: f32, stock: i16, rating: Option<u8>) -> Offer {
    Offer { shop: shop.into(), price, stock, rating, discount: 5 }
}

#[test]
fn each_kind_of_range_matches_on_the_server_as_it_does_locally() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let mut offers = vec![
            offer("cid", 2.5, -300, None),
            offer("ada", 0.1, 7, Some(4)),
            offer("bob", -1.0, 300, Some(1)),
        ];
        space.write_all(&offers).await?;
        space
            .write(
                RawEntry::builder("Offer")
                    .field("shop", "old")
                    .field("price", &9.0)
                    .field("stock", &0)
                    .build()?,
            )
            .await?;
        offers.push(Offer { discount: 0, ..offer("old", 9.0, 0, None) });
        let all = Offer::template;
        for (template, shops) in [
            (all().stock(-300..7), "cid old"),
            (all().stock(..=7).shop("b"..), "cid old"),
            (all().price(..=0.1), "ada bob"),
            (all().price((Excluded(0.1), Unbounded)).stock(0), "old"),
            (all().shop("ada".to_owned()..="bob".to_owned()), "ada bob"),
            (all().rating(..3), "bob"),
            (all().rating(Some(2)).rating(..), "cid ada bob old"),
            (all().discount(..3), "old"),
            (all().discount(1..), "cid ada bob"),
        ] {
            let found = crate::bulk::all_of(space.contents(&template).await?).await?;
            assert_eq!(
                found.iter().map(|offer| &*offer.shop).collect::<Vec<_>>().join(" "),
                shops,
                "{template:?}"
            );
            assert!(
                offers.iter().filter(|offer| template.matches(offer)).eq(&found),
                "{template:?}"
            );
            assert_eq!(space.count(&template).await?, found.len() as u64);
            assert_eq!(space.read(&template).await?, found[0]);
        }
        assert_eq!(format!("{:?}", all().stock(1..=2)), "Offer { stock: 1..=2, .. }");
        assert_says(space.count(all().price(f32::NAN..)).await.unwrap_err(), &["price", "NaN"]);
        assert_says(
            space.count(RawTemplate::any().range("flag", false..true)).await.unwrap_err(),
            &["flag", "integers"],
        );
        Ok(())
    });
}

#[test]
fn waiters_and_listeners_match_by_range() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let mut events = world.space.notify(Job::template().id(10..20)).await?;
        let taker = tokio::spawn(world.space.take(Job::template().id(15..)).into_future());
        world.until(|stats| stats.waiters == 2).await;
        write_jobs(&world.space, [9, 10, 20, 19]).await;
        assert_eq!(taker.await.unwrap()?, Job { id: 20 });
        for id in [10, 19] {
            assert_eq!(events.next().await.unwrap()?.entry, Job { id });
        }
        Ok(())
    });
}
