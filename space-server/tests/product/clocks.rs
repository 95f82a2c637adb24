//! Wall clocks that step, while the server runs and while it is down.

use std::path::Path;
use std::time::SystemTime;

use crate::cluster::members::Cluster;
use crate::preload::{Preloaded, step_clock};
use crate::support::*;
use crate::terminal::Shell;

const HOUR: i64 = 3600;

/// One entry with a lease of an hour, and one with a delay of an hour.
async fn write_both(shell: &Shell) {
    shell.run(r#"write Job {"id":1} --lease 1h"#).await.ok();
    shell.run(r#"write Job {"id":2} --delay 1h"#).await.ok();
}

/// Checks that each entry has about an hour to go, by a clock that is this far from the true time.
async fn assert_an_hour_is_left(shell: &Shell, entries: usize, clock_step: i64) {
    let exported = shell.run("export").await.json();
    assert_eq!(exported.len(), entries);
    assert_eq!(shell.run("count").await.ok(), (entries / 2).to_string());
    for entry in exported {
        let time =
            humantime::parse_rfc3339(entry["expires"].as_str().or(entry["due"].as_str()).unwrap())
                .unwrap();
        let left = time
            .duration_since(SystemTime::now())
            .map_or_else(|past| -(past.duration().as_secs() as i64), |left| left.as_secs() as i64)
            - clock_step;
        assert!((HOUR - 180..=HOUR).contains(&left), "{left} s are left of {entry}");
    }
}

fn format_of(folder: &Path) -> u8 {
    std::fs::read(folder.join("identity")).unwrap()[8]
}

#[test]
fn leases_and_delays_keep_their_length_through_a_step_and_restarts() {
    run(async {
        for step in [2 * HOUR, -2 * HOUR] {
            let mut server = Preloaded::start().await;
            let data = server.shell.path().join("data");
            write_both(&server.shell).await;
            server.crash(0).await;
            assert_eq!(format_of(&data), 1);

            step_clock(server.shell.path(), step);
            write_both(&server.shell).await;
            assert_says(server.log(), &["WARN", "the wall clock has stepped", "7200 s"]);
            assert_eq!(format_of(&data), 2);
            for _ in 0..2 {
                server.crash(step).await;
                assert_an_hour_is_left(&server.shell, 4, step).await;
                assert!(!server.log().contains("stepped"));
            }

            // Time that the server is down still counts.
            server.crash(step + HOUR + 60).await;
            assert_eq!(drain(&Space::connect(&server.shell.url).await?).await, [2, 2]);
        }
        Ok(())
    });
}

#[test]
fn an_import_a_backup_and_a_salvage_count_by_the_stepped_clock() {
    run(async {
        let mut server = Preloaded::start().await;
        step_clock(server.shell.path(), 2 * HOUR);
        write_both(&server.shell).await;
        let export = server.shell.run("export").await.ok().to_owned();
        server.shell.feed("import -", export).await.ok();
        server.shell.run("backup backup").await.ok();
        server.child.kill().await.unwrap();
        server.shell.run("salvage data salvaged").await.ok();
        for (copy, format) in [("backup", 1), ("salvaged", 2)] {
            let (copy, data) = (server.shell.path().join(copy), server.shell.path().join("data"));
            std::fs::remove_dir_all(&data).and_then(|()| std::fs::rename(copy, &data)).unwrap();
            server.crash(2 * HOUR).await;
            assert_an_hour_is_left(&server.shell, 4, 2 * HOUR).await;
            assert_eq!(format_of(&data), format);
        }
        Ok(())
    });
}

#[test]
fn after_one_start_with_the_clock_a_day_ahead_the_next_start_warns_and_is_right() {
    run(async {
        let mut server = Preloaded::start().await;
        server.crash(24 * HOUR).await;
        write_both(&server.shell).await;
        server.crash(0).await;
        write_both(&server.shell).await;
        assert_says(server.log(), &["WARN", "behind", "set it right"]);
        assert_an_hour_is_left(&server.shell, 4, 0).await;
        server.crash(HOUR + 60).await;
        assert_eq!(drain(&Space::connect(&server.shell.url).await?).await, [2, 2]);
        Ok(())
    });
}

#[test]
fn a_clock_that_was_set_back_and_is_put_right_between_runs_cuts_no_lease_short() {
    run(async {
        let mut server = Preloaded::start().await;
        write_both(&server.shell).await;
        server.crash(-24 * HOUR).await;
        assert_an_hour_is_left(&server.shell, 2, -24 * HOUR).await;
        server.crash(0).await;
        assert_an_hour_is_left(&server.shell, 2, 0).await;
        Ok(())
    });
}

#[test]
fn leases_and_delays_keep_their_length_through_a_step_and_a_failover() {
    run(async {
        // The clocks of all members step, or only that of one.
        for stepping in [vec![1, 2, 3], vec![1]] {
            let mut cluster = Cluster::init(3, "").await;
            cluster.preloaded.extend(&stepping);
            cluster.start_all().await;
            cluster.settle().await;
            write_both(&cluster.shell).await;
            step_clock(cluster.shell.path(), 2 * HOUR);
            write_both(&cluster.shell).await;
            for _ in 0..2 {
                let leader = cluster.leader().await;
                cluster.kill(leader).await;
                let next = cluster.leader().await;
                let step = if cluster.preloaded.contains(&next) { 2 * HOUR } else { 0 };
                assert_an_hour_is_left(&cluster.shell, 4, step).await;
                // A member that started with a wrong clock could not know, so this one comes back with a right one.
                if stepping.len() == 1 {
                    cluster.preloaded.remove(&leader);
                }
                cluster.revive(leader);
                cluster.settle().await;
            }
            if stepping.len() == 3 {
                assert_eq!(
                    cluster
                        .ids()
                        .into_iter()
                        .map(|id| format_of(&cluster.folder(id)))
                        .collect::<Vec<_>>(),
                    [2; 3]
                );
            }
        }
        Ok(())
    });
}
