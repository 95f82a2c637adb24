//! Entries that are written at set times.

use std::time::{SystemTime, UNIX_EPOCH};

use space_client::Schedule;
use tokio::task::JoinSet;

use crate::durability::Served;
use crate::processes::spawn_client;
use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const TICK: Duration = Duration::from_millis(20);

#[derive(Debug, Entry)]
struct Report {
    due: SystemTime,
}

/// What a child process does.
pub async fn play(space: Space) -> Done {
    space.schedule("ticks", TICK).run(|due| Report { due }).await
}

/// Runs the schedule until the guard is dropped, and waits until its rule is in force.
async fn start(space: &Space, schedule: Schedule, rule: &str) -> JoinSet<Done> {
    let guard = JoinSet::from_iter([schedule.run(|due| Report { due })]);
    let stored = RawTemplate::of_type("space.Schedule").field("rule", rule);
    until(async || space.count(&stored).including_delayed().await == Ok(1)).await;
    guard
}

async fn each_second(space: &Space) -> JoinSet<Done> {
    start(space, space.schedule("often", SECOND), "every 1 s").await
}

async fn next_due(space: &Space) -> SystemTime {
    space.take(Report::template()).await.unwrap().due
}

#[test]
fn three_runners_write_each_occurrence_once_and_one_entry_after_an_outage() {
    run(async {
        let server = Server::builder().manual_clock().start().await.unwrap();
        let (space, mut runners) = (Space::connect(server.url()).await?, Vec::new());
        for _ in 0..3 {
            let nightly = space.schedule("nightly", "30  3 * * *").time_zone("Asia/Tokyo");
            runners.push(start(&space, nightly, "30 3 * * *").await);
        }
        server.advance(24 * HOUR).await;
        let first = next_due(&space).await;
        assert_eq!(first.duration_since(UNIX_EPOCH).unwrap().as_secs() % 86_400, 18 * 3600 + 1800);
        server.advance(24 * HOUR).await;
        assert_eq!(next_due(&space).await, first + 24 * HOUR);

        runners.clear();
        server.advance(10 * 24 * HOUR).await;
        let _runner = start(
            &space,
            space.schedule("nightly", "30 3 * * *").time_zone("Asia/Tokyo"),
            "30 3 * * *",
        )
        .await;
        assert_eq!(next_due(&space).await, first + 11 * 24 * HOUR);
        server.advance(24 * HOUR).await;
        assert_eq!(next_due(&space).await, first + 12 * 24 * HOUR);
        assert_eq!(space.count(RawTemplate::any()).including_delayed().committed().await?, 1);
        Ok(())
    });
}

#[test]
fn the_rule_of_the_last_to_start_holds_for_all_and_what_was_due_is_still_written() {
    run(async {
        let server = Server::builder().manual_clock().start().await.unwrap();
        let space = server.space();
        let every = |hours: u32| space.schedule("report", hours * HOUR);
        drop(start(&space, every(1), "every 3600 s").await);
        server.advance(HOUR).await;
        let old = start(&space, every(2), "every 7200 s").await;
        let first = next_due(&space).await;
        drop(start(&space, every(5), "every 18000 s").await);
        server.advance(4 * HOUR).await;
        assert!(space.take(Report::template()).timeout(ms(50)).await?.is_none());
        server.advance(HOUR + ms(60_000)).await;
        let second = next_due(&space).await;
        assert!(second >= first + 5 * HOUR);
        server.advance(5 * HOUR).await;
        assert_eq!(next_due(&space).await, second + 5 * HOUR);

        until(async || space.remove_all(RawTemplate::any()).including_delayed().await == Ok(1))
            .await;
        until(async || space.count(RawTemplate::any()).including_delayed().await == Ok(1)).await;
        drop(old);
        Ok(())
    });
}

#[test]
fn no_occurrence_is_doubled_and_it_goes_on_whichever_process_dies() {
    BUSY.run(async {
        let mut served = Served::start(&[]).await;
        let (space, mut dues) = (Space::connect(&served.url).await?, Vec::new());
        let mut runners = [(); 3].map(|()| spawn_client(&served.url, "scheduler"));
        for runner in &mut runners {
            for _ in 0..10 {
                dues.push(next_due(&space).await);
            }
            *runner = spawn_client(&served.url, "scheduler");
            served.crash().await;
        }
        for pair in dues.windows(2) {
            let gap = pair[1].duration_since(pair[0]).unwrap();
            assert!(!gap.is_zero() && gap.as_nanos() % TICK.as_nanos() == 0, "{gap:?}");
        }
        Ok(())
    });
}

#[test]
fn occurrences_that_fall_due_while_a_dead_process_holds_the_schedule_are_all_written() {
    run(async {
        let server = Server::builder().manual_clock().start().await.unwrap();
        let space = server.space();
        let _runner = each_second(&space).await;
        server.advance(SECOND).await;
        let first = next_due(&space).await;
        let dead = space.begin().lease(9 * SECOND).await?;
        let stored = RawTemplate::of_type("space.Schedule");
        dead.take_if_exists(stored).including_delayed().timeout(Duration::MAX).await?.unwrap();
        server.advance(10 * SECOND).await;
        for number in 1..=10 {
            assert_eq!(next_due(&space).await, first + number * SECOND);
        }
        server.advance(60 * SECOND).await;
        assert_eq!(next_due(&space).await, first + 70 * SECOND);
        Ok(())
    });
}

#[test]
fn a_short_outage_gives_one_entry_too() {
    run(async {
        let server = Server::builder().manual_clock().start().await.unwrap();
        let space = server.space();
        let runner = each_second(&space).await;
        server.advance(SECOND).await;
        let first = next_due(&space).await;
        drop(runner);
        server.advance(5 * SECOND).await;
        let _runner = each_second(&space).await;
        assert_eq!(next_due(&space).await, first + 5 * SECOND);
        Ok(())
    });
}

#[test]
fn a_schedule_outlasts_a_lease_limit_that_is_shorter_than_its_gaps() {
    run(async {
        let mut limits = Limits::default();
        limits.lease = 4 * HOUR;
        let server = Server::builder().limits(limits).manual_clock().start().await.unwrap();
        let space = server.space();
        let _runner = start(&space, space.schedule("rare", 9 * HOUR), "every 32400 s").await;
        let stored = RawTemplate::of_type("space.Schedule");
        let found =
            space.read_if_exists(&stored).including_delayed().timeout(Duration::MAX).await?;
        let due: SystemTime = found.unwrap().get("next")?;
        for _ in 0..9 {
            until(async || space.count(&stored).committed().await == Ok(0)).await;
            assert_eq!(space.count(Report::template()).await?, 0);
            server.advance(HOUR).await;
        }
        assert_eq!(next_due(&space).await, due);
        Ok(())
    });
}

#[test]
fn a_bad_name_expression_zone_or_interval_is_named_and_sets_nothing_up() {
    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        for (schedule, words) in [
            (space.schedule("", HOUR), ["name", "128"]),
            (space.schedule("a", "0 25 * * *"), ["`0 25 * * *`", "no cron expression"]),
            (space.schedule("a", "nightly\u{1b}"), ["`nightly", "minute, hour"]),
            (space.schedule("a", "0 0 30 2 *"), ["0 0 30 2 *", "no occurrence"]),
            (
                space.schedule("a", "@daily").time_zone("Europe/Berln"),
                ["`Europe/Berln`", "no time zone"],
            ),
            (space.schedule("a", Duration::ZERO), ["interval", "1 ms"]),
            (space.schedule("a", Duration::MAX), ["interval", "100 years"]),
        ] {
            assert_says(schedule.run(|due| Report { due }).await.unwrap_err(), &words);
        }
        assert_eq!(space.count(RawTemplate::any()).including_delayed().await?, 0);
        Ok(())
    });
}
