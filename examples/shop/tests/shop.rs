//! Each test has a space of its own, whose clock moves only when the test says so.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::http::{Request, StatusCode};
use serde_json::{Value, json};
use shop::entries::{Charge, DaysSales, Receipt, Sale};
use shop::{App, api, jobs};
use space_client::RawTemplate;
use space_client::prelude::*;
use space_server::Server;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

const HOUR: Duration = Duration::from_secs(3600);

async fn start() -> anyhow::Result<(Server, Arc<App>)> {
    let server = Server::builder().manual_clock().start().await?;
    let app = App::new(server.space());
    tokio::spawn(jobs::run(app.clone(), CancellationToken::new()));
    Ok((server, app))
}

async fn order(app: &Arc<App>, key: &str, customer: &str, cents: u64) -> StatusCode {
    let request = Request::put(format!("/orders/{key}")).header("content-type", "application/json");
    let body = Body::from(json!({ "customer": customer, "cents": cents }).to_string());
    api::router(app.clone()).oneshot(request.body(body).unwrap()).await.unwrap().status()
}

async fn paid_by(app: &Arc<App>, customer: &str) -> anyhow::Result<Vec<Value>> {
    let request = Request::get(format!("/customers/{customer}/receipts")).body(Body::empty())?;
    let body = api::router(app.clone()).oneshot(request).await?.into_body();
    let receipts: Vec<Value> = serde_json::from_slice(&to_bytes(body, usize::MAX).await?)?;
    Ok(receipts.into_iter().map(|receipt| receipt["cents"].clone()).collect())
}

/// Time must not move on before a job has begun to back off, or a schedule has been set up.
async fn until_delayed(space: &Space, template: impl Template) -> anyhow::Result<()> {
    while space.count(&template).including_delayed().committed().await?
        <= space.count(&template).committed().await?
    {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok(())
}

#[tokio::test]
async fn a_request_that_comes_twice_is_charged_once() -> anyhow::Result<()> {
    let (_server, app) = start().await?;
    let (one, other) = tokio::join!(order(&app, "k1", "ada", 500), order(&app, "k1", "ada", 500));
    assert_eq!([one.min(other), one.max(other)], [StatusCode::OK, StatusCode::ACCEPTED]);
    order(&app, "k2", "ada", 700).await;
    app.space.read(Receipt::template().cents(700)).await?;
    assert_eq!(paid_by(&app, "ada").await?, [500, 700]);
    Ok(())
}

#[tokio::test]
async fn a_failed_charge_holds_up_only_its_own_customer() -> anyhow::Result<()> {
    let (server, app) = start().await?;
    app.bank.is_down.store(true, Relaxed);
    order(&app, "k1", "ada", 100).await;
    until_delayed(&app.space, Charge::template()).await?;
    app.bank.is_down.store(false, Relaxed);
    order(&app, "k2", "ada", 200).await;
    order(&app, "k3", "bo", 300).await;
    assert_eq!(app.space.read(Receipt::template()).await?.customer, "bo");

    server.advance(HOUR).await;
    app.space.read(Receipt::template().cents(200)).await?;
    assert_eq!(paid_by(&app, "ada").await?, [100, 200]);
    Ok(())
}

#[tokio::test]
async fn a_busy_bank_costs_no_attempt_and_a_declined_card_leaves_a_dead_letter()
-> anyhow::Result<()> {
    let (server, app) = start().await?;
    app.bank.is_busy.store(true, Relaxed);
    order(&app, "k1", "ada", 5_000_000).await;
    until_delayed(&app.space, Charge::template()).await?;
    app.bank.is_busy.store(false, Relaxed);
    server.advance(HOUR).await;
    let letter = app.space.take(DeadLetter::template()).await?;
    assert_eq!((letter.attempts, letter.error.as_str()), (1, "the card was declined"));
    Ok(())
}

#[tokio::test]
async fn each_midnight_adds_up_the_sales_since_the_last() -> anyhow::Result<()> {
    let (server, app) = start().await?;
    until_delayed(&app.space, RawTemplate::of_type("space.Schedule")).await?;
    let paid = std::time::SystemTime::now() - HOUR;
    app.space.write_all([100, 250].map(|cents| Sale { cents, paid })).await?;
    server.advance(25 * HOUR).await;
    let first = app.space.read(DaysSales::template()).await?;
    let committed_late = Sale { cents: 7, paid };
    app.space.write(committed_late).await?;
    server.advance(25 * HOUR).await;
    let second = app.space.read(DaysSales::template().until(first.until + HOUR..)).await?;
    assert_eq!([first.cents, second.cents], [350, 7]);
    Ok(())
}

#[cfg(unix)]
#[tokio::test]
async fn the_program_does_its_jobs_and_ends_cleanly_on_sigterm() -> anyhow::Result<()> {
    use rustix::process::{Pid, Signal, kill_process};

    let server = Server::builder().start().await?;
    let mut program = tokio::process::Command::new(env!("CARGO_BIN_EXE_shop"));
    program.arg("127.0.0.1:0").env("SPACE_URL", server.url().to_string());
    let mut child = program.kill_on_drop(true).spawn()?;
    server.space().write(Charge { key: "k1".into(), customer: "ada".into(), cents: 100 }).await?;
    server.space().take(Receipt::template()).await?;
    kill_process(Pid::from_raw(child.id().unwrap() as i32).unwrap(), Signal::TERM)?;
    assert!(child.wait().await?.success());
    assert_eq!(server.stats().await?.transactions, 0);
    Ok(())
}

#[test]
fn all_code_in_the_guide_is_from_here() {
    let sources = [
        include_str!("../src/api.rs"),
        include_str!("../src/entries.rs"),
        include_str!("../src/jobs.rs"),
        include_str!("../src/lib.rs"),
        include_str!("../src/main.rs"),
        include_str!("shop.rs"),
    ];
    let words = |code: &str| code.split_whitespace().collect::<Vec<_>>().join(" ");
    let blocks = include_str!("../../../docs/guide.md").split("```rust\n").skip(1);
    let blocks: Vec<_> = blocks.filter_map(|rest| Some(words(rest.split_once("```")?.0))).collect();
    assert!(blocks.len() > 5);
    for block in blocks {
        assert!(sources.iter().any(|source| words(source).contains(&block)), "{block}");
    }
}
