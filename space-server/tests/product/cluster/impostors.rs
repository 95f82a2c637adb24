//! Folders that are served where a member should be.

use super::members::Cluster;
use crate::support::*;

#[test]
fn no_copy_or_empty_folder_takes_the_place_of_a_member() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start(3).await;
        let (connected, gone) = (cluster.connect().await, cluster.leader().await);
        connected.write(Job { id: 0 }).await?;
        cluster.shell.run("backup copy").await.ok();
        cluster.kill(gone).await;
        assert_says(
            cluster.shell.run(&format!("salvage c/{gone} saved")).await.err,
            &["cannot take a member's place"],
        );

        let member = &cluster.members[&gone];
        let serve = |folder, listen| {
            Server::builder().data_dir(cluster.shell.path().join(folder)).listen(listen).start()
        };
        for (id, folder) in [(1, "copy"), (2, "saved"), (3, "saved")] {
            if id == 3 {
                // As a salvage of release 1 is.
                std::fs::remove_file(cluster.shell.path().join("saved/copy-of-cluster")).unwrap();
            } else {
                assert_says(
                    serve(folder, member.relay.address).await.unwrap_err(),
                    &["copy of a cluster"],
                );
            }
            // Behind the relay it cannot know where it is.
            let impostor = serve(folder, member.listen).await.unwrap();
            cluster.leader().await;
            connected.write(Job { id }).await?;
            for _ in 0..4 {
                assert_eq!(cluster.connect().await.id(), connected.id());
            }
            assert_eq!(drain(&impostor.space()).await.len(), usize::from(id < 3));
            let second_hand =
                cluster.shell.run(&format!("backup of-{id} --url {}", impostor.url())).await;
            let mark = cluster.shell.path().join(format!("of-{id}/copy-of-cluster"));
            assert_eq!((second_hand.code, mark.exists()), (0, id < 3));
            impostor.shutdown().await.unwrap();
        }
        assert_eq!(drain(&connected).await, [0, 1, 2, 3]);
        let heir = format!("cluster init heir --from copy --member {}", member.relay.address);
        cluster.shell.run(&heir).await.fails(&["would be split"]);

        std::fs::write(cluster.folder(gone).join("log-0000000001"), "rubbish").unwrap();
        for command in ["serve --listen 127.0.0.1:0 --data", "check"] {
            let ran = cluster.shell.run(&format!("{command} c/{gone}")).await;
            ran.fails(&["replace this member"]);
            assert!(!ran.err.contains("salvage"), "{ran:?}");
        }
        std::fs::remove_dir_all(cluster.folder(gone)).unwrap();
        let words = format!("serve --listen 127.0.0.1:0 --data c/{gone}");
        cluster.shell.run(&words).await.fails(&["was the folder of a cluster's member"]);
        Ok(())
    });
}

#[test]
fn a_member_on_an_old_copy_of_its_folder_does_not_help_to_elect_a_leader_that_lacks_entries() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start(3).await;
        let (space, leader) = (cluster.connect().await, cluster.leader().await);
        let followers: Vec<_> = cluster.ids().into_iter().filter(|id| *id != leader).collect();
        let (restored, behind) = (followers[0], followers[1]);
        cluster.stop(restored).await;
        let files =
            std::fs::read_dir(cluster.folder(restored)).unwrap().flatten().map(|file| file.path());
        let copy: Vec<_> = files.map(|path| (std::fs::read(&path).unwrap(), path)).collect();
        cluster.revive(restored);
        cluster.settle().await;
        cluster.cut(leader, behind);
        space.write(Job { id: 1 }).await?;
        // The one that is behind hears of the other's progress with each ping.
        until(async || cluster.health(behind).0 == 503).await;
        tokio::time::sleep(ms(1000)).await;
        cluster.kill(leader).await;
        cluster.kill(restored).await;
        copy.iter().for_each(|(bytes, path)| std::fs::write(path, bytes).unwrap());
        cluster.revive(restored);
        until(async || cluster.log(restored).contains("must be replaced")).await;
        cluster.shell.run("cluster status").await.fails(&["must be replaced"]);
        cluster.heal();
        cluster.revive(leader);
        assert_eq!(drain(&space).await, [1]);
        Ok(())
    });
}
