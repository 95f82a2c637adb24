//! Tests of an application that control the server's time.

use std::time::SystemTime;

use space_client::Removal;

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

fn with_a_manual_clock(test: impl AsyncFn(&Server, Space) -> Done) {
    for is_remote in [true, false] {
        run(async {
            let server = Server::builder().manual_clock().start().await.unwrap();
            let space =
                if is_remote { Space::connect(server.url()).await? } else { server.space() };
            test(&server, space).await
        });
    }
}

#[test]
fn leases_and_delays_pass_only_with_advance_and_timeouts_pass_anyway() {
    with_a_manual_clock(async |server, space| {
        space.write(Job { id: 1 }).lease(ms(1)).await?;
        space.write(Job { id: 2 }).delay(ms(1)).await?;
        space.write(Job { id: 3 }).at(SystemTime::now() + HOUR).await?;
        assert_eq!(space.read(Job::template().id(2..)).timeout(ms(50)).await?, None);
        assert_eq!(space.count(Job::template()).await?, 1);
        server.advance(ms(1)).await;
        assert_eq!(drain(&space).await, [2]);
        server.advance(HOUR - ms(1)).await;
        assert_eq!(drain(&space).await, [3]);
        server.advance(Duration::MAX).await;
        space.write(Job { id: 4 }).lease(HOUR).await?;
        assert_eq!(drain(&space).await, [4]);
        Ok(())
    });
}

#[test]
fn what_happens_within_one_advance_happens_in_its_order() {
    with_a_manual_clock(async |server, space| {
        space.write(Job { id: 1 }).delay(HOUR).lease(2 * HOUR).await?;
        let [early, late] = [HOUR / 2, 5 * HOUR]
            .map(|timeout| space.take(Job::template()).timeout(timeout).into_future());
        let (early, late, ()) = tokio::join!(biased; early, late, server.advance(3 * HOUR));
        assert_eq!((early?, late?), (None, Some(Job { id: 1 })));
        Ok(())
    });
}

#[test]
fn advance_spares_what_is_being_renewed_and_nothing_else() {
    with_a_manual_clock(async |server, space| {
        let mut removals = space.removals(Job::template()).await?;
        let mut brief = space.notify(Blob::template()).lease(ms(5000)).await?;
        let (held, fixed) = (space.begin().await?, space.begin().lease(ms(9000)).await?);
        let dropped = space.write(Job { id: 1 }).lease(ms(5000)).await?.keep_alive();
        let kept = space.write(Job { id: 2 }).lease(ms(5000)).await?.keep_alive();
        drop(dropped);
        server.advance(24 * HOUR).await;
        held.commit().await?;
        assert_says(fixed.commit().await.unwrap_err(), &["expired"]);
        assert_eq!(brief.next().await.unwrap().unwrap_err(), Error::UnknownLease);
        assert_eq!(space.count(Job::template().id(2)).await?, 1);
        drop(kept);
        server.advance(ms(5000)).await;
        for id in [1, 2] {
            let event = removals.next().await.unwrap()?;
            assert_eq!((event.entry.id, event.removal), (id, Some(Removal::Expired)));
        }
        Ok(())
    });
}

#[test]
fn a_workers_back_off_passes_with_advance() {
    with_a_manual_clock(async |server, space| {
        space.write(Job { id: 1 }).await?;
        let (failed, mut failures) = tokio::sync::mpsc::unbounded_channel();
        let worker = space.worker(Job::template()).max_attempts(2).backoff(HOUR);
        let _worker = tokio::spawn(worker.run(move |_, _| {
            failed.send(()).unwrap();
            async { Err("no".into()) }
        }));
        failures.recv().await;
        // It can be taken again only once its attempt has ended.
        space
            .read_if_exists(Job::template())
            .including_delayed()
            .timeout(Duration::MAX)
            .await?
            .unwrap();
        server.advance(2 * HOUR).await;
        assert_eq!(space.read(DeadLetter::template()).await?.attempts, 2);
        Ok(())
    });
}

#[test]
fn advance_moves_a_running_clock_too_and_ends_a_dead_clients_transaction() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (server, frozen) = (runtime().block_on(Server::builder().start()).unwrap(), runtime());
    let _held = frozen.block_on(async {
        let space = Space::connect(server.url()).await.unwrap();
        space.write(Job { id: 1 }).await.unwrap();
        let txn = space.begin().await.unwrap();
        txn.read(Job::template()).exclusive().await.unwrap();
        txn
    });
    run(async {
        server.space().write(Job { id: 2 }).delay(HOUR).await?;
        server.advance(HOUR).await;
        assert_eq!(drain(&server.space()).await, [1, 2]);
        Ok(())
    });
}

#[test]
fn a_paused_tokio_clock_is_named_as_the_cause() {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().start_paused(true).build();
    let silent = std::net::UdpSocket::bind(private_address()).unwrap();
    let url = format!("space://token@{}?pin={}", silent.local_addr().unwrap(), "0".repeat(64));
    let refusal = runtime.unwrap().block_on(async { Space::connect(url).await });
    assert_says(refusal.unwrap_err(), &["tokio's clock is paused", "manual_clock"]);
}
