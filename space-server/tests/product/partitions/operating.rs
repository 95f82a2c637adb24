//! Setting up, splitting, backing up, and losing a partition.

use serde_json::json;

use super::servers::{Servers, addresses};
use super::support::*;
use crate::cluster::faults::Fault;
use crate::cluster::members::Cluster;
use crate::terminal::Shell;

const PATIENT: Duration = Duration::from_secs(60);

#[test]
fn a_split_keeps_order_leases_delays_and_tokens_and_the_old_folders_refuse_to_start() {
    CLUSTERS.run(async {
        let shell = Shell::new("");
        let server = Server::builder().data_dir(shell.path().join("sole")).start().await.unwrap();
        let space = server.space();
        let leases = space.write_all((0..90).map(|id| order(id % 9, id))).await?;
        space.write(order(1, 999)).delay(ms(3_600_000)).await?;
        write_jobs(&space, 0..10).await;
        for id in 0..30 {
            space.write(Blob::new(id, 10)).await?;
        }
        let token = server.create_token("app", ["read:Order"]).await?.token().to_owned();
        let mut servers = Servers::stopped(shell);
        let refused = async |servers: &Servers, words: &str| {
            servers.shell.run(&format!("partition init no{} {words}", addresses(2, 1))).await
        };
        refused(&servers, "--from sole").await.fails(&["sole"]);
        server.shutdown().await.unwrap();
        refused(&servers, "--from sole --route Blob=bytes")
            .await
            .fails(&["no field `bytes`", "id"]);

        let ran = servers.init("three", 3, 1, " --from sole --route Blob=id").await;
        assert_says(ran.err, &["no routing field", "Job"]);
        servers.shell.run("serve --data sole").await.fails(&["dealt out to partitions"]);
        let space = servers.connect(PATIENT).await;
        let mut fence = leases[89].fence();
        for id in 90..180 {
            let lease = space.write(order(id % 9, id)).await?;
            assert!(lease.fence() > leases[89].fence());
            fence = fence.max(lease.fence());
        }
        assert!(spread(&space).await.iter().all(|count| *count > 10));
        space.close().await;
        servers.stop_all().await;
        refused(&servers, "--from three/1 --from three/3")
            .await
            .fails(&["partition 2 is given 0 times"]);
        servers
            .shell
            .run("cluster init no --member 127.0.0.1:1 --from three/1")
            .await
            .fails(&["one partition"]);

        servers.init("two", 2, 2, " --from three/3 --from three/1 --from three/2").await;
        let space = servers.connect(PATIENT).await;
        space.lease(leases[4].id()).cancel().await?;
        assert!(space.write(order(0, 180)).await?.fence() > fence);
        let app = Space::connect(servers.shell.url.parse::<SpaceUrl>()?.with_token(&token)).await?;
        assert_eq!(app.count(RawTemplate::any()).including_delayed().await?, 181);
        for customer in 0..9 {
            let ids = space
                .take_many(Order::template().customer(customer), 99)
                .await?
                .into_iter()
                .map(|order| order.id);
            assert_eq!(
                Vec::from_iter(ids),
                Vec::from_iter((0..=180).filter(|id| id % 9 == customer && *id != 4))
            );
        }
        assert_eq!(space.take(Blob::template().id(17)).await?, Blob::new(17, 10));
        assert_eq!(drain(&space).await, Vec::from_iter(0..10));
        Ok(())
    });
}

#[test]
fn a_partition_is_found_after_all_its_members_have_been_replaced() {
    CLUSTERS.run(async {
        let mut partitions = Cluster::init_partitions(2, 2).await;
        for partition in &mut partitions {
            partition.start_all().await;
        }
        // Its runtime stands still meanwhile, so it hears only what the first leader says.
        let (url, (go_on, paused), (is_there, there)) = (
            partitions[0].shell.url.clone(),
            std::sync::mpsc::channel(),
            tokio::sync::oneshot::channel(),
        );
        let running = std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(async {
                let space = Space::builder()
                    .connect_timeout(PATIENT)
                    .retry_window(PATIENT)
                    .connect(url)
                    .await?;
                space.count(Order::template()).await?;
                is_there.send(()).unwrap();
                paused.recv().unwrap_or(());
                space.write_all((0..20).map(|id| order(id, id))).await.map(drop)
            })
        });
        there.await.unwrap();
        let leader = partitions[1].leader().await;
        for old in [leader, 3 - leader, 3] {
            Fault::Replace.strike(&mut partitions[1], old, &mut seeded()).await;
        }
        let address = partitions[1].members[&5].relay.address.to_string();
        until(async || partitions[0].shell.run("partition status").await.out.contains(&address))
            .await;
        Fault::RestartAll.strike(&mut partitions[0], 1, &mut seeded()).await;

        go_on.send(()).unwrap();
        tokio::task::spawn_blocking(|| running.join().unwrap()).await.unwrap()?;
        let space = partitions[0].connect().await;
        assert!(spread(&space).await.iter().all(|count| *count > 0));
        Ok(())
    });
}

#[test]
fn only_a_change_of_the_members_at_home_asks_for_a_new_url() {
    CLUSTERS.run(async {
        let mut partitions = Cluster::init_partitions(2, 2).await;
        for (partition, advice) in partitions.iter_mut().zip(["should now name", "stays as it is"])
        {
            partition.start_all().await;
            let removed = partition
                .shell
                .run(&format!("cluster remove {}", partition.follower().await))
                .await;
            assert_says(&removed.err, &[advice]);
        }
        Ok(())
    });
}

#[test]
fn the_commands_cover_all_partitions() {
    CLUSTERS.run(async {
        let mut servers = Servers::stopped(Shell::new(""));
        servers.init("p", 3, 1, " --route Order=customer").await;
        let (shell, space) = (&servers.shell, servers.connect(PATIENT).await);
        let lines: String =
            (0..30).map(|n| format!("{}\n", json!({ "customer": n, "id": n }))).collect();
        shell.feed("import - --type Order", lines).await.ok();
        let status = shell.run("partition status").await.json();
        assert_eq!(
            Vec::from_iter(status.iter().map(|share| share["entries"].as_u64().unwrap())),
            spread(&space).await
        );
        assert!(spread(&space).await.iter().all(|count| *count > 0));
        assert_eq!(shell.run("count Order").await.ok(), "30");
        assert_eq!(shell.run("types Order").await.json()[0]["ready"], 30);
        assert_eq!(shell.run("stats").await.json()[0]["entries"], 30);
        for (words, lines) in [("ls", 30), ("ls -n 25", 25), ("export", 30), ("take Order id=7", 1)]
        {
            assert_eq!(shell.run(words).await.json().len(), lines, "{words}");
        }

        let txn = space.begin().await?;
        txn.take(Order::template().customer(customers()[2])).await?;
        assert_eq!(shell.run("txns").await.json().len(), 1);
        shell.run(&format!("txns abort {}", txn.id())).await.ok();
        let are_dead = until(async || space.count(DeadLetter::template()).await == Ok(29));
        space
            .worker(Order::template())
            .max_attempts(1)
            .run_until(are_dead, async |_, _| Err("no".into()))
            .await?;
        assert_eq!(shell.run("dead").await.json().len(), 29);
        assert_eq!(shell.run("dead put-back").await.json()[0]["put_back"], 29);
        space
            .write_all(customers().map(|customer| order(customer, 99)))
            .delay(ms(3_600_000))
            .await?;
        assert_eq!(shell.run("purge Order --yes").await.json()[0]["removed"], 32);

        let url = shell.run("token rotate --yes").await.ok().to_owned();
        Space::connect(url)
            .await?
            .write_all(customers().map(|customer| order(customer, 0)))
            .await?;
        Ok(())
    });
}

#[test]
fn with_a_partition_down_other_calls_go_on_and_none_answers_in_part() {
    CLUSTERS.run(async {
        let mut servers = Servers::start(3, 1).await;
        let (space, [ada, bob, cyd]) = (servers.connect(ms(2000)).await, customers());
        space.write_all([order(ada, 1), order(bob, 2), order(cyd, 3)]).await?;
        servers.kill(1).await;
        let (count, none, routed, status) = tokio::join!(
            space.count(Order::template()).into_future(),
            space.read_if_exists(Order::template().id(9)).into_future(),
            space.read(Order::template().customer(bob)).into_future(),
            servers.shell.run("partition status"),
        );
        assert!(
            [count.err(), none.err(), routed.err()]
                .iter()
                .all(|error| matches!(error, Some(Error::Unreachable { .. })))
        );
        status.fails(&["partition 2"]);
        assert!(!space.is_connected());
        assert_eq!(space.take(Order::template().id(3)).await?, order(cyd, 3));
        space
            .transact(|txn| async move {
                txn.write(txn.take(Order::template().customer(ada)).await.map(|_| order(cyd, 4))?)
                    .await
            })
            .await?;

        servers.revive(1);
        until(async || space.count(Order::template()).await == Ok(2)).await;
        Ok(())
    });
}

#[test]
fn a_backup_has_each_transfer_whole_or_not_at_all() {
    CLUSTERS.run(async {
        let mut servers = Servers::start(3, 1).await;
        let space = servers.connect(PATIENT).await;
        let (mut tellers, mut rng) = (tokio::task::JoinSet::new(), seeded());
        space.write_all((0..24).map(|customer| Account { customer, balance: 100 })).await?;
        for _ in 0..6 {
            let (space, mut rng) = (space.clone(), rng.fork());
            tellers.spawn(async move {
                loop {
                    super::chaos::transfer(&space, rng.u64(..12), rng.u64(12..24)).await.unwrap();
                }
            });
        }
        for backup in 0..5 {
            servers.shell.run(&format!("backup b{backup}")).await.ok();
        }
        assert!(tellers.try_join_next().is_none());
        drop(tellers);
        servers.shell.run("serve --data b0/2").await.fails(&["partition init --from"]);
        let mixed =
            format!("partition init no{} --from b0/1 --from b1/2 --from b1/3", addresses(1, 1));
        servers.shell.run(&mixed).await.fails(&["not of the same backup"]);
        for backup in 0..5 {
            servers
                .init(&format!("r{backup}"), 1 + backup % 2, 1, &format!(" --from b{backup}"))
                .await;
            let accounts = all_of(&servers.connect(PATIENT).await, Account::template()).await;
            assert_eq!(
                (accounts.len(), accounts.iter().map(|account| account.balance).sum()),
                (24, 2400)
            );
            assert!(backup < 4 || accounts.iter().any(|account| account.balance != 100));
        }
        Ok(())
    });
}

#[test]
fn the_dashboard_shows_the_whole_space_as_far_as_a_token_may_see_it() {
    run(async {
        let server =
            Server::builder().partitions(3).http(([127, 0, 0, 1], 0).into()).start().await.unwrap();
        let (space, [_, bob, cyd]) = (server.space(), customers());
        space.write_all((0..40).map(|n| order(n, n))).await?;
        space.write(Account { customer: bob, balance: 1 }).await?;
        let txn = space.begin().await?;
        txn.take(Order::template().customer(cyd)).await?;
        let app = server.create_token("app", ["read:Order"]).await?;
        let ask = |path: &str, url: &SpaceUrl| {
            let (status, text) = crate::http::get(server.http_addr().unwrap(), path, url.token());
            assert_eq!(status, 200, "{text}");
            serde_json::from_str::<serde_json::Value>(&text).unwrap()
        };
        let shares = || {
            ask("/api/overview", &app)["partitions"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|one| one["share"]["entries"].as_u64() > Some(0))
                .count()
        };
        until(async || shares() == 3).await;
        let overview = ask("/api/overview", &app);
        assert_eq!(
            (&overview["overview"]["entries"], &overview["type_count"]),
            (&json!(41), &json!(2))
        );
        for (url, entries, transactions) in [(server.url(), 41, 1), (app.clone(), 40, 0)] {
            assert_eq!(
                ask("/api/activity", &url)["transactions"]["items"].as_array().unwrap().len(),
                transactions
            );
            let first = ask("/api/entries?type=*&filters=&from=0", &url);
            let second = ask(
                &format!(
                    "/api/entries?type=*&filters=&from={}&partition={}",
                    first["next"], first["partition"]
                ),
                &url,
            );
            let count = |page: &serde_json::Value| page["entries"].as_array().unwrap().len();
            assert_eq!((count(&first) + count(&second), second["next"].is_null()), (entries, true));
        }
        Ok(())
    });
}

/// It is the second of two, with orders of customers 0 to 5 that are spread by that field.
#[test]
fn a_partitions_folder_of_format_2_opens_whole() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        crate::durability::copy_fixture("2-partition", folder.path());
        let server = Server::builder()
            .data_dir(folder.path())
            .listen(private_address())
            .start()
            .await
            .unwrap();
        let alone = Space::builder()
            .__alone()
            .connect(redirect(&server.url(), server.local_addr()))
            .await?;
        let mut own = Vec::new();
        for customer in 0..6 {
            match alone.take_if_exists(Order::template().customer(customer)).await {
                Ok(found) => own.push(found.unwrap().id),
                Err(error) => assert_says(error, &["not all there"]),
            }
        }
        assert_eq!(own, [0, 5]);
        Ok(())
    });
}
