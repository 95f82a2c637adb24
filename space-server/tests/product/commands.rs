//! The commands that work on entries, and how they meet Rust programs.

use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::task::JoinSet;

use crate::http::get;
use crate::support::*;
use crate::terminal::Shell;

#[entry_trait(name = "shop.Priced", fields(price: f64))]
trait Priced {}

#[derive(Clone, Debug, PartialEq, Entry)]
#[entry(name = "shop.Item", is(Priced))]
struct Item {
    id: String,
    price: f64,
    weight: f32,
    stock: u128,
    size: (u8, f64),
    #[entry(payload)]
    image: Vec<u8>,
}

impl Priced for Item {}

fn item(id: &str, price: f64) -> Item {
    Item {
        id: id.into(),
        price,
        weight: 0.1,
        stock: u128::MAX,
        size: (1, 2.0),
        image: b"hi".into(),
    }
}

async fn world() -> (World, Shell) {
    let world = World::new(Transport::Quic).await;
    let shell = Shell::new(world.server.url());
    (world, shell)
}

#[test]
fn values_are_typed_by_what_the_space_has_seen_even_after_a_restart_with_no_entries() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let server = Server::builder().data_dir(folder.path()).start().await.unwrap();
        let space = server.space();
        space.write(item("1", 2.5)).await?;
        space.take(Item::template()).await?;
        server.shutdown().await.unwrap();
        let server = Server::builder().data_dir(folder.path()).start().await.unwrap();
        let (space, shell) = (server.space(), Shell::new(server.url()));

        let most = u128::MAX;
        shell.run(&format!(r#"write shop.Item {{"price":3,"id":"007","weight":0.1,"stock":{most},"size":[1,2],"image":"hi"}}"#)).await.ok();
        let exactly = Item::template().id("007").price(3.0).weight(0.1).size((1, 2.0));
        assert_eq!(space.read_if_exists(exactly).await?, Some(item("007", 3.0)));
        assert_eq!(space.count(<dyn Priced>::template().price(3.0)).await?, 1);

        for (filters, count) in [
            ("id=007", "1"),
            ("id=7", "0"),
            ("id=\"007\"", "1"),
            (&format!("stock={most}.."), "1"),
            ("price=3", "1"),
            ("price:=3", "0"),
            ("weight=0.1", "1"),
            ("price=2..=3", "1"),
            ("price=..3", "0"),
            ("size=[1,2]", "1"),
            (&format!("stock={most}"), "1"),
            (&format!("stock={}", most - 1), "0"),
        ] {
            assert_eq!(
                shell.run(&format!("count shop.Item {filters}")).await.ok(),
                count,
                "{filters}"
            );
        }
        assert_says(
            shell.run("take shop.Priced price=3").await.ok(),
            &[&most.to_string(), r#""price":3.0"#, r#""payload":["image"]"#],
        );
        assert_eq!(space.count(RawTemplate::any()).await?, 0);
        Ok(())
    });
}

#[test]
fn a_slip_gets_a_suggestion_and_changes_nothing() {
    run(async {
        let (world, shell) = world().await;
        world.space.write(item("1", 2.5)).await?;
        for (words, said) in [
            ("take shop.Itme", "did you mean `shop.Item`?"),
            ("take item", "did you mean `shop.Item`?"),
            ("take Priced", "did you mean `shop.Priced`?"),
            ("take shop.Item prise=3", "did you mean `price`?"),
            ("take shop.Item --highest prise", "did you mean `price`?"),
            ("take shop.Item --lowest size", "has no order"),
            ("take shop.Item --lowest image", "is a payload"),
            ("take shop.Item stock=many", "holds integers"),
            ("take shop.Item image=hi", "is a payload"),
            ("take shop.Item id", "use FIELD=VALUE"),
            ("ls id=1", "name a type"),
            (r#"write Item {"id":"2"}"#, "did you mean `shop.Item`?"),
            (r#"write shop.Item {"pryce":1}"#, "did you mean `price`?"),
            (r#"write shop.Item {"stock":1.5}"#, "holds integers"),
            (r#"write shop.Item {"id":"2","id":"3"}"#, "repeated"),
            (r#"write shop.Priced {"price":1}"#, "such as `shop.Item`"),
            ("write shop.Item {id:1}", "key must be a string"),
        ] {
            shell.run(words).await.fails(&[said]);
        }
        assert_eq!(world.space.count(RawTemplate::any()).await?, 1);
        shell.run(r#"write Item {"id":2} --exact"#).await.ok();
        assert_says(
            shell.run(r#"write shop.Item {"id":"2"}"#).await.err,
            &["lacks fields", "price"],
        );
        Ok(())
    });
}

#[test]
fn no_match_and_failure_and_wrong_usage_have_their_own_exit_codes() {
    run(async {
        let (_world, shell) = world().await;
        for (words, code) in [
            ("read Job --timeout 0s", 3),
            ("take Job --timeout 50ms", 3),
            ("take Job --timeout soon", 2),
            ("take", 2),
            ("take Job --url nonsense", 1),
            ("count Job", 0),
        ] {
            assert_eq!(shell.run(words).await.code, code, "{words}");
        }
        Ok(())
    });
}

#[test]
fn a_take_into_a_closed_pipe_is_no_error_and_loses_nothing() {
    run(async {
        let (world, shell) = world().await;
        let mut child = shell.command("take Job").spawn().unwrap();
        drop(child.stdout.take());
        world.space.write(Job { id: 1 }).await?;
        assert!(child.wait().await.unwrap().success());
        assert_eq!(drain(&world.space).await, [1]);
        Ok(())
    });
}

#[test]
fn a_signal_ends_a_wait_quietly_and_leaves_nothing_behind() {
    run(async {
        for signal in [rustix::process::Signal::INT, rustix::process::Signal::TERM] {
            let (world, shell) = world().await;
            let child = shell.command("take Job --exact").spawn().unwrap();
            world.until(|stats| stats.waiters == 1).await;
            crate::processes::signal(&child, signal);
            let output = child.wait_with_output().await.unwrap();
            assert_eq!((output.status.code(), &*output.stderr), (Some(130), &b""[..]));
            assert_eq!(world.server.stats().await.unwrap().transactions, 0);
        }
        Ok(())
    });
}

#[test]
fn watch_prints_each_new_match() {
    run(async {
        let (world, shell) = world().await;
        let mut child = shell.command("watch Job id=2").spawn().unwrap();
        world.until(|stats| stats.registrations == 1).await;
        write_jobs(&world.space, [1, 2]).await;
        let line = BufReader::new(child.stdout.take().unwrap()).lines().next_line().await.unwrap();
        assert_eq!(line.unwrap(), r#"{"type":"Job","tags":[],"fields":{"id":2}}"#);
        Ok(())
    });
}

#[test]
fn control_characters_never_reach_the_terminal_or_a_pipe_raw() {
    run(async {
        let (world, shell) = world().await;
        let hostile = "\u{1b}]0;x\u{7}\u{9b}2J\u{202e}\u{7f}";
        let entry = RawEntry::builder("Note\u{202e}").field("text\u{202e}", hostile).build()?;
        world.space.write_all([&entry, &entry]).await?;
        let failed = tokio::sync::Notify::new();
        let worker = world.space.worker(RawTemplate::any()).max_attempts(1);
        worker
            .run_until(failed.notified(), |_, _| {
                failed.notify_one();
                async move { Err(hostile.into()) }
            })
            .await?;
        world.space.write(&entry).await?;
        tokio::spawn(
            world.space.take(RawTemplate::of_type("Other").field("text", hostile)).into_future(),
        );
        world.until(|stats| stats.waiters == 1).await;
        for words in ["ls", "read Note\u{202e}", "types", "dead", "waits", "export", "read Note"] {
            let piped = shell.run(words).await;
            for shown in [shell.at_terminal(words, "").await, piped.out + &piped.err] {
                assert!(shown.contains("202e"), "{words}: {shown}");
                assert!(
                    !shown.contains(['\u{7}', '\u{9b}', '\u{202e}', '\u{7f}'])
                        && !shown.contains("\u{1b}]"),
                    "{words}: {shown:?}"
                );
            }
        }
        assert_eq!(
            shell.run("read Note\u{202e}").await.json()[0]["fields"]["text\u{202e}"],
            hostile
        );
        Ok(())
    });
}

#[test]
fn ls_shows_what_a_read_cannot_see_and_a_terminal_gets_a_table() {
    run(async {
        let (world, shell) = world().await;
        write_jobs(&world.space, [1, 2]).await;
        world.space.write(Job { id: 3 }).delay(ms(3_600_000)).await?;
        let txn = world.space.begin().await?;
        txn.update(Job::template().id(2), Job { id: 4 }).await?;
        let rows = shell.run("ls Job").await.json();
        assert_eq!(
            rows.iter().map(|row| &row["state"]).collect::<Vec<_>>(),
            ["available", "taken", "delayed", "uncommitted"]
        );
        assert_eq!(rows[1]["transaction"], txn.id().to_string());
        assert_eq!(shell.run("ls -n 1").await.json().len(), 1);
        assert_says(
            shell.at_terminal("ls", "").await,
            &["ENTRY  TYPE  AGE  STATE", "delayed, due in 59m"],
        );
        assert!(shell.at_terminal("ls --json", "").await.starts_with(r#"{"type":"Job""#));
        let types = shell.run("types").await.json();
        assert_eq!(
            (&types[0]["entries"], &types[0]["fields"]),
            (&json!(4), &json!([{"name": "id", "kind": "integer", "payload": false}]))
        );
        assert_eq!(shell.run("stats").await.json()[0]["totals"]["written"], 4);
        assert_says(shell.at_terminal("stats", "").await, &["1 open", "4 written"]);
        Ok(())
    });
}

#[test]
fn a_take_goes_by_the_highest_or_lowest_value() {
    run(async {
        let (world, shell) = world().await;
        world.space.write_all([item("a", 2.0), item("b", 3.0), item("c", 1.0)]).await?;
        assert_says(shell.run("take shop.Item --highest price").await.ok(), &[r#""id":"b""#]);
        assert_says(shell.run("take shop.Priced --lowest price").await.ok(), &[r#""id":"c""#]);
        assert_says(shell.run("read shop.Item --lowest colour").await.err, &["no field `colour`"]);
        Ok(())
    });
}

#[test]
fn reports_tell_ready_delayed_running_and_dead_apart_and_show_schedules() {
    run(async {
        let builder = Server::builder().manual_clock().http(([127, 0, 0, 1], 0).into());
        let server = builder.start().await.unwrap();
        let (space, shell, hour) = (server.space(), Shell::new(server.url()), ms(3_600_000));
        space.write(Job { id: 0 }).await?;
        let dead = space.read(DeadLetter::template()).into_future();
        let worker = space.worker(Job::template()).max_attempts(1);
        worker.run_until(dead, async |_, _| Err("no".into())).await?;
        space.write_all((0..3).map(|id| Job { id })).delay(9 * hour).await?;
        space.write_all((0..6).map(|id| Job { id })).delay(hour).await?;
        server.advance(3 * hour).await;
        let txn = space.begin().lease(hour).await?;
        txn.take_many(Job::template(), 2).await?;
        let schedule = space.schedule("new year", "0 0 1 1 *").time_zone("Asia/Tokyo");
        let _runner = JoinSet::from_iter([schedule.run(|_| Job { id: 9 })]);
        until(async || shell.at_terminal("types", "").await.contains("new year")).await;

        let jobs = &shell.run("types Job").await.json()[0];
        assert_eq!(["ready", "delayed", "running", "dead"].map(|state| &jobs[state]), [4, 3, 2, 1]);
        assert_eq!(jobs["oldest_ready_seconds"], 7200.0);
        assert_says(
            shell.at_terminal("types", "").await,
            &["READY  DELAYED  RUNNING  DEAD", "0 0 1 1 *  Asia/Tokyo", "-12-31T15:00:00Z"],
        );
        let metrics = get(server.http_addr().unwrap(), "/metrics", "").1;
        for (name, value) in [
            ("ready", 4),
            ("delayed", 3),
            ("running", 2),
            ("dead", 1),
            ("oldest_ready_seconds", 7200),
        ] {
            assert_says(&metrics, &[&format!("space_type_{name}{{type=\"Job\"}} {value}\n")]);
        }
        assert_says(&metrics, &[r#"space_schedule_next_timestamp_seconds{name="new year"} "#]);
        Ok(())
    });
}

#[test]
fn purge_asks_first_and_leaves_what_is_held() {
    run(async {
        let (world, shell) = world().await;
        write_jobs(&world.space, 0..5).await;
        world.space.write(Job { id: 5 }).delay(ms(3_600_000)).await?;
        let txn = world.space.begin().await?;
        txn.take(Job::template()).await?;
        shell.run("purge Job").await.fails(&["it now has 4", "--yes"]);
        assert_says(shell.at_terminal("purge Job", "n\n").await, &["nothing was changed"]);
        assert_says(shell.at_terminal("purge Job id=1", "y\n").await, &["removed: 1"]);
        let purged = shell.run("purge Job --yes").await;
        assert_eq!(purged.json(), [json!({"removed": 4})]);
        assert_says(purged.err, &["transactions hold 1 more"]);
        txn.abort().await?;
        assert_eq!((drain(&world.space).await, shell.run("ls").await.json()), (vec![0], vec![]));
        Ok(())
    });
}

#[test]
fn an_operator_sees_why_a_take_is_stuck_and_frees_it() {
    run(async {
        let (world, shell) = world().await;
        world.space.write(Job { id: 1 }).await?;
        let (holder, waiter) = (world.space.begin().await?, world.space.begin().await?);
        let child = holder.begin().await?;
        child.take(Job::template()).await?;
        let stuck = tokio::spawn(waiter.take(Job::template().id(1)).into_future());
        world.until(|stats| stats.waiters == 1).await;
        let [holder_id, child_id, waiter_id] =
            [&holder, &child, &waiter].map(|txn| json!(txn.id().to_string()));

        let wait = &shell.run("waits").await.json()[0];
        assert_eq!(
            (&wait["template"], &wait["waits_for"], &wait["blocked_by"]),
            (&json!("Job { id: 1, .. }"), &json!("a lock"), &json!([child_id]))
        );
        let tree = shell.run("txns").await.json();
        assert_eq!(
            tree.iter().map(|open| &open["id"]).collect::<Vec<_>>(),
            [&holder_id, &child_id, &waiter_id]
        );
        assert_eq!(
            (&tree[1]["parent"], &tree[1]["some_locks"][0]["lock"], &tree[2]["blocked_by"]),
            (&holder_id, &json!("took"), &json!([child_id]))
        );
        assert_says(
            shell.at_terminal("txns", "").await,
            &[&format!("└ {}", child.id()), "took Job #1"],
        );

        shell.run("txns abort 1-1").await.fails(&["no open transaction"]);
        shell
            .run(&format!("txns force {} abort --yes", holder.id()))
            .await
            .fails(&["not in doubt"]);
        shell.run(&format!("txns abort {}", holder.id())).await.ok();
        assert_eq!(stuck.await.unwrap()?, Job { id: 1 });
        Ok(())
    });
}

#[test]
fn dead_letters_are_listed_and_put_back() {
    run(async {
        let (world, shell) = world().await;
        write_jobs(&world.space, 1..4).await;
        let all_dead = until(async || world.space.count(DeadLetter::template()).await == Ok(3));
        world
            .space
            .worker(Job::template())
            .max_attempts(1)
            .run_until(all_dead, async |job, _| Err(format!("no {}", job.id).into()))
            .await?;
        let letters = shell.run("dead Job").await.json();
        assert_eq!(
            (&letters[1]["error"], &letters[1]["job"]["fields"]),
            (&json!("no 2"), &json!({"id": 2}))
        );
        assert_eq!(shell.run("dead put-back Job id=2").await.json(), [json!({"put_back": 1})]);
        assert_eq!(shell.run("dead put-back").await.json(), [json!({"put_back": 2})]);
        assert_eq!(shell.run("dead put-back").await.code, 3);
        assert_eq!(drain(&world.space).await, [2, 1, 3]);
        Ok(())
    });
}

#[test]
fn a_read_only_url_can_look_but_not_touch() {
    run(async {
        let world = World::new(Transport::Quic).await;
        world.space.write(Job { id: 1 }).await?;
        let shell = Shell::new(world.server.read_only_url());
        for words in
            ["ls", "read Job", "count", "types", "stats", "waits", "txns", "dead", "export"]
        {
            shell.run(words).await.ok();
        }
        for words in [
            "take Job",
            "purge Job --yes",
            "write Job {}",
            "import -",
            "backup copy",
            "token rotate --yes",
        ] {
            shell.run(words).await.fails(&["read-only"]);
        }
        Ok(())
    });
}

#[test]
fn completions_name_the_commands() {
    run(async {
        for shell in ["bash", "zsh", "fish"] {
            assert_says(
                Shell::new("").run(&format!("completions {shell}")).await.ok(),
                &["put-back", "url-file"],
            );
        }
        Ok(())
    });
}

#[test]
fn a_guess_at_a_floats_width_costs_no_digit() {
    run(async {
        let (world, shell) = world().await;
        for (name, seen) in [("Wide", 1_073_741_824.0), ("Narrow", f64::from(0.1_f32))] {
            world.space.write(RawEntry::builder(name).field("v", &seen).build()?).await?;
            assert_says(
                shell.run(&format!(r#"write {name} {{"v":123456789.25}}"#)).await.ok(),
                &["123456789.25"],
            );
        }
        assert_says(shell.run(r#"write Wide {"v":0.1}"#).await.ok(), &[r#"{"v":0.1}"#]);
        Ok(())
    });
}

#[test]
fn a_filter_across_types_that_disagree_is_refused() {
    run(async {
        let (world, shell) = world().await;
        world.space.write(item("7", 1.0)).await?;
        world.space.write(Job { id: 7 }).await?;
        shell.run("count * id=7").await.fails(&["another kind of value"]);
        assert_eq!(shell.run("count * id:=7").await.ok(), "1");
        Ok(())
    });
}

#[test]
fn a_clients_name_shows_in_its_waits_and_transactions() {
    run(async {
        let world = World::new(Transport::InProcess).await;
        let (shell, url) = (Shell::new(world.server.url()), world.server.url());
        let txn = Space::builder().name("billing \u{202e}").connect(&url).await?.begin().await?;
        let _take = tokio::spawn(txn.take(Job::template()).into_future());
        world.until(|stats| stats.waiters == 1).await;
        for command in ["waits", "txns"] {
            assert_says(
                shell.run(command).await.json()[0]["client_name"].as_str().unwrap(),
                &["billing"],
            );
            let screen = shell.at_terminal(command, "").await;
            assert!(screen.contains("billing") && !screen.contains('\u{202e}'), "{screen}");
        }
        for name in [String::new(), "a\nb".to_owned(), "x".repeat(129)] {
            assert_says(
                Space::builder().name(name).connect(&url).await.unwrap_err(),
                &["1 to 128 bytes"],
            );
        }
        Ok(())
    });
}

#[test]
fn the_shell_writes_once_sees_everything_and_keeps_leases() {
    run(async {
        let server = Server::builder().start().await.unwrap();
        let (space, shell) = (server.space(), Shell::new(server.url()));
        let once = r#"write Job {"id":1} --unless id=1 --at 2200-01-01T00:00:00Z --show-lease"#;
        let lease = shell.run(once).await.json()[0]["lease"].as_str().unwrap().to_owned();
        assert_eq!(shell.run(once).await.code, 4);
        shell.run(r#"write Job {"id":2} --unless-waiting id=3"#).await.fails(&["does not match"]);
        for _ in 0..2 {
            shell.run(r#"write Job {"id":2} --replace id=2"#).await.ok();
        }
        let txn = space.begin().await?;
        txn.take(Job::template()).await?;
        txn.write(Job { id: 3 }).await?;
        for (flags, count) in
            [("", "0"), (" --committed", "1"), (" --dirty --including-delayed", "3")]
        {
            assert_eq!(shell.run(&format!("count Job{flags}")).await.ok(), count);
        }
        txn.abort().await?;
        for (words, id) in
            [("read Job --including-delayed", 1), ("read Job id=7 --or Job id=8 --or Job id=2", 2)]
        {
            assert_eq!(shell.run(words).await.json()[0]["fields"]["id"], id);
        }

        let mut watch = shell.command("watch Job --removals").spawn().unwrap();
        BufReader::new(watch.stderr.as_mut().unwrap()).read_line(&mut String::new()).await.unwrap();
        assert_eq!(shell.run(&format!("lease renew {lease} 90s")).await.json()[0]["seconds"], 90.0);
        shell.run(&format!("lease cancel {lease}")).await.ok();
        shell.run(&format!("lease cancel {lease}")).await.fails(&["lease is unknown"]);
        let line =
            BufReader::new(watch.stdout.as_mut().unwrap()).lines().next_line().await.unwrap();
        assert_says(line.unwrap(), &[r#""removal":"cancelled""#]);

        let (due, length) = (std::time::UNIX_EPOCH + ms(1500), ms(1500));
        let meeting = RawEntry::builder("Meeting").field("due", &due).field("length", &length);
        space.write(meeting.field("local", "1970-01-01T01:00:01+01:00").build()?).await?;
        for (filter, count) in [
            ("due=1970-01-01T00:00:01Z..", "1"),
            ("length=..1s", "0"),
            ("local=..=1970-01-01T00:00:01Z", "1"),
        ] {
            assert_eq!(shell.run(&format!("count Meeting {filter}")).await.ok(), count);
        }
        assert_eq!(
            shell.run("count Meeting length=1500ms due=1970-01-01T00:00:01.5Z").await.ok(),
            "1"
        );
        for filter in ["due=today..", "local=1970-01-01.."] {
            shell.run(&format!("count Meeting {filter}")).await.fails(&["needs times"]);
        }
        Ok(())
    });
}
