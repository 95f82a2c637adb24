//! What applications and operators see of a cluster.

use space_client::AbortCause;

use super::members::Cluster;
use crate::browser::Browser;
use crate::http::{check_with_promtool, get};
use crate::participants::{Hang, Probe};
use crate::support::*;
use crate::terminal::Shell;

#[test]
fn waits_listeners_and_leases_go_on_through_a_failover_and_an_open_transaction_is_told() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start(3).await;
        // It knows only a member that is about to die.
        let leader = cluster.leader().await;
        let space = Space::builder()
            .connect_timeout(ms(30_000))
            .connect(redirect(&cluster.url, cluster.members[&leader].relay.address))
            .await?;
        let take = tokio::spawn(space.take(Job::template().id(2)).into_future());
        let mut events = space.notify(Job::template()).await?;
        space.write(Job { id: 1 }).lease(ms(3_600_000)).await?;
        assert_eq!(events.next().await.unwrap()?.entry.id, 1);
        let (txn, exported) = (space.begin().await?, cluster.shell.run("export").await.out);
        txn.take(Job::template()).await?;

        cluster.kill(leader).await;
        assert_says(txn.commit().await.unwrap_err(), &[&AbortCause::Restart.to_string()]);
        assert_eq!(
            cluster.shell.run("export").await.out,
            exported,
            "the entry is back, with the same deadline"
        );
        space.write(Job { id: 2 }).await?;
        assert_eq!(take.await.unwrap()?, Job { id: 2 });
        let mut next = async || events.next().await.unwrap().map(|event| event.entry.id);
        assert_eq!([next().await, next().await], [Err(Error::Missed), Ok(2)]);
        Ok(())
    });
}

#[test]
fn groups_keep_their_order_through_failovers() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start(3).await;
        let spaces = [cluster.connect().await, cluster.connect().await];
        let failovers = async |space: &Space| {
            for _ in 0..2 {
                crate::groups::progress(space).await;
                let leader = cluster.leader().await;
                cluster.kill(leader).await;
                cluster.revive(leader);
            }
        };
        crate::groups::each_group_keeps_its_order(spaces, 200, failovers).await
    });
}

#[test]
fn a_leader_without_a_majority_answers_nothing_and_its_write_is_not_seen() {
    CLUSTERS.run(async {
        let cluster = Cluster::start(3).await;
        let (reader, leader) = (cluster.connect().await, cluster.leader().await);
        let hasty = Space::builder().retry_window(ms(1)).connect(&cluster.url).await?;
        reader.write(Job { id: 1 }).await?;
        reader.count(Job::template()).await?;
        tokio::time::sleep(ms(500)).await;
        cluster.ids().into_iter().for_each(|id| cluster.isolate(id));
        // Alone, so that it cannot owe its wait to the write's.
        let read = tokio::spawn(reader.read(Job::template()).into_future());
        tokio::time::sleep(ms(200)).await;
        assert_eq!(hasty.write(Job { id: 2 }).await.unwrap_err(), Error::OutcomeUnknown);
        hasty.close().await;
        until(async || {
            cluster.ids().into_iter().all(|id| get(cluster.http(id), "/healthz", "").0 == 503)
        })
        .await;
        cluster.shell.run("cluster status").await.fails(&["no leader"]);
        assert_says(Space::connect(&cluster.url).await.unwrap_err(), &["no leader"]);
        assert!(!read.is_finished());

        cluster.heal();
        cluster.isolate(leader);
        assert_eq!(read.await.unwrap()?, Job { id: 1 });
        cluster.heal();
        cluster.settle().await;
        assert_eq!(drain(&reader).await, [1]);
        Ok(())
    });
}

#[test]
fn a_cluster_keeps_its_vote_as_a_participant_and_its_decision_as_a_manager() {
    CLUSTERS.run(async {
        let other = Server::builder().start().await.unwrap();
        let mut cluster = Cluster::init(3, "").await;
        std::fs::write(cluster.shell.path().join("peer"), other.url().to_string()).unwrap();
        cluster.arguments = " --peer-file peer".into();
        cluster.start_all().await;
        other.add_peer(&cluster.url).unwrap();
        let (space, manager) = (cluster.connect().await, other.space());

        let foreign = manager.begin().await?;
        foreign
            .join(&space_client::Enrolment::new("mute", 1, Probe::hanging(Hang::InPrepare))?)
            .await?;
        space.write(Job { id: 1 }).under(&foreign).await?;
        let own = space.begin().await?;
        own.join(&space_client::Enrolment::new("slow", 1, Probe::hanging(Hang::InCommit))?).await?;
        own.write(Job { id: 2 }).await?;
        manager.write(Job { id: 3 }).under(&own).await?;
        let (ids, handle) = ([own.id(), foreign.id()], manager.transaction(foreign.id()));
        own.commit().await?;
        tokio::spawn(foreign.commit().into_future());
        let both_in_doubt = async || {
            space.in_doubt().await.unwrap().iter().filter(|doubt| ids.contains(&doubt.id)).count()
                == 2
        };
        until(both_in_doubt).await;

        let leader = cluster.leader().await;
        cluster.kill(leader).await;
        assert!(both_in_doubt().await);
        assert_eq!(space.transaction(ids[0].clone()).state().await?, TransactionState::Committed);
        assert_eq!(manager.take(Job::template()).await?, Job { id: 3 });
        handle.abort().await?;
        assert_eq!(drain(&space).await, [2]);
        Ok(())
    });
}

#[test]
fn a_rotated_token_and_a_backup_hold_for_the_whole_cluster() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start(3).await;
        cluster.shell.run(r#"write Job {"id":1}"#).await.ok();
        cluster.shell.url = cluster.shell.run("token rotate --yes").await.ok().to_owned();
        let leader = cluster.leader().await;
        cluster.stop(leader).await;
        cluster.leader().await;
        Shell::new(&cluster.url).run("count").await.fails(&["not authorized"]);
        cluster.shell.run("backup copy").await.ok();
        cluster.shell.run("cluster init again --member 127.0.0.1:1 --from copy").await.ok();
        cluster.shell.run(&format!("salvage c/{leader} saved")).await.ok();
        for folder in ["copy", "saved"] {
            let sole = Server::builder()
                .data_dir(cluster.shell.path().join(folder))
                .start()
                .await
                .unwrap();
            let space =
                Space::connect(redirect(&cluster.shell.url.parse()?, sole.local_addr())).await?;
            assert_eq!(drain(&space).await, [1]);
        }
        Ok(())
    });
}

#[test]
fn embedded_members_give_a_space_that_follows_the_leader() {
    CLUSTERS.run(async {
        let cluster = Cluster::init(3, "").await;
        let mut servers = Vec::new();
        for (id, member) in &cluster.members {
            servers.push(
                Server::builder()
                    .data_dir(cluster.folder(*id))
                    .listen(member.listen)
                    .start()
                    .await
                    .unwrap(),
            );
        }
        let spaces: Vec<_> = servers.iter().map(Server::space).collect();
        assert!(servers.iter().all(|server| server.url() == cluster.url));
        spaces[0].write(Job { id: 1 }).await?;
        servers.remove(cluster.leader().await as usize - 1).shutdown().await.unwrap();
        assert_eq!(spaces[1].take(Job::template()).await?, Job { id: 1 });
        Ok(())
    });
}

#[test]
fn a_server_of_another_cluster_is_not_taken_for_a_member() {
    CLUSTERS.run(async {
        let folder = tempfile::tempdir().unwrap();
        Server::builder().data_dir(folder.path()).start().await.unwrap().shutdown().await.unwrap();
        // Both have the same key and tokens, as anyone with a backup could.
        let from = format!(" --from {}", folder.path().display());
        let mut ours = Cluster::init(3, &from).await;
        std::fs::remove_file(folder.path().join("moved-to-cluster")).unwrap();
        let theirs = Cluster::init(3, &from).await;
        std::fs::remove_dir_all(ours.folder(2)).unwrap();
        std::fs::rename(theirs.folder(2), ours.folder(2)).unwrap();
        [1, 2].into_iter().for_each(|id| ours.revive(id));
        until(async || ours.log(1).contains("different clusters")).await;
        ours.shell.run("cluster status").await.fails(&["no leader"]);
        Ok(())
    });
}

async fn with_a_member_down() -> (Cluster, u64) {
    let mut cluster = Cluster::start(3).await;
    let (space, down) = (cluster.connect().await, cluster.follower().await);
    cluster.kill(down).await;
    write_jobs(&space, 0..3).await;
    until(async || cluster.status().await[down as usize - 1]["role"] == "unreachable").await;
    (cluster, down)
}

#[test]
fn roles_and_lag_are_in_the_stats_and_the_metrics() {
    CLUSTERS.run(async {
        let (cluster, down) = with_a_member_down().await;
        let member = cluster.shell.run("stats").await.json().remove(0)["cluster"]["members"]
            [down as usize - 1]
            .take();
        assert!(member["role"] == "unreachable" && member["lag"].as_u64() > Some(0), "{member}");
        for id in cluster.ids().into_iter().filter(|id| *id != down) {
            let lines = [
                format!(r#"space_cluster_role{{member="{down}",role="unreachable"}} 1"#),
                format!(r#"space_cluster_lag{{member="{down}"}}"#),
            ];
            until(async || {
                lines.iter().all(|line| get(cluster.http(id), "/metrics", "").1.contains(line))
            })
            .await;
            until(async || get(cluster.http(id), "/healthz", "").0 == 200).await;
        }
        Ok(())
    });
}

#[test]
#[ignore = "needs promtool, chromium and chromedriver"]
fn with_tools_each_members_page_and_metrics_show_the_cluster() {
    CLUSTERS.run(async {
        let (cluster, down) = with_a_member_down().await;
        for id in cluster.ids().into_iter().filter(|id| *id != down) {
            check_with_promtool(&get(cluster.http(id), "/metrics", "").1);
            let browser = Browser::open(cluster.http(id));
            for role in ["leader", "follower", "unreachable"] {
                browser.wait_for("members", role).await;
            }
            browser.check_layouts(&format!("member-{id}")).await;
        }
        Ok(())
    });
}

#[test]
fn each_key_is_written_once_and_fences_rise_through_a_failover() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start(3).await;
        let (clients, leader) =
            ([cluster.connect().await, cluster.connect().await], cluster.leader().await);
        let first = clients[0].write(Blob::new(0, 1)).await?;
        let write_all_keys = async |space: &Space| {
            let mut written = Vec::new();
            for id in 0..200 {
                let lease = space.write(Job { id }).unless(Job::template().id(id)).await?;
                written.extend(lease.map(|lease| (lease.fence(), id)));
            }
            Ok::<_, Error>(written)
        };
        let kill = async {
            clients[0].read(Job::template().id(20)).await?;
            cluster.kill(leader).await;
            Ok(())
        };
        let (one, other, ()) =
            tokio::try_join!(write_all_keys(&clients[0]), write_all_keys(&clients[1]), kill)?;
        let mut by_fence = [one, other].concat();
        by_fence.sort_unstable();
        assert!(by_fence.iter().map(|(_, id)| *id).eq(0..200), "{by_fence:?}");
        assert_eq!(drain(&clients[1]).await, Vec::from_iter(0..200));
        clients[1].lease(first.id()).cancel().await
    });
}
