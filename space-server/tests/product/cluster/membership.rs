//! Founding a cluster, changing its members, and catching up.

use super::members::Cluster;
use crate::durability::Served;
use crate::support::*;
use crate::terminal::Shell;

#[test]
fn a_member_needs_no_flag_but_its_folder() {
    CLUSTERS.run(async {
        let addresses = [(); 3]
            .map(|()| std::net::UdpSocket::bind(private_address()).unwrap().local_addr().unwrap());
        let mut shell = Shell::new("");
        let [one, two, three] = addresses;
        shell
            .run(&format!("cluster init c --member {one} --member {two} --member {three}"))
            .await
            .ok();
        let _members =
            [1, 2, 3].map(|id| shell.command(&format!("serve --data c/{id}")).spawn().unwrap());
        shell.url = std::fs::read_to_string(shell.path().join("c/url")).unwrap();
        until(async || shell.run("cluster status").await.code == 0).await;
        for address in addresses {
            let space = Space::builder()
                .connect_timeout(ms(30_000))
                .connect(redirect(&shell.url.parse()?, address))
                .await?;
            space.write(Job { id: 1 }).await?;
        }
        assert_eq!(shell.run("count Job").await.ok(), "3");
        Ok(())
    });
}

#[test]
fn mistakes_are_refused_with_their_cause() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start(3).await;
        let (leader, down) = (cluster.leader().await, cluster.follower().await);
        cluster.kill(down).await;
        until(async || cluster.status().await[down as usize - 1]["role"] == "unreachable").await;
        let taken = cluster.members[&1].relay.address;
        for (words, said) in [
            ("cluster init c --member 127.0.0.1:1".to_owned(), "not empty"),
            ("cluster init d --member 127.0.0.1:1 --member 127.0.0.1:1".to_owned(), "of its own"),
            (format!("cluster init d --member 127.0.0.1:1 --from c/{down}"), "a member's folder"),
            (format!("cluster add new --member {taken}"), "member 1 is at that address"),
            ("cluster remove 7".to_owned(), "there are 1, 2, 3"),
            (format!("cluster remove {leader}"), "no majority"),
            (format!("serve --data c/{down} --sync-interval 1s"), "always syncs"),
        ] {
            cluster.shell.run(&words).await.fails(&[said]);
        }
        let sole = Server::builder().start().await.unwrap();
        Shell::new(sole.url()).run("cluster status").await.fails(&["no member of a cluster"]);
        let stranger = cluster.url.to_string().replacen("://", "://x", 1);
        Shell::new(stranger).run("cluster status").await.fails(&["not authorized"]);
        Ok(())
    });
}

#[test]
fn a_data_folder_becomes_a_cluster_with_nothing_lost() {
    CLUSTERS.run(async {
        let mut served = Served::start(&[]).await;
        let space = Space::connect(&served.url).await?;
        write_jobs(&space, 0..100).await;
        space.write(Blob::new(1, 9)).lease(ms(7_200_000)).delay(ms(3_600_000)).await?;
        let (exported, data) = (
            Shell::new(&served.url).run("export").await.out,
            served.folder.path().join("space-data"),
        );
        served.kill().await;

        let mut cluster = Cluster::init(3, &format!(" --from {}", data.display())).await;
        cluster.start_all().await;
        assert_eq!(cluster.shell.run("export").await.out, exported);
        assert_eq!(
            Space::connect(redirect(&served.url, cluster.url.address())).await?.id(),
            space.id()
        );
        assert_says(
            Server::builder().data_dir(data).start().await.unwrap_err(),
            &["moved to a cluster"],
        );
        Ok(())
    });
}

#[test]
fn members_that_were_away_or_are_new_catch_up_by_snapshot_and_the_log_stays_small() {
    // Three unoptimised members each take in 140 MB, while other tests share the cores.
    BUSY.run_for(3 * PATIENCE, async {
        let mut cluster = Cluster::start(3).await;
        let (space, away) = (cluster.connect().await, cluster.follower().await);
        cluster.kill(away).await;
        write_jobs(&space, 0..1000).await;
        let large = Blob::new(0, 3 << 20);
        space.write(&large).await?;
        for _ in 0..45 {
            space.update(Blob::template(), &large).await?;
        }
        let size = |id| {
            std::fs::read_dir(cluster.folder(id))
                .unwrap()
                .flatten()
                .flat_map(|file| file.metadata())
                .map(|file| file.len())
                .sum::<u64>()
        };
        until(async || cluster.ids().into_iter().all(|id| size(id) < 50 << 20)).await;

        cluster.revive(away);
        let new = cluster.add().await;
        cluster.revive(new);
        cluster.settle().await;
        // Only the two that have had a snapshot are left, and must get by on their disks.
        for id in cluster.ids().into_iter().filter(|id| ![away, new].contains(id)) {
            cluster.remove(id).await;
        }
        for id in [away, new] {
            assert_says(cluster.log(id), &["receiving a snapshot"]);
            cluster.kill(id).await;
        }
        cluster.start_all().await;
        assert_eq!(space.take(Blob::template()).await?, large);
        assert_eq!(
            space.take_many(Job::template(), 2000).await?,
            (0..1000).map(|id| Job { id }).collect::<Vec<_>>()
        );
        Ok(())
    });
}

#[test]
fn a_member_whose_folder_was_put_back_is_named_and_stops_nothing() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start(3).await;
        let (space, victim) = (cluster.connect().await, cluster.follower().await);
        cluster.stop(victim).await;
        let files = std::fs::read_dir(cluster.folder(victim)).unwrap().flatten();
        let copy: Vec<_> = files
            .map(|file| file.path())
            .map(|path| (std::fs::read(&path).unwrap(), path))
            .collect();
        cluster.revive(victim);
        write_jobs(&space, 0..10).await;
        until(async || cluster.status().await[victim as usize - 1]["lag"] == 0).await;
        cluster.kill(victim).await;
        copy.iter().for_each(|(bytes, path)| std::fs::write(path, bytes).unwrap());
        cluster.revive(victim);
        // A leader that is elected only now cannot know, and simply sends the entries again.
        let leaders = || {
            cluster
                .ids()
                .into_iter()
                .map(|id| cluster.log(id).matches(" INFO serving the space").count())
                .sum::<usize>()
        };
        until(async || {
            leaders() > 1 || cluster.status().await[victim as usize - 1]["role"] == "damaged"
        })
        .await;
        if leaders() == 1 {
            let leader = cluster.leader().await;
            let healthy =
                cluster.ids().into_iter().find(|id| ![leader, victim].contains(id)).unwrap();
            cluster.shell.run(&format!("cluster remove {healthy}")).await.fails(&["no majority"]);
        }
        let _still_running = cluster.remove(victim).await;
        until(async || cluster.log(victim).contains("role=removed")).await;
        let leader = cluster.leader().await;
        cluster.shell.run(&format!("cluster remove {leader}")).await.fails(&["add a third first"]);
        assert_eq!(drain(&space).await.len(), 10);
        Ok(())
    });
}
