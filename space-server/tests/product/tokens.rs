//! Named tokens, as applications and operators meet them.

use space_client::{DeadLetter, TransactionId};

use crate::cluster::members::Cluster;
use crate::durability::copy_fixture;
use crate::http::{get, with_dashboard};
use crate::participants::Probe;
use crate::support::*;
use crate::terminal::Shell;

#[entry_trait(name = "Mail")]
trait Mail: std::fmt::Debug {}

#[derive(Debug, Entry)]
#[entry(name = "mail.Send", is(Mail))]
struct Send {
    id: u64,
}

#[derive(Debug, Entry)]
#[entry(name = "payroll.Slip", is(Mail))]
struct Slip {
    salary: u64,
}

impl Mail for Send {}
impl Mail for Slip {}

#[derive(Entry)]
struct Handover {
    transaction: TransactionId,
}

async fn client(server: &Server, name: &str, allow: &[&str]) -> Result<Space, Error> {
    Space::connect(server.create_token(name, allow).await?).await
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, words: &[&str]) {
    let error = result.unwrap_err();
    assert!(matches!(error, Error::Unauthorized { .. }), "{error}");
    assert_says(error, words);
}

#[test]
fn a_worker_needs_only_its_jobs_and_results_and_stops_when_its_token_is_revoked() {
    run(async {
        let World { server, space, .. } = World::new(Transport::Quic).await;
        let app = client(&server, "mailer", &["take:mail.*", "write:Job"]).await?;
        space.write(Slip { salary: 9 }).await?;
        space.write_all((0..40).map(|id| Send { id })).await?;
        let worker = app.worker(<dyn Mail>::template()).concurrency(16).max_attempts(1);
        let working = tokio::spawn(worker.run(|mail, txn| async move {
            match format!("{mail:?}").as_str() {
                "Send { id: 7 }" => Err("no such address".into()),
                _ => Ok(txn.write(Job { id: 0 }).await.map(drop)?),
            }
        }));
        until(async || space.count(Job::template()).await == Ok(39)).await;
        assert_eq!(app.read(DeadLetter::template()).await?.type_name, "mail.Send");
        assert_eq!(space.count(Slip::template()).await?, 1);
        assert_refused(app.read(Job::template()).await, &["`mailer` lacks the right `read:Job`"]);

        assert!(server.revoke_token("mailer").await? && server.tokens().await?.is_empty());
        assert!(app.count(Send::template()).await.is_err());
        assert_refused(working.await.unwrap(), &["token"]);
        Ok(())
    });
}

#[test]
fn a_transaction_is_open_to_the_tokens_that_are_given_its_id_and_to_no_others() {
    run(async {
        let World { server, space, .. } = World::new(Transport::Quic).await;
        let txn = space.begin().await?;
        let without_key = serde_json::to_string(&txn.id()).unwrap();
        assert!(!without_key.contains("key"), "{without_key}");
        let app = client(&server, "app", &["write:Job", "take:Handover"]).await?;
        let guessed = app.transaction(serde_json::from_str(&without_key).unwrap());
        assert_refused(guessed.write(Job { id: 1 }).await, &["was not given this transaction"]);
        assert_refused(guessed.abort().await, &["was not given"]);

        until(async || serde_json::to_string(&txn.id()).unwrap() != without_key).await;
        space.write(Handover { transaction: txn.id() }).await?;
        let given = app.transaction(app.take(Handover::template()).await?.transaction);
        assert_eq!(given.id(), txn.id());
        let (probe, ledger) = Probe::default().enrol("ledger", 0);
        given.join(&ledger).await?;
        let child = given.begin().await?;
        child.write(Job { id: 2 }).await?;
        child.commit().await?;
        txn.commit().wait(Duration::MAX).await?;
        assert_eq!((drain(&space).await, probe.calls()), (vec![2], vec!["prepare", "commit"]));
        Ok(())
    });
}

#[test]
fn another_space_asks_the_manager_whether_a_token_was_given_a_transaction() {
    run(async {
        let (here, there) = (World::new(Transport::Quic).await, World::new(Transport::Quic).await);
        there.server.add_peer(here.server.url()).unwrap();
        let app = client(&there.server, "app", &["write:Job"]).await?;
        let txn = here.space.begin().await?;
        let guessed = app.transaction(serde_json::from_value(serde_json::json!(txn.id())).unwrap());
        for id in [1, 2] {
            assert_refused(guessed.write(Job { id: 0 }).await, &["was not given"]);
            assert_refused(guessed.clone().abort().await, &["was not given"]);
            app.write(Job { id }).under(&txn).await?;
        }
        app.transaction(txn.id()).commit().wait(Duration::MAX).await?;
        assert_eq!(drain(&there.space).await, [1, 2]);
        Ok(())
    });
}

#[test]
fn the_dashboard_shows_a_token_only_what_it_may_read() {
    run(async {
        let (server, address) = with_dashboard().await;
        let (space, url) = (server.space(), server.create_token("app", ["read:Job"]).await?);
        let slip = RawEntry::builder("payroll.Slip").field("salary", &1).build()?;
        space.write(DeadLetter::new(slip, 1, "payroll failed".into())).await?;
        space.write(Job { id: 77 }).await?;
        let txn = space.begin().await?;
        txn.write(Slip { salary: 9 }).await?;
        for path in ["/api/activity", "/api/entries?type=*&filters=&from=0"] {
            assert_says(get(address, path, "look").1, &["payroll"]);
            let (status, page) = get(address, path, url.token());
            assert!(status == 200 && !page.contains("payroll"), "{page}");
            assert_eq!(page.contains(r#""77""#), path.contains("entries"));
        }
        let (status, page) =
            get(address, "/api/entries?type=payroll.Slip&filters=&from=0", url.token());
        assert!(status == 403 && page.contains("read:payroll.Slip"), "{page}");
        Ok(())
    });
}

#[test]
fn tokens_are_managed_from_the_shell_and_are_kept_hashed_in_folders_and_backups() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let server = Server::builder().data_dir(folder.path()).start().await.unwrap();
        let shell = Shell::new(server.url());
        let url: SpaceUrl =
            shell.run("token create app --allow read,write:Job take:mail.*").await.ok().parse()?;
        let gone: SpaceUrl = shell.run("token create gone --allow read:*").await.ok().parse()?;
        for (words, said) in [
            ("create app --allow read:Job", "already"),
            ("create a/b --allow read:Job", "letters, digits"),
            ("create new --allow Job", "as in take:Job"),
            ("create new --allow delete:Job", "read, write and take"),
            ("create new --allow read:*.Job", "only stand at the end"),
            ("create new --allow read:Job,write:Job", "an argument of its own"),
            ("revoke gone", "--yes"),
            ("revoke none --yes", "no token \"none\""),
        ] {
            shell.run(&format!("token {words}")).await.fails(&[said]);
        }
        shell.run("token revoke gone --yes").await.ok();
        let listed = shell.run("token list").await.json();
        assert_eq!(
            (listed.len(), listed[0]["allow"].to_string()),
            (1, r#"["read:Job","write:Job","take:mail.*"]"#.into())
        );

        let app = Shell::new(&url);
        server.space().write(Slip { salary: 9 }).await?;
        app.run(r#"write Job {"id":1}"#).await.ok();
        for words in ["ls", "export", "types"] {
            assert_eq!(app.run(words).await.json().len(), 1, "{words}");
        }
        app.run("backup copy").await.fails(&["not authorized", "full token"]);
        app.run("token rotate --yes").await.fails(&["not authorized", "full token"]);
        shell.run("backup copy").await.ok();
        server.shutdown().await.unwrap();
        shell.run(&format!("salvage {} saved", folder.path().display())).await.ok();
        for data in
            [folder.path().to_owned(), shell.path().join("copy"), shell.path().join("saved")]
        {
            for file in std::fs::read_dir(&data).unwrap() {
                let bytes = std::fs::read(file.unwrap().path()).unwrap();
                assert!(!String::from_utf8_lossy(&bytes).contains(url.token()));
            }
            let server = Server::builder().data_dir(data).start().await.unwrap();
            let app = Space::connect(redirect(&url, server.local_addr())).await?;
            assert_eq!(app.count(RawTemplate::any()).await?, 1);
            assert_refused(Space::connect(redirect(&gone, server.local_addr())).await, &["token"]);
        }
        Ok(())
    });
}

#[test]
fn tokens_and_revocations_outlast_a_failover() {
    CLUSTERS.run(async {
        let mut cluster = Cluster::start(3).await;
        let create = async |name| {
            let ran =
                cluster.shell.run(&format!("token create {name} --allow write,take:Job")).await;
            Some(ran.out.trim().to_owned()).filter(|_| ran.code == 0)
        };
        // A new leader must first have heard from all members.
        until(async || create("first").await.is_some()).await;
        let (url, gone) = (create("app").await.unwrap(), create("gone").await.unwrap());
        let app = Space::connect(&url).await?;
        let taking = tokio::spawn(app.take(Job::template()).into_future());
        Shell::new(&url).run("cluster remove 1").await.fails(&["full token"]);
        cluster.shell.run("token revoke gone --yes").await.ok();
        let leader = cluster.leader().await;
        cluster.kill(leader).await;
        app.write(Job { id: 1 }).await?;
        assert_eq!(taking.await.unwrap()?, Job { id: 1 });
        assert_refused(app.write(Slip { salary: 9 }).await, &["write:payroll.Slip"]);
        assert_refused(Space::connect(gone).await, &["token"]);
        Ok(())
    });
}

/// It has a job and a slip, a token `gone` that was revoked, and a listener of the token `app`.
#[test]
fn a_folder_of_format_2_with_named_tokens_opens_whole() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        copy_fixture("2-tokens", folder.path());
        let server = Server::builder().data_dir(folder.path()).start().await.unwrap();
        let tokens = server.tokens().await?;
        assert_eq!(
            (tokens.len(), &*tokens[0].name, &*tokens[0].allow),
            (1, "app", &["read:Job".to_owned()][..])
        );
        let app =
            Space::connect(server.url().with_token("94697abbede90a2259663ea5165143b2")).await?;
        assert_eq!(
            (app.count(RawTemplate::any()).await?, server.stats().await.unwrap().entries),
            (1, 2)
        );
        Ok(())
    });
}
