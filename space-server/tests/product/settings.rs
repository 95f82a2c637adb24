//! Setting a server up, finding it, and replacing its tokens.

use std::path::Path;

use tokio::process::{Child, Command};

use crate::durability::Served;
use crate::processes::space_command;
use crate::support::*;
use crate::terminal::{Shell, finish};

async fn started(command: &mut Command, url_file: &Path) -> (Child, SpaceUrl) {
    let child = command.spawn().unwrap();
    until(async || url_file.exists()).await;
    (child, std::fs::read_to_string(url_file).unwrap().parse().unwrap())
}

#[test]
fn commands_find_the_server_beside_them_and_do_not_guess() {
    run(async {
        let home = tempfile::tempdir().unwrap();
        let at = |folder: &str, words: &str| {
            std::fs::create_dir_all(home.path().join(folder)).unwrap();
            let mut command =
                space_command(&words.split(' ').collect::<Vec<_>>(), &home.path().join(folder));
            command.env("XDG_STATE_HOME", home.path());
            command
        };
        let space_at = async |folder| finish(&mut at(folder, "stats"), b"").await;
        let serve = async |folder| {
            let (child, url) = started(
                &mut at(folder, "serve --memory --listen 127.0.0.1:0 --url-file url"),
                &home.path().join(folder).join("url"),
            )
            .await;
            (child, Space::connect(url).await.unwrap().id().to_string())
        };
        space_at("elsewhere").await.fails(&["no `space serve`"]);
        let (mut first, first_id) = serve("first").await;
        assert_eq!(space_at("elsewhere").await.json()[0]["space"], first_id);
        let (_second, second_id) = serve("second").await;
        space_at("elsewhere").await.fails(&["several servers", "first", "second"]);
        assert_eq!(space_at("first/below").await.json()[0]["space"], first_id);
        first.kill().await.unwrap();
        assert_eq!(space_at("elsewhere").await.json()[0]["space"], second_id);
        Ok(())
    });
}

#[test]
fn flags_outrank_the_environment_which_outranks_the_file() {
    run(async {
        let shell = Shell::new("");
        let text = "\u{feff}# a note\r\ndata = 'kept'\r\nlisten = '127.0.0.1:0'\r\n\r\nurl-file = 'url'\r\n[limits]\r\nentry_bytes = '1KiB'\r\nfields = 1\r\nvalue_depth = 1";
        let etc = shell.path().join("etc");
        std::fs::create_dir(&etc).unwrap();
        std::fs::write(
            etc.join("space.toml"),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
        )
        .unwrap();
        let mut command = shell.command("serve --config etc/space.toml --memory --limit fields=3");
        let (_child, url) = started(
            command
                .env("SPACE_LIMIT", "fields=2,value_depth=2")
                .env("SPACE_DATA", "also")
                .env("SPACE_HOST", ""),
            &etc.join("url"),
        )
        .await;
        let space = Space::connect(url).await?;
        let wide = |fields: u8| {
            (0..fields)
                .fold(RawEntry::builder("Wide"), |entry, name| {
                    entry.field(&name.to_string(), &[[0]])
                })
                .build()
        };
        space.write(wide(3)?).await?;
        assert_says(space.write(wide(4)?).await.unwrap_err(), &["`fields`, which is 3"]);
        assert_says(space.write(Blob::new(1, 1024)).await.unwrap_err(), &["which is 1024"]);
        assert!(!etc.join("kept").exists() && !shell.path().join("also").exists());
        Ok(())
    });
}

#[test]
fn a_bad_settings_file_names_the_line_and_the_cause() {
    run(async {
        let shell = Shell::new("");
        for (text, said) in [
            (&b"memory = true\r\nlisen = ':1'"[..], "line 2: unknown field `lisen`"),
            (b"\n\nlisten = 7400", "line 3: invalid type"),
            (b"memory = true\n# caf\xe9", "line 2 is not text"),
            (b"url-file = 'u'\nread-only-url-file = './u'", "must differ"),
            (b"[limits]\nspeed = 1", "the limit `speed`: there is no such limit"),
            (b"memory = true\ndata = 'x'", "both `memory` and `data`"),
        ] {
            std::fs::write(shell.path().join("space.toml"), text).unwrap();
            shell.run("serve --config space.toml").await.fails(&[said]);
        }
        Ok(())
    });
}

#[test]
fn a_url_file_is_read_however_it_was_saved() {
    run(async {
        let (server, shell) = (Server::builder().start().await.unwrap(), Shell::new(""));
        let url = server.url();
        let wide = format!("{url}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for file in [
            format!("\u{feff}{url}").into_bytes(),
            format!("\r\n# ours\r\n\"{url}\" \r\n\r\n").into_bytes(),
            wide,
        ] {
            std::fs::write(shell.path().join("url"), file).unwrap();
            assert_eq!(shell.run("count --url-file url").await.ok(), "0");
        }
        std::fs::write(shell.path().join("url"), format!("{url}\n{url}")).unwrap();
        shell.run("count --url-file url").await.fails(&["several lines"]);
        Ok(())
    });
}

#[test]
fn a_rotated_token_cuts_off_its_users_and_outlasts_a_crash() {
    run(async {
        let mut served = Served::start(&[]).await;
        let (old, first) = (served.url.clone(), Shell::new(&served.url));
        let blocked = tokio::spawn(Space::connect(&old).await?.read(Job::template()).into_future());
        first.run("token rotate").await.fails(&["--yes"]);
        let second = Shell::new(first.run("token rotate --grace 1h").await.ok());
        assert_eq!((first.run("count").await.ok(), second.run("count").await.ok()), ("0", "0"));
        assert!(!blocked.is_finished());

        served.url = second.run("token rotate --yes").await.ok().parse()?;
        assert!(matches!(blocked.await.unwrap(), Err(Error::Unauthorized { .. })));
        until(async || {
            std::fs::read_to_string(served.folder.path().join("url")).unwrap().trim()
                == served.url.as_ref()
        })
        .await;
        served.crash().await;
        first.run("count").await.fails(&["not authorized"]);
        second.run("count").await.fails(&["not authorized"]);
        assert_eq!(Shell::new(&served.url).run("count").await.ok(), "0");
        Ok(())
    });
}

#[test]
fn a_token_from_the_settings_is_not_rotated() {
    run(async {
        let server = Server::builder().token("hunter2").start().await.unwrap();
        let (shell, before) = (Shell::new(server.url()), server.read_only_url());
        shell.run("token rotate --yes").await.fails(&["the server's settings"]);
        assert_eq!(
            shell.run("token rotate --read-only --yes").await.ok(),
            server.read_only_url().as_ref()
        );
        assert!(matches!(Space::connect(before).await, Err(Error::Unauthorized { .. })));
        Ok(())
    });
}

#[test]
fn a_tilde_is_the_home_folder_unless_a_space_was_stored_under_that_name() {
    run(async {
        let (home, here) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (home, here) = (home.path(), here.path());
        let server = Server::builder().data_dir(here.join("~/old")).start().await.unwrap();
        server.space().write(Job { id: 1 }).await?;
        server.shutdown().await.unwrap();
        for (name, jobs) in [("new", 0), ("old", 1)] {
            std::fs::write(here.join("space.toml"), format!("data = '~/{name}'")).unwrap();
            let url_file = format!("--url-file=~/{name}.url");
            let mut serve = space_command(
                &["serve", "--config=space.toml", "--listen=127.0.0.1:0", &url_file],
                here,
            );
            let (_child, url) =
                started(serve.env("HOME", home), &home.join(format!("{name}.url"))).await;
            assert_eq!(Space::connect(url).await?.count(Job::template()).await?, jobs);
            assert_eq!(home.join(name).exists(), name == "new");
        }
        Ok(())
    });
}
