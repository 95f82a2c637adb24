//! Members that are slow, half reachable or short of disk.

use super::members::Cluster;
use crate::link::Link;
use crate::relay::Faults;
use crate::support::*;

/// Waits until the member's health check and its log give these words.
async fn until_it_says(cluster: &Cluster, id: u64, words: &str) {
    until(async || matches!(cluster.health(id), (503, text) if text.contains(words))).await;
    until(async || {
        cluster.log(id).lines().any(|line| line.contains("not serving") && line.contains(words))
    })
    .await;
}

#[test]
fn clients_leave_a_leader_that_cannot_sync_or_be_dialled_and_all_say_why() {
    CLUSTERS.run(async {
        let cluster = Cluster::start_preloaded(3).await;
        let space = cluster.connect().await;
        for (id, words) in [(0, "hangs"), (1, "is full"), (2, "cannot dial")] {
            let leader = cluster.leader().await;
            match words {
                "hangs" => cluster.ail(&format!("disk-hangs-{leader}"), ""),
                "is full" => cluster.ail(&format!("disk-full-{leader}"), "/c/"),
                _ => cluster.block_port(leader),
            }
            space.write(Job { id }).await?;
            if words != "cannot dial" {
                until_it_says(&cluster, leader, words).await;
            }
            let named = format!("member {leader} ");
            until(async || cluster.shell.run("cluster status").await.err.contains(&named)).await;
            assert_ne!(cluster.leader().await, leader);
            until(async || cluster.health(leader).0 == 503).await;
            cluster.heal();
            cluster.settle().await;
        }
        assert_eq!(drain(&space).await, [0, 1, 2]);

        let space = Space::builder().retry_window(ms(1)).connect(&cluster.url).await?;
        cluster.ail("disk-full", "/c/");
        assert_eq!(space.write(Job { id: 3 }).await.unwrap_err(), Error::OutcomeUnknown);
        until(async || {
            let (ran, connected) =
                tokio::join!(cluster.shell.run("cluster status"), Space::connect(&cluster.url));
            ran.code == 1
                && ran.err.contains("is full")
                && connected.is_err_and(|error| error.to_string().contains("is full"))
        })
        .await;
        cluster.heal();
        cluster.connect().await.write(Job { id: 4 }).await?;
        Ok(())
    });
}

#[test]
fn it_serves_and_fails_over_with_far_members_and_slow_disks() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start_preloaded(3).await;
        let space = cluster.connect().await;
        cluster.set_link(Link::new(300, 5.0, 100.0));
        cluster.ail("disk-slow", 500);
        space.write(Job { id: 1 }).await?;
        for _ in 0..2 {
            assert_eq!(space.read(Job::template()).await?, Job { id: 1 });
        }
        let leader = cluster.leader().await;
        cluster.kill(leader).await;
        assert_eq!(space.take(Job::template()).await?, Job { id: 1 });
        Ok(())
    });
}

#[test]
#[ignore = "needs a quiet machine"]
fn when_quiet_a_large_entry_or_commit_costs_no_election_and_no_lease() {
    CLUSTERS.run(async {
        let cluster = Cluster::start(3).await;
        let (space, bystander) = (cluster.connect().await, cluster.connect().await);
        let _kept = bystander.write(Job { id: 1 }).lease(ms(2000)).await?.keep_alive();
        let open = bystander.begin().await?;
        open.write(Job { id: 2 }).await?;
        let candidacies = cluster.candidacies();
        cluster.set_link(Link::new(50, 1.0, 50.0));
        space.write(Blob::new(0, 10 << 20)).await?;
        let large = space.begin().await?;
        for id in 1..=20 {
            large.write(Blob::new(id, 1 << 20)).await?;
        }
        large.commit().await?;
        open.commit().await?;
        assert_eq!((space.count(Blob::template()).await?, drain(&space).await), (21, vec![1, 2]));
        assert_eq!(cluster.candidacies(), candidacies);
        Ok(())
    });
}

#[test]
#[ignore = "needs a quiet machine"]
fn when_quiet_a_leader_that_stops_or_is_removed_hands_over() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start(3).await;
        let (space, first) = (cluster.connect().await, cluster.leader().await);
        let candidacies = cluster.candidacies();
        cluster.stop(first).await;
        space.write(Job { id: 1 }).await?;
        cluster.revive(first);
        cluster.settle().await;
        let second = cluster.leader().await;
        cluster.shell.run(&format!("cluster remove {second}")).await.ok();
        assert_eq!(drain(&space).await, [1]);
        [first, second]
            .into_iter()
            .for_each(|id| assert_says(cluster.log(id), &["handed the lead over"]));
        assert_eq!(cluster.candidacies(), candidacies);
        Ok(())
    });
}

#[test]
#[ignore = "needs a quiet machine"]
fn when_quiet_a_failed_snapshot_and_a_slow_transfer_heal() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start_preloaded(3).await;
        let (space, away, leader) =
            (cluster.connect().await, cluster.follower().await, cluster.leader().await);
        cluster.kill(away).await;
        cluster.ail("disk-full", "/snapshot-");
        space.write_all((1..=12).map(|id| Blob::new(id, 1 << 20))).await?;
        let large = Blob::new(0, 2 << 20);
        space.write(&large).await?;
        let churn = async || space.update(Blob::template().id(0), &large).await.is_ok();
        until(async || churn().await && cluster.log(leader).contains("a snapshot failed")).await;
        cluster.heal();
        let has = |cluster: &Cluster, name: &str| cluster.folder(leader).join(name).exists();
        until(async || !has(&cluster, "snapshot-0000000000") && !has(&cluster, "log-0000000001"))
            .await;

        // The leader replaces the snapshot while it is being sent.
        let narrow = Some(Link::new(10, 0.0, 4.0));
        cluster.members[&away].relay.set(Faults { link: narrow, ..Faults::default() });
        cluster.revive(away);
        until(async || cluster.log(away).contains("receiving a snapshot")).await;
        let files = std::fs::read_dir(cluster.folder(leader)).unwrap().flatten();
        let sent = files
            .map(|file| file.path())
            .find(|path| path.to_string_lossy().contains("snapshot-"))
            .unwrap();
        until(async || churn().await && !sent.exists()).await;
        cluster.heal();
        cluster.settle().await;
        assert_eq!(
            cluster.log(away).matches("receiving a snapshot").count(),
            1,
            "{}",
            cluster.log(away)
        );
        Ok(())
    });
}

#[test]
fn a_promotion_that_was_cut_short_does_not_stop_later_changes() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start_preloaded(3).await;
        let (new, leader) = (cluster.add().await, cluster.leader().await);
        let candidacies = cluster.candidacies();
        // The learner catches up, and then the promotion reaches no other voter.
        let others: Vec<_> =
            cluster.ids().into_iter().filter(|id| ![leader, new].contains(id)).collect();
        others.iter().for_each(|id| cluster.ail(&format!("disk-hangs-{id}"), ""));
        cluster.revive(new);
        until(async || {
            cluster.health(leader).1.contains("hangs") || cluster.candidacies() > candidacies
        })
        .await;
        cluster.heal();
        cluster.settle().await;
        let added = cluster.add().await;
        cluster.remove(added).await;
        cluster.remove(new).await;
        assert_eq!(cluster.status().await.len(), 3);
        Ok(())
    });
}
