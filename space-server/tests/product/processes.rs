//! The `space` binary, and clients that are killed or paused.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::support::*;

pub const SPACE: &str = env!("CARGO_BIN_EXE_space");

pub fn space_command(arguments: &[&str], folder: &Path) -> Command {
    command_of(SPACE.as_ref(), arguments, folder)
}

pub fn command_of(program: &Path, arguments: &[&str], folder: &Path) -> Command {
    let mut command = Command::new(program);
    // Neither the developer's own servers nor their settings may be within a test's reach.
    command
        .env_clear()
        .env("XDG_STATE_HOME", Path::new(env!("CARGO_TARGET_TMPDIR")).join("state"))
        .args(arguments)
        .current_dir(folder)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    command
}

pub fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_raw(child.id().unwrap() as i32).unwrap(), signal).unwrap();
}

/// Starts this test binary again, as a client that plays `role` until it is killed.
pub fn spawn_client(url: &SpaceUrl, role: &str) -> Child {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args(["--ignored", "--exact", "processes::client"])
        .env("SPACE_URL", url.to_string())
        .env("SPACE_TEST_ROLE", role);
    command.stdout(Stdio::null()).kill_on_drop(true).spawn().unwrap()
}

#[test]
#[ignore = "the body of a child process that other tests start"]
fn client() {
    let Ok(role) = std::env::var("SPACE_TEST_ROLE") else { return };
    run(async {
        let space = Space::from_env().await?;
        match &*role {
            "taker" => assert_eq!(space.take(Job::template()).await?, Job { id: 1 }),
            "doomed worker" | "stuck worker" => crate::workers::play(&role, space).await?,
            "frozen worker" | "poisoned worker" => crate::attempts::play(&role, space).await?,
            "scheduler" => crate::schedules::play(space).await?,
            "holder" => {
                let txn = space.begin().await?;
                txn.take(Job::template()).await?;
                txn.take(Job::template()).await?;
            }
            _ => {
                let mut listeners = Vec::new();
                for _ in 0..250 {
                    let space = Space::builder()
                        .retry_window(Duration::ZERO)
                        .connect(std::env::var("SPACE_URL").unwrap())
                        .await?;
                    listeners.push(space.notify(Blob::template()).await?);
                    tokio::spawn(space.take(Job::template()).into_future());
                }
                space.close().await;
                std::future::pending::<()>().await;
            }
        }
        Ok(())
    });
}

#[test]
fn a_killed_or_paused_taker_swallows_nothing() {
    run(async {
        for fate in [Signal::KILL, Signal::STOP] {
            let world = World::new(Transport::Quic).await;
            let child = spawn_client(&world.server.url(), "taker");
            world.until(|stats| stats.waiters == 1).await;
            signal(&child, fate);
            // A client that was heard from in the last 50 ms is served without an offer.
            tokio::time::sleep(ms(60)).await;
            let (taken, _) = tokio::try_join!(
                world.space.take(Job::template()).into_future(),
                world.space.write(Job { id: 1 }).into_future()
            )?;
            assert_eq!(taken, Job { id: 1 });
        }
        Ok(())
    });
}

#[test]
fn a_paused_taker_is_served_when_it_goes_on() {
    run(async {
        let world = World::new(Transport::Quic).await;
        let mut child = spawn_client(&world.server.url(), "taker");
        world.until(|stats| stats.waiters == 1).await;
        signal(&child, Signal::STOP);
        tokio::time::sleep(ms(60)).await;
        world.space.write(Job { id: 1 }).await?;
        world.space.read(Job::template()).await?;
        signal(&child, Signal::CONT);
        assert!(child.wait().await.unwrap().success());
        assert_eq!(world.space.count(Job::template()).await?, 0);
        Ok(())
    });
}

#[test]
fn a_killed_clients_locks_are_freed() {
    run(async {
        let world = World::new(Transport::Quic).await;
        world.space.write(Job { id: 1 }).await?;
        let mut child = spawn_client(&world.server.url(), "holder");
        world.until(|stats| stats.waiters == 1).await;
        child.kill().await.unwrap();
        assert_eq!(world.space.take(Job::template()).await?, Job { id: 1 });
        Ok(())
    });
}

#[test]
fn after_a_thousand_clients_die_in_mid_call_the_server_returns_to_rest() {
    BUSY.run(async {
        let world = World::new(Transport::Quic).await;
        let at_rest = world.server.stats().await.unwrap();
        let mut children = [(); 4].map(|()| spawn_client(&world.server.url(), "crowd"));
        world.until(|stats| stats.waiters == 2000).await;
        for child in &mut children {
            child.kill().await.unwrap();
        }
        tokio::time::sleep(ms(60)).await;
        world.space.write(Job { id: 1 }).await?;
        assert_eq!(world.space.take(Job::template()).await?, Job { id: 1 });
        world.until(|stats| stats == at_rest).await;
        Ok(())
    });
}

#[test]
fn serve_writes_a_private_url_file_logs_no_token_and_stops_cleanly() {
    run(async {
        for stop in [Signal::INT, Signal::TERM] {
            let folder = tempfile::tempdir().unwrap();
            let arguments = [
                "serve",
                "--memory",
                "--listen",
                "127.0.0.1:0",
                "--url-file",
                "url",
                "--read-only-url-file",
                "ro",
            ];
            let mut command = space_command(&arguments, folder.path());
            let child = command
                .args(["--limit", "entry_bytes=1KiB"])
                .env("SPACE_TOKEN", "hunter2")
                .env("RUST_LOG", "debug")
                .spawn()
                .unwrap();
            until(async || folder.path().join("url").exists()).await;
            let connect =
                |name| Space::connect(std::fs::read_to_string(folder.path().join(name)).unwrap());
            assert_eq!(
                folder.path().join("url").metadata().unwrap().permissions().mode() & 0o777,
                0o600
            );
            assert_says(
                connect("url").await?.write(Blob::new(1, 1024)).await.unwrap_err(),
                &["`entry_bytes`, which is 1024"],
            );
            assert_says(
                connect("ro").await?.write(Job { id: 1 }).await.unwrap_err(),
                &["read-only"],
            );

            signal(&child, stop);
            let output = child.wait_with_output().await.unwrap();
            let log = String::from_utf8(output.stderr).unwrap();
            assert!(
                output.status.success() && output.stdout.is_empty() && !log.contains("hunter2"),
                "{log}"
            );
            assert_says(log, &["listening on UDP", "a client connected", "stopping"]);
        }
        Ok(())
    });
}

#[test]
fn without_a_url_file_serve_prints_its_url() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let mut child =
            space_command(&["serve", "--memory", "--listen", "127.0.0.1:0"], folder.path())
                .spawn()
                .unwrap();
        let url = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .next_line()
            .await
            .unwrap()
            .unwrap();
        assert_eq!(Space::connect(url).await?.count(RawTemplate::any()).await?, 0);
        Ok(())
    });
}

#[test]
fn serve_explains_what_it_cannot_do() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let cases = [
            (["--limit", "speed=1"], "there are entry_bytes"),
            (["--limit", "lease=soon"], "lease=soon"),
            (["--url-file", "missing/url"], "missing/url"),
            (["--cert", "chain.pem"], "--key"),
        ];
        for (arguments, cause) in cases {
            let output =
                space_command(&["serve", "--memory", "--listen", "127.0.0.1:0"], folder.path())
                    .args(arguments)
                    .output()
                    .await
                    .unwrap();
            assert!(!output.status.success());
            assert_says(String::from_utf8_lossy(&output.stderr), &[cause]);
        }
        Ok(())
    });
}
