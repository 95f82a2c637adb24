//! Servers with a data folder, through stops, kills and damage.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use futures_util::FutureExt;
use space_client::{AbortCause, Doubt, Verdict};
use space_server::ServerError;
use tokio::process::Child;
use tokio::task::JoinSet;

use crate::processes::space_command;
use crate::support::*;
use crate::terminal::Shell;

/// A `space serve` process that comes back on the same port and folder.
pub struct Served {
    pub folder: tempfile::TempDir,
    pub url: SpaceUrl,
    pub child: Child,
    arguments: Vec<String>,
}

impl Served {
    pub async fn start(arguments: &[&str]) -> Self {
        let (folder, arguments) = (
            tempfile::tempdir().unwrap(),
            arguments.iter().map(|argument| argument.to_string()).collect::<Vec<_>>(),
        );
        let (child, url) = serve(folder.path(), &private_address().to_string(), &arguments).await;
        Self { folder, url, child, arguments }
    }

    pub async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }

    pub async fn revive(&mut self) {
        let (child, url) = serve(self.folder.path(), &self.url.address(), &self.arguments).await;
        assert!(url == self.url, "the URL changed");
        self.child = child;
    }

    pub async fn crash(&mut self) {
        self.kill().await;
        self.revive().await;
    }
}

async fn serve(folder: &Path, address: &str, arguments: &[String]) -> (Child, SpaceUrl) {
    let file = folder.join("url");
    let _ = std::fs::remove_file(&file);
    let child = space_command(&["serve", "--listen", address, "--url-file", "url"], folder)
        .args(arguments)
        .spawn()
        .unwrap();
    until(async || file.exists()).await;
    (child, std::fs::read_to_string(file).unwrap().parse().unwrap())
}

fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
}

pub async fn output(arguments: &[&str], folder: &Path) -> (bool, String) {
    let output = space_command(arguments, folder).output().await.unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[derive(Debug, PartialEq, Entry)]
struct Parcel {
    lane: u64,
    number: u64,
    #[entry(payload)]
    filling: Vec<u8>,
}

#[test]
fn through_twenty_kills_each_entry_arrives_once_and_in_order() {
    BUSY.run(async {
        let (mut served, mut rng) = (Served::start(&[]).await, seeded());
        let (stop, received, mut tasks) =
            (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)), JoinSet::new());
        for lane in 0..4 {
            let (producer, consumer) =
                (Space::connect(&served.url).await?, Space::connect(&served.url).await?);
            let (stop, received) = (Arc::clone(&stop), Arc::clone(&received));
            tasks.spawn(async move {
                for number in 0.. {
                    // An empty parcel is the last. Large ones make the server take snapshots meanwhile.
                    let len =
                        if stop.load(SeqCst) { 0 } else { [10, 10, 10, 300_000][lane as usize] };
                    producer.write(Parcel { lane, number, filling: vec![7; len] }).await?;
                    if len == 0 {
                        break;
                    }
                }
                Done::Ok(())
            });
            tasks.spawn(async move {
                for number in 0.. {
                    let parcel = consumer.take(Parcel::template().lane(lane)).await?;
                    assert_eq!(parcel.number, number);
                    received.fetch_add(1, SeqCst);
                    if parcel.filling.is_empty() {
                        break;
                    }
                }
                consumer.close().await;
                Ok(())
            });
        }
        let has_snapshot = |served: &Served| {
            let names = std::fs::read_dir(served.folder.path().join("space-data")).unwrap();
            names.flatten().any(|entry| entry.file_name().to_string_lossy().starts_with("snapshot"))
        };
        let mut kills = 0;
        while kills < 20 || !has_snapshot(&served) {
            let goal = received.load(SeqCst) + rng.u64(1..400);
            until(async || received.load(SeqCst) >= goal).await;
            served.crash().await;
            kills += 1;
        }
        stop.store(true, SeqCst);
        tasks.join_all().await.into_iter().collect::<Done>()?;
        served.crash().await;
        assert_eq!(Space::connect(&served.url).await?.count(RawTemplate::any()).await?, 0);
        Ok(())
    });
}

#[test]
fn a_listener_and_a_blocked_take_go_on_and_a_transaction_is_told() {
    run(async {
        let mut served = Served::start(&[]).await;
        let space = Space::connect(&served.url).await?;
        let (mut events, txn) = (space.notify(Job::template()).await?, space.begin().await?);
        let take = tokio::spawn(space.take(Job::template().id(2)).into_future());
        let mut lease = space.write(Job { id: 1 }).await?;
        txn.take(Job::template()).await?;
        assert_eq!(events.next().await.unwrap()?.sequence, 1);
        let timed = tokio::spawn(space.take(Blob::template()).timeout(ms(500)).into_future());

        served.crash().await;
        assert_eq!(events.next().await.unwrap().unwrap_err(), Error::Missed);
        space.write(Job { id: 2 }).await?;
        let event = events.next().await.unwrap()?;
        assert!(event.sequence > 1 && event.entry == take.await.unwrap()?);
        assert_eq!(timed.await.unwrap()?, None);
        assert!(matches!(
            txn.commit().await,
            Err(Error::Transaction(TransactionError::CannotCommit {
                cause: AbortCause::Restart,
                ..
            }))
        ));
        lease.renew(Duration::MAX).await?;
        assert_eq!(drain(&space).await, [1]);
        Ok(())
    });
}

#[test]
fn after_a_kill_in_relaxed_mode_entries_are_there_and_clients_are_not() {
    run(async {
        let mut served = Served::start(&["--sync-interval", "1h"]).await;
        let space = Space::connect(&served.url).await?;
        let mut events = space.notify(Blob::template()).await?;
        write_jobs(&space, 0..3).await;
        served.kill().await;
        let mut log = String::new();
        tokio::io::AsyncReadExt::read_to_string(&mut served.child.stderr.take().unwrap(), &mut log)
            .await
            .unwrap();
        assert_says(log, &["a power cut can lose acknowledged writes"]);
        served.revive().await;
        assert_eq!(events.next().await.unwrap().unwrap_err(), Error::UnknownLease);
        assert_eq!(drain(&space).await, [0, 1, 2]);
        Ok(())
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_stops_the_server_with_the_reason_and_loses_nothing() {
    run(async {
        let mut served = Served::start(&[]).await;
        let space = Space::connect(&served.url).await?;
        // A limit on the size of files stands in for the disk.
        let pid = rustix::process::Pid::from_raw(served.child.id().unwrap() as i32);
        let limit = rustix::process::Rlimit { current: Some(3 << 20), maximum: Some(3 << 20) };
        rustix::process::prlimit(pid, rustix::process::Resource::Fsize, limit).unwrap();
        let writer = space.clone();
        let writing = tokio::spawn(async move {
            for id in 0..50 {
                writer.write(Blob::new(id, 100_000)).await?;
            }
            Done::Ok(())
        });
        let mut log = String::new();
        tokio::io::AsyncReadExt::read_to_string(&mut served.child.stderr.take().unwrap(), &mut log)
            .await
            .unwrap();
        assert_eq!(served.child.wait().await.unwrap().code(), Some(1));
        assert_says(log, &["log-0000000001", "File too large", "free some space"]);

        served.revive().await;
        writing.await.unwrap()?;
        for id in 0..50 {
            assert!(space.take_if_exists(Blob::template()).await? == Some(Blob::new(id, 100_000)));
        }
        assert_eq!(space.count(Blob::template()).await?, 0);
        Ok(())
    });
}

#[test]
fn an_orderly_restart_keeps_order_leases_identity_and_a_listeners_place() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let builder =
            Server::builder().data_dir(folder.path().join("a/b")).listen(private_address());
        let mut server = builder.clone().start().await.unwrap();
        let (url, space) = (server.url(), Space::connect(server.url()).await?);
        let mut events = space.notify(Job::template()).await?;
        space.write(Blob::new(0, 1)).lease(ms(300)).await?;
        for id in 0..3 {
            space.write(Job { id }).await?;
            assert_eq!(events.next().await.unwrap()?.sequence, id + 1);

            // A take in the server's own process that has not returned is given back by the stop.
            let local = server.space();
            let mut take = local.take(Job::template()).into_future();
            assert!((&mut take).now_or_never().is_none());
            local.count(Job::template()).await?;
            server.shutdown().await.unwrap();
            assert_eq!(take.await, Err(Error::Closed));

            server = builder.clone().listen(url.address().parse().unwrap()).start().await.unwrap();
            assert!(server.url() == url && server.space().id() == space.id());
        }
        until(async || space.count(Blob::template()).await == Ok(0)).await;
        assert_eq!(drain(&space).await, [0, 1, 2]);
        assert_eq!(
            folder.path().join("a/b/identity").metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
        Ok(())
    });
}

#[test]
fn a_folder_that_is_in_use_or_not_ours_is_refused_and_left_alone() {
    run(async {
        let (ours, theirs) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let _first = Server::builder().data_dir(ours.path()).start().await.unwrap();
        assert_says(
            Server::builder().data_dir(ours.path()).start().await.unwrap_err(),
            &["in use by another server"],
        );

        std::fs::write(theirs.path().join("thesis.txt"), "words").unwrap();
        let before = files(theirs.path());
        assert_says(
            Server::builder().data_dir(theirs.path()).start().await.unwrap_err(),
            &["thesis.txt", "not the data folder"],
        );
        assert_says(
            Server::builder().data_dir(theirs.path().join("thesis.txt")).start().await.unwrap_err(),
            &["thesis.txt"],
        );
        assert_eq!(files(theirs.path()), before);
        Ok(())
    });
}

#[test]
fn damage_stops_the_start_and_a_salvage_saves_the_rest() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let (here, data) = (folder.path(), folder.path().join("data"));
        let server = Server::builder().data_dir(&data).start().await.unwrap();
        let blobs = [0, 1, 2].map(|id| Blob::new(id, 100));
        for blob in &blobs {
            server.space().write(blob).await?;
        }
        server.shutdown().await.unwrap();
        assert_eq!(
            output(&["check", "data"], here).await,
            (true, "no damage; entries: 3\n".to_owned())
        );

        let log = data.join("log-0000000001");
        let mut bytes = std::fs::read(&log).unwrap();
        let at = bytes.windows(100).position(|window| window == blobs[1].bytes).unwrap();
        bytes[at] ^= 4;
        std::fs::write(&log, bytes).unwrap();
        let before = files(&data);
        let Err(ServerError::Damaged(damage)) = Server::builder().data_dir(&data).start().await
        else {
            panic!("it started")
        };
        let (passed, report) = output(&["check", "data"], here).await;
        assert!(!passed);
        assert_says(
            report,
            &[
                &format!("log-0000000001 is damaged at offset {}", damage.offset),
                "2 readable entries",
            ],
        );

        assert_says(
            output(&["salvage", "data", "data/new"], here).await.1,
            &["lies in the original"],
        );
        assert_says(
            output(&["salvage", "data", "new"], here).await.1,
            &[
                "entries saved to new: 2",
                "at least 1 entries",
                "revoked in what was damaged works again",
            ],
        );
        assert_says(output(&["salvage", "data", "new"], here).await.1, &["already holds a space"]);
        assert!(files(&data) == before);
        let server = Server::builder().data_dir(here.join("new")).start().await.unwrap();
        for id in [0, 2] {
            assert_eq!(
                server.space().take_if_exists(Blob::template()).await?.as_ref(),
                Some(&blobs[id])
            );
        }
        Ok(())
    });
}

#[derive(Debug, PartialEq, Entry)]
struct Letter {
    to: String,
    weight: f64,
    #[entry(payload)]
    text: Vec<u8>,
}

// The folder has a snapshot, and a log with receipts, a registration, a commit, an unsettled take,
// and a transaction in each kind of doubt.
#[test]
fn a_folder_of_format_version_1_opens_whole() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        copy_fixture("1", folder.path());
        let server = Server::builder().data_dir(folder.path()).start().await.unwrap();
        let stats = server.stats().await.unwrap();
        assert_eq!((stats.entries, stats.registrations, stats.clients), (10, 2, 1));
        let space = Space::connect(server.url()).await?;
        assert_eq!(space.id().to_string(), "729ac71f5ab2039b");
        assert!(
            server
                .url()
                .to_string()
                .ends_with("e61e4a6e73a5e66ff9b88d19f117cfdde66a17555d2d5aa7568a507b1f31d4ff")
        );
        assert_eq!(space.count(RawTemplate::tagged("Post")).await?, 1);
        assert_eq!(
            space.take(Letter::template().weight(0.5)).await?,
            Letter { to: "zoë".into(), weight: 0.5, text: vec![0, 255] }
        );

        let mut doubts = space.in_doubt().await?;
        doubts.sort_by_key(|doubt| doubt.doubt.to_string());
        let expected = [
            Doubt::Unconfirmed(vec!["slow".into()]),
            Doubt::HandedOver("slow".into()),
            Doubt::Prepared,
        ];
        assert!(doubts.iter().map(|doubt| &doubt.doubt).eq(&expected), "{doubts:?}");
        assert_eq!(space.count(Job::template()).await?, 2);
        space.force(&doubts[2].id, Verdict::Commit).await?;
        for id in [5, 6, 9] {
            assert_eq!(space.take_if_exists(Job::template()).await?, Some(Job { id }));
        }

        // Of the blobs, one is never due, one has been taken in a batch, and one has had an attempt.
        assert_eq!(space.put_back(DeadLetter::template().error("no")).await?.unwrap().attempts, 1);
        assert_eq!(space.take(Blob::template().id(1)).await?, Blob::new(1, 3));
        let buried = space.read(DeadLetter::template().attempts(1)).into_future();
        space
            .worker(Blob::template())
            .max_attempts(1)
            .run_until(buried, |_, _| async { Ok(()) })
            .await?;
        assert_eq!(
            Blob::from_raw(&space.take(DeadLetter::template()).await?.entry)?,
            Blob::new(2, 3)
        );
        assert_eq!(space.count(RawTemplate::any()).await?, 0);
        Ok(())
    });
}

pub fn copy_fixture(name: &str, to: &Path) {
    for (path, bytes) in
        files(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats").join(name))
    {
        std::fs::write(to.join(path.file_name().unwrap()), bytes).unwrap();
    }
}

/// It is the only member. Its snapshot has jobs 1 and 2, and its log writes 3 and takes 1.
#[test]
fn a_members_folder_of_format_1_opens_whole() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        copy_fixture("1-member", folder.path());
        let server = Server::builder()
            .data_dir(folder.path())
            .listen(private_address())
            .start()
            .await
            .unwrap();
        assert_eq!(server.url().address(), "127.255.255.254:7400");
        until(async || server.stats().await.is_ok()).await;
        assert_eq!(
            drain(&Space::connect(redirect(&server.url(), server.local_addr())).await?).await,
            [2, 3]
        );
        Ok(())
    });
}

/// Two jobs were imported with the same end. The clock stepped two hours ahead between them, so
/// the first, whose lease keeps its length, ends two hours later by that clock.
#[test]
fn folders_of_format_2_open_whole() {
    run(async {
        for name in ["2", "2-member"] {
            let folder = tempfile::tempdir().unwrap();
            copy_fixture(name, folder.path());
            let builder = Server::builder().data_dir(folder.path()).listen(private_address());
            let server = builder.start().await.unwrap();
            until(async || server.stats().await.is_ok()).await;
            let shell = Shell::new(redirect(&server.url(), server.local_addr()));
            let exported = shell.run("export").await.json();
            let ends = exported.iter().map(|entry| &entry["expires"].as_str().unwrap()[..16]);
            assert_eq!(ends.collect::<Vec<_>>(), ["2499-01-01T14:30", "2499-01-01T12:30"]);
        }
        Ok(())
    });
}

/// One transaction wrote jobs 0 to 1,099, which are enough to be stored in slices.
#[test]
fn a_folder_of_format_2_with_a_large_transaction_opens_whole() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        copy_fixture("2-staged", folder.path());
        let server = Server::builder().data_dir(folder.path()).start().await.unwrap();
        assert_eq!(drain(&server.space()).await, Vec::from_iter(0..1100));
        Ok(())
    });
}

/// Between its two jobs, a client registered for removals with a range of times.
#[test]
fn a_folder_of_format_2_with_a_new_kind_of_listener_opens_whole() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        copy_fixture("2-listener", folder.path());
        let server = Server::builder().data_dir(folder.path()).start().await.unwrap();
        assert_eq!(drain(&server.space()).await, [1, 2]);
        Ok(())
    });
}

#[test]
fn a_kill_during_a_large_commit_leaves_all_of_it_or_none_as_its_client_is_told() {
    const JOBS: u64 = 10_000;
    run(async {
        let (mut served, mut rng) = (Served::start(&[]).await, seeded());
        let (space, mut expected) = (Space::connect(&served.url).await?, 0);
        for _ in 0..4 {
            let txn = space.begin().await?;
            txn.write_all((0..JOBS).map(|id| Job { id })).await?;
            let commit = tokio::spawn(txn.commit().into_future());
            tokio::time::sleep(ms(rng.u64(..300))).await;
            served.crash().await;
            match commit.await.unwrap() {
                Ok(()) => expected += JOBS,
                Err(error) => assert!(matches!(error, Error::Transaction(_)), "{error}"),
            }
            assert_eq!(space.count(Job::template()).await?, expected);
        }
        Ok(())
    });
}

#[test]
fn a_salvage_accounts_for_each_entry_of_a_large_transaction_wherever_a_bit_has_flipped() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let (here, log) = (folder.path(), folder.path().join("data/log-0000000001"));
        let server = Server::builder().data_dir(here.join("data")).start().await.unwrap();
        let space = server.space();
        let txn = space.begin().await?;
        txn.write_all((0..5000).map(|id| Job { id })).await?;
        txn.commit().await?;
        server.shutdown().await.unwrap();
        let (whole, mut has_lost) = (std::fs::read(&log).unwrap(), (false, false));
        // The outcome lies near the end.
        let end = whole.len();
        for at in (1..5).map(|fifth| end * fifth / 5).chain((end - 400..end - 100).step_by(50)) {
            let mut bytes = whole.clone();
            bytes[at] ^= 1;
            std::fs::write(&log, bytes).unwrap();
            let (_, said) = output(&["salvage", "data", &format!("new{at}")], here).await;
            let number = |after: &str| {
                said.split_once(after)
                    .and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok())
            };
            let undecided = said
                .lines()
                .find(|line| line.contains("left out"))
                .and_then(|line| line.split(' ').nth(1)?.parse().ok());
            let [saved, damaged, undecided]: [u64; 3] =
                [number(&format!("new{at}:")), number("at least"), undecided]
                    .map(Option::unwrap_or_default);
            // The bit may be in the very bytes by which a write is made out.
            assert!((4999..=5000).contains(&(saved + damaged + undecided)), "{said}");
            has_lost = (has_lost.0 || damaged > 0, has_lost.1 || undecided > 0);
        }
        assert_eq!(has_lost, (true, true));
        Ok(())
    });
}
