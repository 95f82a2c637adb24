//! Today's `space` beside a released one. `.ci/compatibility` builds that, and runs these.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;
use serde_json::Value;
use tokio::process::Child;

use crate::cluster::load::Load;
use crate::cluster::members::Cluster;
use crate::durability::copy_fixture;
use crate::http::get;
use crate::processes::{SPACE, command_of, signal};
use crate::support::*;
use crate::terminal::Shell;

#[derive(Clone, Copy, Debug)]
enum Version {
    Released,
    Today,
}

use Version::{Released, Today};

impl Version {
    fn program(self) -> PathBuf {
        match self {
            Released => std::env::var_os("SPACE_RELEASED").expect("SPACE_RELEASED is set").into(),
            Today => SPACE.into(),
        }
    }

    fn shell(self, url: impl ToString) -> Shell {
        Shell { program: self.program(), ..Shell::new(url) }
    }

    /// Runs a server on the folder `data` within `folder`.
    async fn serve(self, folder: &Path, more: &[&str]) -> Serving {
        let (address, file) = (SocketAddr::new(private_address().ip(), 7400), folder.join("url"));
        let _ = std::fs::remove_file(&file);
        let at = address.to_string();
        let words =
            ["serve", "--data", "data", "--listen", &at, "--http", &at, "--url-file", "url"];
        let child = command_of(&self.program(), &words, folder).args(more).spawn().unwrap();
        until(async || file.exists()).await;
        Serving { child, address, url: std::fs::read_to_string(file).unwrap().parse().unwrap() }
    }
}

struct Serving {
    child: Child,
    address: SocketAddr,
    url: SpaceUrl,
}

/// Every command with each of its flags and their variables, as `space help` names them.
async fn flags(shell: &Shell) -> BTreeSet<String> {
    let (mut flags, mut commands) = (BTreeSet::new(), vec![String::new()]);
    while let Some(command) = commands.pop() {
        let help = shell.run(&format!("{command}--help")).await.ok().to_owned();
        let named = help
            .split_whitespace()
            .filter(|word| word.starts_with('-') || word.starts_with("SPACE_"));
        let names = named.map(|word| word.trim_end_matches(|c: char| !c.is_alphanumeric()));
        flags.extend(names.map(|name| format!("{command}{name}")));
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let listed = listed.map_while(|line| line.split_whitespace().next());
        commands
            .extend(listed.filter(|name| *name != "help").map(|name| format!("{command}{name} ")));
    }
    flags
}

#[track_caller]
fn assert_none_missing(released: &BTreeSet<String>, today: &BTreeSet<String>, sample: &str) {
    assert!(released.contains(sample), "{sample} is not among {released:?}");
    assert_eq!(released.difference(today).collect::<Vec<_>>(), [""; 0], "these are gone");
}

#[test]
#[ignore = "needs a released binary"]
fn every_command_and_flag_is_still_there() {
    run(async {
        let (released, today) = (flags(&Released.shell("")).await, flags(&Today.shell("")).await);
        assert_none_missing(&released, &today, "cluster init --member");
        Ok(())
    });
}

/// Leaves entries of every kind: leased, delayed, tagged, large, tried before, and a dead letter.
async fn fill(shell: &Shell) -> Done {
    let large = format!(r#"{{"type":"Scan","fields":{{"text":"{}"}}}}"#, "x".repeat(300_000));
    let tried = r#"{"type":"Job","fields":{"id":2},"attempts":3,"expires":"2999-01-01T00:00:00Z"}"#;
    shell.feed("import -", format!("{large}\n{tried}")).await.ok();
    shell.run(r#"write Order {"id":1,"price":3.5,"who":"ada"} --tag Sale --lease 1h"#).await.ok();
    shell.run(r#"write Order {"id":2,"price":4,"who":"bo"} --delay 1h"#).await.ok();
    let space = Space::connect(&shell.url).await?;
    space.write(Job { id: 1 }).await?;
    let worker = space.worker(Job::template().id(1)).max_attempts(1);
    // Its next take must have begun, or the count of aborted transactions would vary.
    let is_idle = async {
        space.read(DeadLetter::template()).await.unwrap();
        until(async || !shell.run("waits").await.json().is_empty()).await;
    };
    worker.run_until(is_idle, async |_, _| Err("no".into())).await?;
    space.close().await;
    Ok(())
}

const SESSION: [&str; 20] = [
    "count",
    "count Order price=3..4",
    "read Sale",
    "read Scan",
    "ls",
    "types",
    "stats",
    "waits",
    "txns",
    "dead",
    "export",
    "take Order who=ada",
    "take Order who=ada --timeout 10ms",
    r#"write Order {"id":"x"}"#,
    "dead put-back",
    "ls Job",
    "purge Job --yes",
    "backup copy",
    "token rotate --yes --json",
    "count",
];

/// Members whose values differ from run to run. Only their kind must stay.
const VARYING: [&str; 17] = [
    "space",
    "version",
    "uptime_seconds",
    "age_seconds",
    "oldest_seconds",
    "expires",
    "due",
    "url",
    "memory_bytes",
    "clients",
    "client",
    "seconds",
    "manager",
    "latency",
    "calls",
    "lease",
    "entry",
];

fn has_same_form(released: &Value, today: &Value) -> bool {
    let kept = |(name, old)| today.get(name).is_some_and(|new| has_same_form(old, new));
    let first_items = released.get(0).zip(today.get(0));
    std::mem::discriminant(released) == std::mem::discriminant(today)
        && released.as_object().is_none_or(|members| members.iter().all(kept))
        && first_items.is_none_or(|(old, new)| has_same_form(old, new))
}

/// Objects may gain members, and nothing else may change.
fn is_kept(released: &Value, today: &Value) -> bool {
    match (released, today) {
        (Value::Object(released), Value::Object(today)) => released.iter().all(|(name, old)| {
            today.get(name).is_some_and(|new| {
                match VARYING.contains(&&**name) || name == "id" && old.is_string() {
                    true => has_same_form(old, new),
                    false => is_kept(old, new),
                }
            })
        }),
        (Value::Array(released), Value::Array(today)) => {
            released.len() == today.len()
                && released.iter().zip(today).all(|(old, new)| is_kept(old, new))
        }
        _ => released == today,
    }
}

/// The exit code and the output of each command.
async fn session(command: Version, server: Version) -> Result<Vec<Value>, Error> {
    let folder = tempfile::tempdir().unwrap();
    let serving = server.serve(folder.path(), &[]).await;
    let (shell, mut results) = (command.shell(&serving.url), Vec::new());
    fill(&shell).await?;
    // So that `txns` and `waits` have a row each.
    let other = Space::connect(&serving.url).await?;
    let _open = other.begin().await?;
    let _waiting = tokio::spawn(other.take(Blob::template().id(7)).into_future());
    until(async || !shell.run("waits").await.json().is_empty()).await;
    for words in SESSION {
        let ran = shell.run(words).await;
        let lines = ran.out.lines().map(|line| serde_json::from_str(line).unwrap());
        results.push([ran.code.into()].into_iter().chain(lines).collect::<Vec<Value>>().into());
    }
    Ok(results)
}

#[test]
#[ignore = "needs a released binary"]
fn commands_give_what_they_gave_with_either_version_at_either_end() {
    run(async {
        let released = session(Released, Released).await?;
        let failed = SESSION.iter().zip(&released).filter(|(_, result)| result[0] != 0);
        let failed: Vec<_> = failed.map(|(words, _)| *words).collect();
        assert_eq!(failed, [SESSION[12], SESSION[13], SESSION[19]]);
        assert_eq!([&released[7], &released[8]].map(|rows| rows.as_array().unwrap().len()), [2, 2]);
        for (command, server) in [(Released, Today), (Today, Today), (Today, Released)] {
            let results = session(command, server).await?;
            for ((words, old), new) in SESSION.iter().zip(&released).zip(&results) {
                assert!(is_kept(old, new), "{command:?} `{words}` at {server:?}: {new}, not {old}");
            }
        }
        Ok(())
    });
}

#[test]
#[ignore = "needs a released binary"]
fn every_route_and_every_metric_are_still_served() {
    run(async {
        let (mut series, mut reports) = (Vec::new(), Vec::new());
        for version in [Released, Today] {
            let folder = tempfile::tempdir().unwrap();
            let serving = version.serve(folder.path(), &[]).await;
            fill(&version.shell(&serving.url)).await?;
            let report = |route| {
                serde_json::from_str::<Value>(&get(serving.address, route, serving.url.token()).1)
                    .unwrap()
            };
            reports.push(
                ["/api/overview", "/api/activity", "/api/entries?type=Order&filters=&from=0"]
                    .map(report),
            );
            for route in ["/", "/healthz"] {
                assert_eq!(get(serving.address, route, serving.url.token()).0, 200, "{route}");
            }
            let (_, metrics) = get(serving.address, "/metrics", "");
            let samples = metrics.lines().filter(|line| !line.starts_with('#'));
            series.push(
                samples.filter_map(|line| Some(line.rsplit_once(' ')?.0.to_owned())).collect(),
            );
        }
        assert_none_missing(&series[0], &series[1], "space_entries");
        for (old, new) in reports[0].iter().zip(&reports[1]) {
            assert!(has_same_form(old, new), "{new}, not {old}");
        }
        Ok(())
    });
}

#[test]
#[ignore = "needs a released binary"]
fn a_released_folder_and_its_backup_open_whole() {
    run(async {
        for stop in [Signal::KILL, Signal::TERM] {
            let (folder, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
            let mut serving = Released.serve(folder.path(), &[]).await;
            let mut shell = Released.shell(&serving.url);
            fill(&shell).await?;
            shell.url = shell.run("token rotate --yes").await.ok().to_owned();
            let export = shell.run("export").await.json();
            assert_eq!(export.len(), 5);
            shell.run(&format!("backup {}", copy.path().join("data").display())).await.ok();
            signal(&serving.child, stop);
            serving.child.wait().await.unwrap();

            for folder in [folder.path(), copy.path()] {
                let serving = Today.serve(folder, &[]).await;
                // The old URL must fit: its token, and the key's pin.
                let url = redirect(&shell.url.parse().unwrap(), serving.address);
                assert_eq!(Released.shell(url).run("export").await.json(), export);
            }
        }
        Ok(())
    });
}

#[test]
#[ignore = "needs a released binary"]
fn a_transaction_spans_a_released_server_and_todays_with_either_as_manager() {
    run(async {
        for (manager, participant) in [(Released, Today), (Today, Released)] {
            let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
            let manager = manager.serve(folders[0].path(), &[]).await;
            let peer = folders[0].path().join("url").display().to_string();
            let participant = participant.serve(folders[1].path(), &["--peer-file", &peer]).await;
            let (from, to) =
                (Space::connect(&manager.url).await?, Space::connect(&participant.url).await?);
            from.write(Job { id: 1 }).await?;
            let txn = from.begin().await?;
            to.write(txn.take(Job::template()).await?).under(&txn).await?;
            txn.commit().wait(Duration::MAX).await?;
            assert_eq!((drain(&from).await, drain(&to).await), (vec![], vec![1]));
        }
        Ok(())
    });
}

#[test]
#[ignore = "needs a released binary"]
fn a_released_cluster_is_upgraded_one_member_at_a_time_under_load() {
    run(async {
        let mut cluster = Cluster::init_in(Released.shell(""), 3, "").await;
        cluster.start_all().await;
        let mut load = Load::start(&cluster, &mut seeded()).await?;
        let (old_client, is_over) = (Released.shell(&cluster.url), AtomicBool::new(false));
        let write = async {
            let mut count = 0;
            while !is_over.load(SeqCst) {
                old_client.run(&format!(r#"write Job {{"id":{count}}}"#)).await.ok();
                count += 1;
            }
            count
        };
        let upgrade = async {
            cluster.shell.program = Today.program();
            let leader = cluster.leader().await;
            let followers = cluster.ids().into_iter().filter(|id| *id != leader);
            for id in followers.chain([leader]) {
                cluster.stop(id).await;
                load.progress().await;
                cluster.revive(id);
                cluster.settle().await;
                load.progress().await;
            }
            is_over.store(true, SeqCst);
        };
        let (written, ()) = tokio::join!(write, upgrade);
        load.finish().await?;
        assert_eq!(old_client.run("cluster status").await.json().len(), 3);
        assert_each_once(drain(&cluster.connect().await).await, written);
        Ok(())
    });
}

#[test]
#[ignore = "needs a released binary"]
fn a_folder_opens_in_the_release_until_something_new_is_written_to_it() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let mut serving = Today.serve(folder.path(), &[]).await;
        fill(&Today.shell(&serving.url)).await?;
        serving.child.kill().await.unwrap();
        let serving = Released.serve(folder.path(), &[]).await;
        assert_eq!(Released.shell(&serving.url).run("export").await.json().len(), 5);

        let shell = Released.shell("");
        std::fs::create_dir(shell.path().join("data")).unwrap();
        copy_fixture("2", &shell.path().join("data"));
        let refused = shell.run(&format!("serve --data data --listen {}", private_address())).await;
        assert_says(refused.err, &["format version 2"]);
        Ok(())
    });
}

#[test]
#[ignore = "needs a released binary"]
fn every_limit_and_every_key_of_a_settings_file_is_still_taken() {
    run(async {
        let refusal = Released.shell("").run("serve --limit none=1").await.err;
        let names = refusal
            .split_once("there are ")
            .unwrap()
            .1
            .lines()
            .next()
            .unwrap()
            .replace(" and", ",");
        let limit = |name| match name {
            "lease" | "retry_window" => format!("{name} = \"1h\"\n"),
            _ => format!("{name} = 100\n"),
        };
        let limits: String = names.split(", ").map(limit).collect();
        assert_says(&limits, &["entry_bytes =", "views =", "lease ="]);
        let keys = "data = 'd'\nmemory = false\nsync-interval = '1s'\nlisten = '127.0.0.1:0'\nhost = 'localhost'\nhttp = '127.0.0.1:0'\nurl-file = 'u'\nread-only-url-file = 'r'\npeer-file = ['peer']";
        for version in [Released, Today] {
            let folder = tempfile::tempdir().unwrap();
            std::fs::write(folder.path().join("space.toml"), format!("{keys}\n[limits]\n{limits}"))
                .unwrap();
            let _serving = version.serve(folder.path(), &["--config", "space.toml"]).await;
            until(async || folder.path().join("r").exists()).await;
        }
        Ok(())
    });
}

/// A list of signatures does not show whether the future of an `async fn` can be spawned.
#[expect(dead_code, reason = "it only has to compile")]
fn released_futures_are_send(
    (space, mut lease, server): (Space, Lease, Server),
    (mut events, mut set): (space_client::Events<Job>, space_client::MatchSet<Job>),
) {
    fn is_send(_: impl Future + Send) {}
    let (worker, handler) = (|| space.worker(Job::template()), |_, _| async { Ok(()) });
    is_send(async move { (events.next().await, set.next().await) });
    is_send(async { (worker().run(handler).await, worker().run_until(async {}, handler).await) });
    is_send(async {
        (space.renew_all(&mut [], ms(1)).await, space.cancel_all(&[]).await, space.close().await)
    });
    is_send(async move {
        (lease.renew(ms(1)).await, lease.keep_alive().lost().await, lease.cancel().await)
    });
    is_send(async move { (server.stats().await, server.failed().await, server.shutdown().await) });
    is_send(Server::builder().start());
}

#[test]
#[ignore = "needs a released binary"]
fn a_call_that_the_released_server_does_not_know_says_to_upgrade_it() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let serving = Released.serve(folder.path(), &[]).await;
        let (space, all) = (Space::connect(&serving.url).await?, Job::template());
        let refusals = [
            space.write(Job { id: 1 }).unless(&all).await.map(drop),
            space.update(&all, Job { id: 1 }).or_write().await.map(drop),
            space.count(&all).committed().await.map(drop),
            space.removals(&all).await.map(drop),
            space.count(RawTemplate::any().time_range("due", ms(1)..)).await.map(drop),
        ];
        refusals
            .into_iter()
            .for_each(|refusal| assert_says(refusal.unwrap_err(), &["upgrade the server"]));
        space.begin().lease(ms(5000)).await?.commit().await?;
        assert_eq!(space.count(&all).await?, 0);
        Ok(())
    });
}
