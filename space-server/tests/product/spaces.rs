//! Transactions across servers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use space_client::{Doubt, Enrolment};
use tokio::task::JoinSet;

use crate::durability::{Served, output};
use crate::participants::{Hang, Probe};
use crate::support::*;

/// Servers that are each other's peers, and a client of each.
async fn mesh<const N: usize>() -> (Vec<Server>, [Space; N]) {
    let (mut servers, mut spaces) = (Vec::new(), Vec::new());
    for _ in 0..N {
        servers.push(Server::builder().start().await.unwrap());
    }
    for server in &servers {
        servers.iter().for_each(|peer| server.add_peer(peer.url()).unwrap());
        spaces.push(Space::connect(server.url()).await.unwrap());
    }
    (servers, spaces.try_into().unwrap())
}

async fn shift(txn: &Transaction, from: &Space, to: &Space) -> Done {
    match from.take_if_exists(Job::template()).under(txn).await? {
        Some(job) => to.write(job).under(txn).await.map(drop),
        None => Ok(()),
    }
}

#[test]
fn an_entry_moves_between_two_spaces_or_stays_whichever_space_manages() {
    run(async {
        let (_servers, [a, b, empty]) = mesh().await;
        for manager in [&a, &b, &empty] {
            a.write(Job { id: 1 }).await?;
            for (commits, jobs) in [(false, (1, 0)), (true, (0, 1))] {
                let txn = manager.begin().await?;
                shift(&txn, &a, &b).await?;
                assert_eq!(b.count(Job::template()).await?, 0);
                if commits { txn.commit() } else { txn.abort() }.wait(Duration::MAX).await?;
                assert_eq!(
                    (a.count(Job::template()).await?, b.count(Job::template()).await?),
                    jobs
                );
            }
            assert_eq!(drain(&b).await, [1]);
        }
        Ok(())
    });
}

#[test]
fn children_on_other_managers_commit_into_their_parent_or_fail_alone() {
    run(async {
        let (servers, [a, b, c]) = mesh().await;
        write_jobs(&c, [1, 2]).await;
        let top = a.begin().await?;
        for commits in [false, true] {
            let child = b.begin().under(&top).await?;
            let grandchild = c.begin().under(&child).await?;
            shift(&grandchild, &c, &a).await?;
            grandchild.commit().await?;
            if commits { child.commit() } else { child.abort() }.wait(Duration::MAX).await?;
        }
        assert_eq!(
            (a.count(Job::template()).await?, top.read_if_exists(Job::template()).await?),
            (0, Some(Job { id: 1 }))
        );

        // A handle from a space that is not the manager does as well.
        let elsewhere = c.transaction(top.id());
        assert_eq!(elsewhere.state().await?, TransactionState::Active);
        elsewhere.commit().wait(Duration::MAX).await?;
        assert_eq!((drain(&a).await, drain(&c).await), (vec![1], vec![2]));
        for server in servers {
            until(async || server.stats().await.unwrap().transactions == 0).await;
        }
        Ok(())
    });
}

#[test]
fn a_manager_that_is_no_peer_or_gave_a_read_only_token_cannot_be_joined() {
    run(async {
        let (first, second) =
            (World::new(Transport::Quic).await, World::new(Transport::Quic).await);
        let txn = first.space.begin().await?;
        let write = || second.space.write(Job { id: 1 }).under(&txn);
        let refusal = write().await.unwrap_err();
        assert!(matches!(refusal, Error::Transaction(TransactionError::CannotJoin { .. })));
        assert_says(refusal, &[&first.space.id().to_string(), "--peer-file"]);

        second.server.add_peer(first.server.read_only_url()).unwrap();
        assert_says(write().await.unwrap_err(), &["read-only"]);
        second.server.add_peer(first.server.url()).unwrap();
        until(async || write().await.is_ok()).await;
        txn.commit().await?;
        assert_eq!(drain(&second.space).await, [1]);
        assert_says(second.server.add_peer("nonsense").unwrap_err(), &["a peer cannot be used"]);
        Ok(())
    });
}

#[test]
fn a_space_must_know_the_managers_of_all_ancestors() {
    run(async {
        let (servers, [a, b]) = mesh().await;
        let outsider = Server::builder().peer(servers[1].url()).start().await.unwrap();
        let top = a.begin().await?;
        let child = b.begin().under(&top).await?;
        assert_says(
            outsider.space().write(Job { id: 1 }).under(&child).await.unwrap_err(),
            &[&a.id().to_string(), "ancestor"],
        );
        Ok(())
    });
}

#[test]
fn a_manager_that_has_lost_its_storage_decides_nothing_and_an_operator_must() {
    run(async {
        let files = crate::connecting::Certificates::new();
        let same_url = Server::builder()
            .token("secret")
            .certificate(files.path("server.pem"), files.path("server.key"));
        let manager = same_url.clone().listen(private_address()).start().await.unwrap();
        let participant = Server::builder().peer(manager.url()).start().await.unwrap();
        let (space, txn) = (participant.space(), manager.space().begin().await?);
        space.write(Job { id: 1 }).under(&txn).await?;
        txn.join(&Enrolment::new("mute", 1, Probe::hanging(Hang::InPrepare))?).await?;
        let (id, address) = (txn.id().to_string(), manager.local_addr());
        tokio::spawn(txn.commit().into_future());
        until(async || !space.in_doubt().await.unwrap().is_empty()).await;
        manager.shutdown().await.unwrap();

        // The newcomer is a peer in good standing, and is asked nothing about the old one's transaction.
        let newcomer = same_url.listen(address).start().await.unwrap();
        until(async || {
            newcomer
                .space()
                .transact(async |txn| space.write(Job { id: 2 }).under(&txn).await)
                .await
                .is_ok()
        })
        .await;
        tokio::time::sleep(ms(4500)).await;
        assert_eq!(space.in_doubt().await?[0].doubt, Doubt::Prepared);

        let (url, here) = (participant.url().to_string(), files.path(""));
        assert_says(output(&["txns", "--url", &url], &here).await.1, &[&id, "prepared"]);
        let (passed, warning) =
            output(&["txns", "force", &id, "commit", "--url", &url], &here).await;
        assert!(!passed);
        assert_says(warning, &["half done", "--yes"]);
        assert!(output(&["txns", "force", &id, "commit", "--yes", "--url", &url], &here).await.0);
        assert_eq!(drain(&space).await, [1, 2]);
        Ok(())
    });
}

#[test]
fn entries_are_conserved_while_the_servers_are_killed_in_turn() {
    BUSY.run(async {
        const JOBS: u64 = 30;
        // Each starts before the files of its later peers exist.
        let links = tempfile::tempdir().unwrap();
        let link =
            |number: usize| links.path().join(number.to_string()).to_str().unwrap().to_owned();
        let (mut servers, mut spaces) = (Vec::new(), Vec::new());
        for number in 0..3 {
            let served = Served::start(&[
                "--peer-file",
                &link((number + 1) % 3),
                "--peer-file",
                &link((number + 2) % 3),
            ])
            .await;
            std::fs::write(link(number), format!("\u{feff}{}\r\n", served.url)).unwrap();
            spaces.push(Space::connect(&served.url).await?);
            servers.push(served);
        }
        write_jobs(&spaces[0], 0..JOBS).await;

        let (stop, commits, mut movers, mut seeds) = (
            Arc::new(AtomicBool::new(false)),
            Arc::new(AtomicU64::new(0)),
            JoinSet::new(),
            seeded(),
        );
        for _ in 0..6 {
            let (spaces, stop, commits, mut rng) =
                (spaces.clone(), Arc::clone(&stop), Arc::clone(&commits), seeds.fork());
            movers.spawn(async move {
                while !stop.load(SeqCst) {
                    let [manager, child_manager, from, to] =
                        [(); 4].map(|()| &spaces[rng.usize(..3)]);
                    let attempt = async {
                        let top = manager.begin().await?;
                        shift(&top, from, to).await?;
                        let child = child_manager.begin().under(&top).await?;
                        shift(&child, to, manager).await?;
                        child.commit().await?;
                        top.commit().await
                    };
                    match attempt.await {
                        Ok(()) => _ = commits.fetch_add(1, SeqCst),
                        Err(Error::Transaction(_)) => {}
                        Err(other) => panic!("{other}"),
                    }
                }
            });
        }
        for round in 0..15 {
            let goal = commits.load(SeqCst) + seeds.u64(5..60);
            until(async || commits.load(SeqCst) >= goal).await;
            servers[round % 3].crash().await;
        }
        stop.store(true, SeqCst);
        movers.join_all().await;

        let mut found = Vec::new();
        for space in &spaces {
            until(async || space.in_doubt().await.unwrap().is_empty()).await;
        }
        for space in &spaces {
            found.extend(drain(space).await);
        }
        assert_each_once(found, JOBS);
        Ok(())
    });
}

#[test]
fn a_busy_clients_transactions_serve_other_spaces_and_clients_at_once() {
    run(async {
        let (servers, [a, b]) = mesh().await;
        let other_client = Space::connect(servers[0].url()).await?;
        let mut tasks = JoinSet::new();
        for id in 0..32 {
            let (manager, user) = (a.clone(), [&b, &other_client][id as usize % 2].clone());
            tasks.spawn(async move {
                for round in 0..20 {
                    let txn = manager.begin().await?;
                    user.transaction(txn.id()).write(Job { id }).await?;
                    if round % 2 == 0 { txn.commit() } else { txn.abort() }
                        .wait(Duration::MAX)
                        .await?;
                }
                Done::Ok(())
            });
        }
        tasks.join_all().await.into_iter().collect::<Done>()?;
        assert_eq!((a.count(Job::template()).await?, b.count(Job::template()).await?), (160, 160));
        Ok(())
    });
}

#[test]
fn a_conditional_write_waits_for_the_outcome_in_another_space() {
    run(async {
        let (_servers, [manager, other]) = mesh().await;
        for (id, commits) in [(1, true), (2, false)] {
            let (txn, once) =
                (manager.begin().await?, || other.write(Job { id }).unless(Job::template().id(id)));
            assert!(once().under(&txn).await?.is_some());
            let end = async {
                other.count(Job::template()).await?;
                if commits { txn.commit().await } else { txn.abort().await }
            };
            let (rival, ()) = tokio::try_join!(biased; once().into_future(), end)?;
            assert_eq!(rival.is_none(), commits);
        }
        assert_eq!(drain(&other).await, [1, 2]);
        Ok(())
    });
}
