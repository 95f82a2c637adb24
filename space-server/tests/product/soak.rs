//! Producers, impatient takers and workers share one client on a bad link, and nothing may be lost,
//! doubled, run twice or left to expire.
//!
//! `SPACE_LINK` picks the link, and `SPACE_SOAK_MIB` how much is written of each size of entry.

use std::sync::Mutex;

use futures_util::future::try_join_all;
use tokio::time::{sleep, timeout};

use crate::support::*;

const SIZES: [usize; 4] = [100, 1 << 10, 100 << 10, 10 << 20];
/// The most entries of one size, for each MiB.
const MOST: usize = 200;

#[derive(Entry)]
struct Parcel {
    id: u64,
    for_worker: bool,
    #[entry(payload)]
    bytes: Vec<u8>,
}

#[derive(Entry)]
struct Presence {}

async fn soak(link: Link, mebibytes: usize) -> Done {
    let (world, mut rng) = (World::new(Transport::Over(link)).await, seeded());
    let (space, beside) = (&world.space, &world.server.space());
    let count_of = |size: usize| ((mebibytes << 20) / size).min(MOST * mebibytes);
    let mut sizes: Vec<usize> =
        SIZES.into_iter().flat_map(|size| vec![size; count_of(size)]).collect();
    rng.shuffle(&mut sizes);
    let (count, received) = (sizes.len() as u64, &Mutex::new(Vec::new()));
    let receive = |parcel: &Parcel| {
        assert!(parcel.bytes == Blob::new(parcel.id, sizes[parcel.id as usize]).bytes);
        received.lock().unwrap().push(parcel.id);
    };
    let is_over = || received.lock().unwrap().len() as u64 >= count;

    let open = space.begin().await?;
    open.write(Presence {}).await?;
    let _kept = space.write(Presence {}).lease(ms(9000)).await?.keep_alive();
    let produce = try_join_all((0..).zip(&sizes).map(|(id, size)| {
        let parcel = Parcel { id, for_worker: id % 2 == 0, bytes: Blob::new(id, *size).bytes };
        space.write(parcel).into_future()
    }));
    let take = try_join_all((0..8).map(|_| {
        let (mut rng, mut patience) = (rng.fork(), link.round_trip);
        async move {
            while !is_over() {
                // Most are dropped at some stage. The patience grows until the largest entry gets through.
                let take = space.take(Parcel::template().for_worker(false)).timeout(ms(1000));
                match timeout(patience.mul_f64(rng.f64()), take).await {
                    Ok(parcel) => {
                        if let Some(parcel) = parcel? {
                            receive(&parcel);
                            patience = link.round_trip * 2;
                        }
                    }
                    Err(_) => patience = 2 * patience + ms(1),
                }
            }
            Ok::<_, Error>(())
        }
    }));
    let handler = |parcel: Parcel, txn: Transaction| {
        receive(&parcel);
        async move { Ok(txn.write(Job { id: parcel.id / 2 }).await.map(drop)?) }
    };
    let all_done = async {
        while !is_over() {
            sleep(ms(1000)).await;
            let carried = world.relay.as_ref().map_or(0, |relay| relay.carried() >> 20);
            println!(
                "{link}: {} of {count} received, {carried} MiB carried",
                received.lock().unwrap().len()
            );
        }
    };
    let worker =
        space.worker(Parcel::template().for_worker(true)).concurrency(32).grace(Duration::MAX);
    tokio::try_join!(produce, take, worker.run_until(all_done, handler))?;

    open.commit().await?;
    assert_eq!(space.count(Presence::template()).await?, 2);
    space.try_close().await?;
    assert_each_once(received.lock().unwrap().clone(), count);
    assert_each_once(drain(beside).await, count.div_ceil(2));
    assert_eq!(beside.count(RawTemplate::any()).await?, beside.count(Presence::template()).await?);
    Ok(())
}

#[test]
fn nothing_is_lost_doubled_or_left_to_expire() {
    let mebibytes = std::env::var("SPACE_SOAK_MIB").map_or(1, |amount| amount.parse().unwrap());
    let usual = vec![Link::new(20, 1.0, 50.0), Link::new(100, 1.0, 5.0), Link::new(300, 5.0, 2.0)];
    let links = chosen_link().map_or(usual, |link| vec![link]);
    let all = links.into_iter().map(|link| soak(link, mebibytes));
    run_for(ms(240_000) * mebibytes as u32, async { try_join_all(all).await.map(drop) });
}
