use futures_util::FutureExt;
use space_client::{AbortCause, TransactionId};
use tokio::task::JoinSet;

use crate::support::*;

#[derive(Debug, PartialEq, Entry)]
struct Card {
    number: u64,
    balance: i64,
}

fn card(number: u64) -> CardTemplate {
    Card::template().number(number)
}

async fn add(txn: &Transaction, number: u64, amount: i64) -> Done {
    let balance = txn.read(card(number)).exclusive().await?.balance + amount;
    txn.update(card(number), Card { number, balance }).await?.expect("the card is locked");
    Ok(())
}

async fn total(space: &Space, cards: u64) -> Result<i64, Error> {
    space
        .transact(async |txn| {
            let mut total = 0;
            for number in 0..cards {
                total += txn.read(card(number)).await?.balance;
            }
            Ok(total)
        })
        .await
}

#[test]
fn no_update_is_lost() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        space.write(Card { number: 0, balance: 0 }).await?;
        let count = transport.rounds(200).max(10);
        let charges: JoinSet<_> = (0..count)
            .map(|_| space.transact(|txn| async move { add(&txn, 0, 5).await }))
            .collect();
        charges.join_all().await.into_iter().collect::<Done>()?;
        assert_eq!(total(&space, 1).await?, 5 * count as i64);
        Ok(())
    });
}

#[test]
fn no_read_is_dirty_unless_it_asks_to_be() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        space.write(Card { number: 0, balance: 100 }).await?;
        let txn = space.begin().await?;
        add(&txn, 0, -30).await?;
        assert_eq!(space.read(card(0)).timeout(ms(20)).await?, None);
        assert_eq!(space.read(card(0)).committed().await?.balance, 100);
        assert_eq!(space.read(card(0)).dirty().await?.balance, 70);
        let (read, aborted) = tokio::join!(space.read(card(0)), txn.abort().wait(ms(1000)));
        assert_eq!((read?.balance, aborted), (100, Ok(())));
        Ok(())
    });
}

#[test]
fn a_read_is_repeatable() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        space.write(Card { number: 0, balance: 100 }).await?;
        let txn = space.begin().await?;
        assert_eq!(space.read(card(0)).under(&txn).await?.balance, 100);
        let change = || space.update(card(0), Card { number: 0, balance: 0 });
        assert!(change().timeout(ms(20)).await?.is_none());
        assert_eq!(txn.read(card(0)).await?.balance, 100);
        let (updated, committed) =
            tokio::join!(change().lease(ms(600_000)), txn.commit().wait(Duration::MAX));
        let updated = updated?.unwrap();
        assert_eq!(
            (updated.old.balance, updated.lease.granted(), committed),
            (100, ms(600_000), Ok(()))
        );
        Ok(())
    });
}

#[test]
fn only_the_creators_last_clone_aborts_on_drop() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        let (space, other) = (&world.space, world.another_client().await);
        space.write(Job { id: 1 }).await?;
        let txn = space.begin().await?;
        let id: TransactionId =
            serde_json::from_str(&serde_json::to_string(&txn.id()).unwrap()).unwrap();
        other.transaction(id.clone()).take(Job::template()).await?;
        drop(txn.clone());
        assert_eq!(other.transaction(id.clone()).state().await?, TransactionState::Active);
        drop(txn);
        assert_eq!(space.read_if_exists(Job::template()).await?, Some(Job { id: 1 }));
        let refusal = other.transaction(id).commit().await;
        assert!(matches!(
            refusal,
            Err(Error::Transaction(TransactionError::CannotCommit {
                cause: AbortCause::Requested,
                ..
            }))
        ));
        Ok(())
    });
}

#[test]
fn a_take_that_has_not_returned_is_given_back_by_the_commit() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        space.write(Job { id: 1 }).await?;
        for dropped in [true, false] {
            let txn = space.begin().await?;
            let mut take = txn.take(Job::template()).into_future();
            assert!((&mut take).now_or_never().is_none());
            assert_eq!(txn.count(Job::template()).await?, 0);
            let kept = (!dropped).then_some(take);
            txn.commit().await?;
            if let Some(take) = kept {
                assert!(matches!(
                    take.await,
                    Err(Error::Transaction(TransactionError::CannotJoin { .. }))
                ));
            }
            assert_eq!(space.read_if_exists(Job::template()).await?, Some(Job { id: 1 }));
        }
        Ok(())
    });
}

#[test]
fn the_closure_form_commits_on_ok_and_aborts_on_err_or_panic() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let outer = space.transact(async |txn| {
            let (leak, mut leaked) = tokio::sync::mpsc::unbounded_channel();
            let attempt = |id, leak: tokio::sync::mpsc::UnboundedSender<_>| {
                txn.transact(move |child| async move {
                    leak.send(child.clone()).unwrap();
                    child.write(Job { id }).await?;
                    assert_ne!(id, 3, "this panic is meant");
                    if id == 2 { Err(Error::Missed) } else { Ok(id) }
                })
            };
            assert_eq!(attempt(1, leak.clone()).await, Ok(1));
            assert_eq!(attempt(2, leak.clone()).await, Err(Error::Missed));
            assert!(tokio::spawn(attempt(3, leak)).await.unwrap_err().is_panic());
            for state in
                [TransactionState::Committed, TransactionState::Aborted, TransactionState::Aborted]
            {
                assert_eq!(leaked.recv().await.unwrap().state().await?, state);
            }
            Done::Ok(())
        });
        outer.await?;
        assert_eq!(drain(&space).await, [1]);
        Ok(())
    });
}

#[test]
fn a_transaction_is_renewed_while_held_unless_its_lease_is_fixed() {
    on_both_transports(async |transport| {
        let world = World::with(transport, |limits| limits.lease = ms(1500)).await;
        let (held, fixed) =
            (world.space.begin().await?, world.space.begin().lease(ms(1500)).await?);
        assert_says(fixed.take(Job::template()).await.unwrap_err(), &["lease expired"]);
        held.commit().await?;
        Ok(())
    });
}

#[test]
fn events_under_a_transaction_can_be_read_after_it_ends() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let txn = space.begin().await?;
        let mut events = txn.notify(Job::template()).await?;
        futures_util::future::try_join_all((0..20).map(|id| txn.write(Job { id }).into_future()))
            .await?;
        txn.commit().await?;
        for id in 0..20 {
            assert_eq!(events.next().await.unwrap()?.entry, Job { id });
        }
        assert_eq!(events.next().await.unwrap().unwrap_err(), Error::UnknownLease);
        Ok(())
    });
}

#[test]
fn a_deadlock_is_broken_with_an_error_that_names_the_cycle() {
    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        space.write(Job { id: 1 }).await?;
        let (older, younger) = (space.begin().await?, space.begin().await?);
        older.read(Job::template()).await?;
        younger.read(Job::template()).await?;
        let (won, lost) = tokio::join!(older.take(Job::template()), younger.take(Job::template()));
        assert_eq!(won?, Job { id: 1 });
        assert_says(
            lost.unwrap_err(),
            &[&format!(
                "deadlock: transaction {0} waits for {1} waits for {0}",
                younger.id(),
                older.id()
            )],
        );
        Ok(())
    });
}

const CARDS: u64 = 16;

/// Moves money in a child, by way of a grandchild, and ends each level in a random way.
async fn transfer(space: &Space, rng: &mut fastrand::Rng) -> Done {
    async fn end(txn: Transaction, rng: &mut fastrand::Rng) -> Result<bool, Error> {
        match rng.u8(..8) {
            0 => txn.abort().await?,
            1 => drop(txn),
            _ => return txn.commit().await.map(|()| true),
        }
        Ok(false)
    }

    // Locks are always taken in the order of the cards, so nothing deadlocks.
    let (from, amount) = (rng.u64(..CARDS - 1), rng.i64(-50..50));
    let to = rng.u64(from + 1..CARDS);
    let top = space.begin().await?;
    let child = top.begin().await?;
    add(&child, from, -amount).await?;
    loop {
        let grandchild = child.begin().await?;
        let patience = Duration::from_micros(if rng.bool() { rng.u64(..500) } else { 10_000_000 });
        let Ok(taken) = tokio::time::timeout(patience, grandchild.take(card(to))).await else {
            // The dropped take must not be part of this commit.
            grandchild.commit().await?;
            continue;
        };
        grandchild.write(Card { number: to, balance: taken?.balance + amount }).await?;
        if end(grandchild, rng).await? {
            break;
        }
    }
    end(child, rng).await?;
    end(top, rng).await.map(drop)
}

#[test]
fn the_total_never_changes_while_64_clients_make_nested_transfers() {
    run(async {
        let world = World::new(Transport::Quic).await;
        for number in 0..CARDS {
            world.space.write(Card { number, balance: 1000 }).await?;
        }
        let (mut clients, mut seeds) = (JoinSet::new(), seeded());
        for _ in 0..64 {
            let (space, mut rng) = (world.another_client().await, seeds.fork());
            clients.spawn(async move {
                for _ in 0..25 {
                    transfer(&space, &mut rng).await?;
                }
                Done::Ok(())
            });
        }
        while let Some(finished) = clients.join_next().await {
            finished.unwrap()?;
            assert_eq!(total(&world.space, CARDS).await?, 16_000);
        }
        assert!(world.space.count(Card::template().balance(1000)).await? < CARDS, "no money moved");
        world.until(|stats| stats.entries == CARDS as usize && stats.transactions == 0).await;
        Ok(())
    });
}

#[test]
fn closing_aborts_a_transaction_with_a_fixed_lease_too() {
    on_both_transports(async |transport| {
        let world = World::new(transport).await;
        world.space.write(Job { id: 1 }).await?;
        let txn = world.space.begin().lease(Duration::MAX).await?;
        txn.take(Job::template()).await?;
        world.space.close().await;
        assert_eq!(
            world.server.space().read_if_exists(Job::template()).await?,
            Some(Job { id: 1 })
        );
        Ok(())
    });
}
