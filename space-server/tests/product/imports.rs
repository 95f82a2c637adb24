//! Imported files, and the filters and programs that then meet their entries.

use crate::support::*;
use crate::terminal::Shell;

#[derive(Debug, PartialEq, Entry)]
struct Sale {
    zip: String,
    price: f64,
    stock: Option<u32>,
}

async fn space_with(set: impl FnOnce(&mut Limits)) -> (World, Shell) {
    let world = World::with(Transport::Quic, set).await;
    let shell = Shell::new(world.server.url());
    (world, shell)
}

#[test]
fn filters_and_programs_find_every_row_of_a_pipe_whose_first_fraction_comes_last() {
    run(async {
        let json = r#"{"zip":"00501","price":12,"stock":null}"#.repeat(5000)
            + r#"{"zip":"90210","price":11.5,"stock":3}"#;
        for file in [json, format!("zip;price;stock\n{}90210;11,5;3", "00501;12;\n".repeat(5000))] {
            let (world, shell) = space_with(|_| {}).await;
            shell.feed("import - --type Sale", file).await.ok();
            assert_eq!(shell.run("count Sale price=11..13").await.ok(), "5001");
            let first = world.space.read(Sale::template().price(12.0)).await?;
            assert_eq!(first, Sale { zip: "00501".into(), price: 12.0, stock: None });
        }
        Ok(())
    });
}

#[test]
fn a_mark_for_a_missing_number_does_not_turn_filters_to_text() {
    run(async {
        let (_world, shell) = space_with(|_| {}).await;
        shell.feed("import - --type Sale", "id,price\n1,7.75\n2,8\n3,n/a\n").await.ok();
        for (filter, count) in [("7..9", "2"), ("7.75", "1"), ("n/a", "1")] {
            assert_eq!(shell.run(&format!("count Sale price={filter}")).await.ok(), count);
        }
        Ok(())
    });
}

#[test]
fn a_refusal_by_the_server_names_its_line() {
    run(async {
        let (world, shell) = space_with(|limits| limits.types = 3).await;
        let row = |fields: &str| format!("{{{fields}}}\n");
        let file =
            [row("").repeat(700), row(r#""a":1"#), row(r#""b":1"#), row(r#""c":1"#), row("")]
                .concat();
        shell
            .feed("import - --type T", file)
            .await
            .fails(&["line 703: refused by the limit `types`"]);
        assert_eq!(world.server.stats().await.unwrap().entries, 0);
        Ok(())
    });
}

#[test]
fn times_may_have_an_offset_and_a_lease_that_is_cut_gets_a_note() {
    run(async {
        let record = r#"{"type":"Job","fields":{},"expires":"2230-01-31T09:15:00-02:45"}"#;
        let (_world, shell) = space_with(|_| {}).await;
        assert_eq!(shell.feed("import -", record).await.err, "");
        assert_says(shell.run("export").await.ok(), &["2230-01-31T12:00:00"]);
        assert_eq!(shell.run("write Job {} --lease 2h").await.err, "");

        let (_world, shell) = space_with(|limits| limits.lease = ms(3_600_000)).await;
        assert_says(
            shell.feed("import -", record).await.err,
            &["`lease` limit ends 1 of them in 1h"],
        );
        let written = shell.run("write Job {} --lease 2h --show-lease").await;
        let renewed = shell
            .run(&format!("lease renew {} 2h", written.json()[0]["lease"].as_str().unwrap()))
            .await;
        [written, renewed]
            .iter()
            .for_each(|ran| assert_says(&ran.err, &["`lease` limit ends it in 1h"]));
        Ok(())
    });
}
