//! Export, import and backup.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use serde_json::json;
use tokio::task::JoinSet;

use crate::support::*;
use crate::terminal::Shell;

async fn empty_space() -> (Server, Shell) {
    let server = Server::builder().start().await.unwrap();
    let shell = Shell::new(server.url());
    (server, shell)
}

#[test]
fn export_then_import_loses_nothing() {
    run(async {
        let ((source, from), (target, to)) = (empty_space().await, empty_space().await);
        let space = source.space();
        let odd = RawEntry::builder("Odd")
            .tag("B")
            .tag("A")
            .field("z", &(i128::MIN, u128::MAX, 3.0, f64::NAN, f64::NEG_INFINITY, 1e300, 0.1_f32))
            .field("keys", &BTreeMap::from([((1, 2), ())]))
            .field("posing", &BTreeMap::from([("$bytes", "aGk=")]))
            .field("text", "\0\u{1b}\"\\\u{2028}😀")
            .payload("bytes", &(0..=255).collect::<Vec<u8>>())
            .build()?;
        space.write(&odd).lease(ms(3_600_000)).await?;
        space.write(Blob::new(1, 300_000)).await?;
        space.write(Job { id: 7 }).delay(ms(3_600_000)).await?;
        write_jobs(&space, 0..5000).await;
        let failed = tokio::sync::Notify::new();
        let worker = space.worker(Job::template().id(0)).backoff(ms(600_000));
        worker
            .run_until(failed.notified(), |_, _| {
                failed.notify_one();
                async { Err("no".into()) }
            })
            .await?;
        let open = space.begin().await?;
        open.update(Job::template().id(1), Job { id: 9999 }).await?;
        // What the target has seen must not change a whole record.
        to.run(r#"write Job {"id":"text"} --tag Other"#).await.ok();
        to.run("purge Job --yes").await.ok();

        let exported = from.run("export").await.out;
        assert_says(&exported, &[r#""attempts":1"#, r#""expires":"#, r#""due":"#, r#"{"id":1}"#]);
        assert!(!exported.contains(r#"{"id":9999}"#));
        assert_eq!(to.feed("import -", &exported).await.json(), [json!({"imported": 5003})]);
        to.run("export -o again").await.ok();
        assert!(std::fs::read_to_string(to.path().join("again")).unwrap() == exported);
        assert_eq!(target.space().read(RawTemplate::tagged("A")).await?, odd);
        assert_eq!(target.space().read(Blob::template()).await?, Blob::new(1, 300_000));
        Ok(())
    });
}

const RECORDS: [&str; 2] = [
    r#"{"type": "Note", "fields": {"to": "zoë 😀", "n": 1}}"#,
    r#"{"type": "Note", "fields": {"to": "", "n": 18446744073709551617}}"#,
];

#[test]
fn import_gives_the_same_however_the_file_was_saved() {
    run(async {
        let [first, second] = RECORDS;
        let clean = format!("{first}\n{second}\n");
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
        };
        let texts = [
            clean.clone(),
            format!("\u{feff}{first}\r\n\r\n \t\r\n{second}"),
            format!("{first}\r{second}\r\u{1a}"),
            format!("\u{feff}{first}\n\u{feff}{second}\n"),
            format!("[{first},{second}]"),
            format!("[\n  {},\n  {second},\n]\n", first.replace(", ", ",\n    ")),
            // The emoji straddles the end of a chunk.
            format!("{}{clean}", " ".repeat((64 << 10) - first.find('😀').unwrap() - 2)),
        ];
        let marked = format!("\u{feff}{clean}");
        let wide = [&marked, &clean]
            .map(|text| [utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)]);
        for file in texts.map(String::into_bytes).into_iter().chain(wide.into_iter().flatten()) {
            let (_server, shell) = empty_space().await;
            std::fs::write(shell.path().join("file"), file).unwrap();
            shell.run("import file").await.ok();
            assert_eq!(
                shell.run("export").await.ok(),
                r#"{"type":"Note","tags":[],"fields":{"to":"zoë 😀","n":1}}
{"type":"Note","tags":[],"fields":{"to":"","n":18446744073709551617}}"#
            );
        }
        Ok(())
    });
}

#[test]
fn a_bad_file_names_the_cause_and_the_line_and_imports_nothing() {
    BUSY.run(async {
        let (server, shell) = empty_space().await;
        shell.feed("import -", RECORDS[0]).await.ok();
        server.space().take(RawTemplate::any()).await?;
        let good = format!("{}\r\n", RECORDS[0]).repeat(5000);
        let deep =
            format!(r#"{{"type":"A","fields":{{"a":{}{}}}}}"#, "[".repeat(5000), "]".repeat(5000));
        let cases: [(&[u8], &str); 15] = [
            (
                b"{\"type\":\"Note\",\"fields\":{\"n\":1.5}}",
                "line 5001: the field `n` holds integers",
            ),
            (b"{\"type\":\"Ntoe\",\"fields\":{}}", "did you mean `Note`?"),
            (b"{\"type\":\"A\",\"fields\":{\"a\":NaN}}", "JSON has no NaN"),
            (b"{\"type\":\"A\",\"fields\":{},\"state\":\"uncommitted\"}", "had not been committed"),
            (
                b"{\"type\":\"A\",\"fields\":{\"to\":\"zo\xeb\"}}",
                "line 5001: it is not text in UTF-8",
            ),
            (
                b"{\"type\":\"A\",\"fields\":{}\n{\"type\":\"A\"}",
                "line 5002, in the object that begins on line 5001",
            ),
            (b"{\"type\":\"A\",\"fields\":{\"to\":\"cut\n", "line 5001: control character"),
            (b"{\"type\":\"A\",\"fie", "line 5001: EOF"),
            (b"[{\"type\":\"A\",\"fields\":{}},", "within the array that begins on line 5001"),
            (b"\nto,n\nada,1", "line 5002: expected a JSON object"),
            (b"{\"to\":\"ada\"}", "line 5001: unknown field `to`; a record is"),
            (b"{\"type\":\"A\",\"fields\":{\"a\":{\"b\":1,\"b\":2}}}", "repeats a key"),
            (b"{\"type\":\"A\",\"fields\":{\"a\":1e999}}", "too large for a float"),
            (b"{\"type\":\"A\",\"fields\":{},\"expires\":\"01/02/2030\"}", "is not a time in UTC"),
            (deep.as_bytes(), "line 5001: the field `a`: it nests more than"),
        ];
        for (bad, said) in cases {
            shell
                .feed("import -", [good.as_bytes(), bad].concat())
                .await
                .fails(&[said, "nothing was imported"]);
            assert_eq!(server.stats().await.unwrap().entries, 0);
        }
        Ok(())
    });
}

#[test]
fn a_file_that_is_one_endless_object_is_refused_before_it_is_all_read() {
    run(async {
        let mut limits = Limits::default();
        limits.entry_bytes = 1 << 10;
        let server = Server::builder().limits(limits).start().await.unwrap();
        let shell = Shell::new(server.url());
        // Read to its end, this would be refused for being cut short.
        let file = format!("\n{{\"orders\": [{}", "{\"id\": 1},\n".repeat(1 << 20));
        std::fs::write(shell.path().join("file"), file).unwrap();
        shell.run("import file").await.fails(&["line 2: the object is far too long"]);
        Ok(())
    });
}

#[test]
fn an_entry_with_the_most_and_longest_names_is_imported_as_it_was_exported() {
    BUSY.run(async {
        let mut limits = Limits::default();
        (limits.entry_bytes, limits.fields) = (64 << 10, 4096);
        let server = Server::builder().limits(limits).start().await.unwrap();
        let (space, shell) = (server.space(), Shell::new(server.url()));
        // Each of these letters is exported as an escape of thrice its size.
        let names = || (0..4096).map(|number| format!("{number:04}{}", "\u{61c}".repeat(125)));
        let entry = names().fold(RawEntry::builder("Wide"), |entry, name| entry.payload(&name, &1));
        let entry = names().fold(entry, |entry, name| entry.tag(&name)).build()?;
        space.write(&entry).await?;
        shell.run("export -o file").await.ok();
        space.take(RawTemplate::any()).await?;
        shell.run("import file").await.ok();
        assert!(space.take(RawTemplate::any()).await? == entry);
        Ok(())
    });
}

#[test]
fn bare_objects_are_typed_like_a_write() {
    run(async {
        let (server, shell) = empty_space().await;
        let space = server.space();
        space.write(RawEntry::builder("Sale").tag("Event").field("price", &0.5).build()?).await?;
        shell.feed("import - --type Sale", r#"[{"price": 3}, {"price": "3"}]"#).await.ok();
        let expired = shell
            .feed(
                "import -",
                r#"{"type": "Sale", "fields": {"price": 3}, "expires": "2001-01-01T00:00:00Z"}"#,
            )
            .await;
        assert_says(expired.err, &["expired: 1"]);
        assert_eq!(space.count(RawTemplate::tagged("Event").field("price", &3.0)).await?, 2);
        Ok(())
    });
}

#[derive(Entry)]
struct Account {
    number: u64,
    balance: i64,
}

#[test]
fn a_backup_under_load_is_one_moment_and_has_all_that_was_acknowledged() {
    run(async {
        const ACCOUNTS: u64 = 30_000;
        let folder = tempfile::tempdir().unwrap();
        let server = Server::builder().data_dir(folder.path()).start().await.unwrap();
        let (space, shell) = (Space::connect(server.url()).await?, Shell::new(server.url()));
        space.write_all((0..ACCOUNTS).map(|number| Account { number, balance: 0 })).await?;
        let (acknowledged, mut load) = (Arc::new(AtomicU64::new(0)), JoinSet::<Done>::new());
        for lane in 0..8 {
            let (space, acknowledged, mut rng) = (
                space.clone(),
                Arc::clone(&acknowledged),
                fastrand::Rng::with_seed(seeded().u64(..) ^ lane),
            );
            load.spawn(async move {
                loop {
                    let txn = space.begin().await?;
                    for change in [1, -1] {
                        let Account { number, balance } = txn
                            .take(Account::template().number(rng.u64(..ACCOUNTS / 8) * 8 + lane))
                            .await?;
                        txn.write(Account { number, balance: balance + change }).await?;
                    }
                    txn.commit().await?;
                    if lane == 0 {
                        space.write(Job { id: acknowledged.load(SeqCst) }).await?;
                        acknowledged.fetch_add(1, SeqCst);
                    }
                }
            });
        }
        until(async || acknowledged.load(SeqCst) > 20).await;
        let before = acknowledged.load(SeqCst);
        shell.run("backup copy").await.ok();
        assert!(load.try_join_next().is_none() && acknowledged.load(SeqCst) > before);
        load.shutdown().await;
        shell.run("backup copy").await.fails(&["already holds a space"]);
        assert_says(shell.run("check copy").await.ok(), &["no damage"]);

        let restored = Server::builder().data_dir(shell.path().join("copy")).start().await.unwrap();
        let copy = Space::connect(redirect(&server.url(), restored.local_addr())).await?;
        assert_ne!(copy.id(), space.id());
        let (mut accounts, mut numbers, mut total) =
            (copy.contents(Account::template()).await?, BTreeSet::new(), 0);
        while let Some(account) = accounts.next().await.transpose()? {
            assert!(numbers.insert(account.number));
            total += account.balance;
        }
        assert_eq!((numbers.len() as u64, total), (ACCOUNTS, 0));
        let jobs = drain(&copy).await;
        assert!(jobs.len() as u64 >= before && jobs.iter().copied().eq(0..jobs.len() as u64));
        Ok(())
    });
}

#[test]
fn no_server_starts_on_a_backup_that_was_cut_short() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("snapshot-0000000001.unfinished"), "").unwrap();
        assert_says(
            Server::builder().data_dir(folder.path()).start().await.unwrap_err(),
            &["unfinished", "identity", "missing"],
        );
        Ok(())
    });
}
