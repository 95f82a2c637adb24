//! The metrics, the health check, and who may see entries.

use std::io::Write;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use crate::support::*;

pub fn agent() -> ureq::Agent {
    ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into()
}

pub fn get(address: SocketAddr, path: &str, token: &str) -> (u16, String) {
    let mut response = agent()
        .get(format!("http://{address}{path}"))
        .header("Authorization", format!("Bearer {token}"))
        .call()
        .unwrap();
    (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
}

pub async fn with_dashboard() -> (Server, SocketAddr) {
    let builder = Server::builder().token("full").read_only_token("look");
    let server = builder.http(([127, 0, 0, 1], 0).into()).start().await.unwrap();
    let address = server.http_addr().unwrap();
    (server, address)
}

async fn metrics_of_many_types() -> Result<String, Error> {
    let (server, address) = with_dashboard().await;
    let names = (0..150).map(|number| format!("T{number:03}")).chain([r#"A"\"#.to_owned()]);
    let space = server.space();
    space.write_all(names.map(|name| RawEntry::builder(name).build().unwrap())).await?;
    space.take(RawTemplate::of_type("T000")).await?;
    space.count(RawTemplate::any()).await?;
    Ok(get(address, "/metrics", "").1)
}

#[test]
fn metrics_count_what_happened_under_bounded_labels() {
    run(async {
        let metrics = metrics_of_many_types().await?;
        assert_says(
            &metrics,
            &[
                "\nspace_entries 150\n",
                "\nspace_written_total 151\n",
                "\nspace_taken_total 1\n",
                "\nspace_reply_seconds_count 3\n",
                r#"space_type_entries{type="A\"\\"} 1"#,
                r#"space_type_entries{type=""} 51"#,
            ],
        );
        assert_eq!(metrics.matches("space_type_entries{").count(), 101);
        Ok(())
    });
}

pub fn check_with_promtool(metrics: &str) {
    let mut promtool =
        Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(metrics.as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());
}

#[test]
#[ignore = "needs promtool"]
fn with_tools_promtool_accepts_the_metrics() {
    run(async { metrics_of_many_types().await.map(|metrics| check_with_promtool(&metrics)) });
}

#[test]
fn values_need_a_token() {
    run(async {
        let (server, address) = with_dashboard().await;
        let space = server.space();
        space
            .write(
                RawEntry::builder("Note")
                    .field("text", &std::collections::BTreeMap::from([("secret", 1)]))
                    .build()?,
            )
            .await?;
        tokio::spawn(
            space.take(RawTemplate::of_type("Note").field("text", "secret")).into_future(),
        );
        until(async || server.stats().await.unwrap().waiters == 1).await;
        for path in ["/api/entries?type=Note&filters=&from=0", "/api/activity"] {
            assert_eq!([get(address, path, "").0, get(address, path, "wrong").0], [401, 401]);
            for token in ["look", "full"] {
                assert_says(get(address, path, token).1, &["secret"]);
            }
        }
        for path in ["/", "/api/overview", "/metrics", "/healthz"] {
            let (status, body) = get(address, path, "");
            assert!(status == 200 && !body.contains("secret"), "{path}: {status} {body}");
        }
        Ok(())
    });
}

#[test]
fn the_http_port_is_named_when_it_is_taken_and_is_free_after_a_shutdown() {
    run(async {
        let server = Server::builder().http(private_address()).start().await.unwrap();
        let address = server.http_addr().unwrap();
        assert_says(
            Server::builder().http(address).start().await.unwrap_err(),
            &["TCP", &address.to_string()],
        );
        server.shutdown().await.unwrap();
        // A child that another test is starting shares the socket for a moment.
        until(async || Server::builder().http(address).start().await.is_ok()).await;
        Ok(())
    });
}

#[test]
fn a_name_cannot_reorder_the_text_of_the_metrics() {
    run(async {
        let (server, address) = with_dashboard().await;
        server.space().write(RawEntry::builder("a\u{202e}b").build()?).await?;
        let metrics = get(address, "/metrics", "").1;
        assert!(metrics.is_ascii());
        assert_says(metrics, &[r#"space_type_entries{type="a\\u202eb"} 1"#]);
        Ok(())
    });
}
