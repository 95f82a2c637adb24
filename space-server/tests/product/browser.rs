//! The dashboard in Chromium. `SPACE_SCREENSHOTS` names a folder for pictures of it.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::http::{agent, with_dashboard};
use crate::support::*;

/// Speaks WebDriver.
pub struct Browser {
    driver: Child,
    session: String,
}

impl Browser {
    pub fn open(page: SocketAddr) -> Self {
        let mut driver =
            Command::new("chromedriver").arg("--port=0").stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(driver.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let port = lines
            .find_map(|line| Some(line.split_once("successfully on port ")?.1.replace('.', "")))
            .unwrap();
        let mut browser = Self { driver, session: format!("http://127.0.0.1:{port}/session") };
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--disable-component-update",
            "--hide-scrollbars",
        ];
        // Its sandbox does not work for root.
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let options = json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let id =
            browser.post("", json!({ "capabilities": { "alwaysMatch": options } }))["sessionId"]
                .take();
        browser.session += &format!("/{}", id.as_str().unwrap());
        browser.post("/url", json!({ "url": format!("http://{page}/") }));
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let mut response =
            agent().post(format!("{}{path}", self.session)).send(body.to_string()).unwrap();
        let text = response.body_mut().read_to_string().unwrap();
        assert!(response.status().is_success(), "{text}");
        serde_json::from_str::<Value>(&text).unwrap()["value"].take()
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post("/goog/cdp/execute", json!({ "cmd": command, "params": parameters }))
    }

    fn text(&self, id: &str) -> String {
        self.evaluate(&format!("document.getElementById('{id}').innerText"))
            .as_str()
            .unwrap()
            .to_owned()
    }

    pub async fn wait_for(&self, id: &str, text: &str) {
        println!("waiting for {text:?} in #{id}");
        until(async || self.text(id).contains(text)).await;
    }

    /// Types into a field, and presses Enter.
    fn enter(&self, id: &str, text: &str) {
        let found =
            self.post("/element", json!({ "using": "css selector", "value": format!("#{id}") }));
        let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("/element/{element}/clear"), json!({}));
        self.post(
            &format!("/element/{element}/value"),
            json!({ "text": format!("{text}\u{e007}") }),
        );
    }

    /// In light and dark, and narrow and wide, nothing may stick out of the page.
    pub async fn check_layouts(&self, name: &str) {
        let mut backgrounds = Vec::new();
        for (scheme, width) in [("light", 1280), ("dark", 1280), ("light", 375), ("dark", 375)] {
            self.devtools(
                "Emulation.setEmulatedMedia",
                json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
            );
            self.devtools(
                "Emulation.setDeviceMetricsOverride",
                json!({ "width": width, "height": 600, "deviceScaleFactor": 1, "mobile": false }),
            );
            until(async || self.evaluate("document.documentElement.scrollWidth") == width).await;
            backgrounds.push(self.evaluate("getComputedStyle(document.body).backgroundColor"));
            if let Ok(folder) = std::env::var("SPACE_SCREENSHOTS") {
                let clip = json!({ "x": 0, "y": 0, "width": width, "height": self.evaluate("document.documentElement.scrollHeight"), "scale": 1 });
                let picture = self.devtools(
                    "Page.captureScreenshot",
                    json!({ "captureBeyondViewport": true, "clip": clip }),
                );
                std::fs::write(
                    format!("{folder}/{name}-{scheme}-{width}.png"),
                    BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap(),
                )
                .unwrap();
            }
        }
        assert_ne!(backgrounds[0], backgrounds[1]);
        assert_eq!(self.post("/se/log", json!({ "type": "browser" })), json!([]));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = agent().delete(&self.session).call();
        let _ = self.driver.kill();
        let _ = self.driver.wait();
    }
}

#[derive(Entry)]
#[entry(name = "shop.Order")]
struct Order {
    customer: String,
    id: u64,
    total: f64,
}

#[derive(Entry)]
#[entry(name = "shop.Stock")]
struct Stock {
    item: String,
    count: u32,
}

#[derive(Entry)]
#[entry(name = "mail.Email")]
struct Email {
    to: String,
}

/// A dead letter, a lock that is waited for, a schedule and a steady flow. The transactions must be kept.
async fn set_the_scene(space: &Space) -> Result<[Transaction; 3], Error> {
    space.write(Email { to: "ada@example.invalid".into() }).await?;
    let dead = async { drop(space.read(DeadLetter::template()).await) };
    space
        .worker(Email::template())
        .max_attempts(1)
        .run_until(dead, async |_, _| Err("550 no such mailbox".into()))
        .await?;
    let orders =
        [("ada", 1041, 129.5), ("grace hopper", 1042, 18.0), ("ada", 9007199254740993, 7.25)];
    space
        .write_all(orders.map(|(customer, id, total)| Order {
            customer: customer.into(),
            id,
            total,
        }))
        .await?;
    space.write(Stock { item: "lamp".into(), count: 12 }).await?;
    let (packing, checkout) = (space.begin().await?, space.begin().await?);
    packing.take(Order::template().id(1041)).await?;
    let picking = packing.begin().await?;
    picking.take(Stock::template()).await?;
    tokio::spawn(checkout.take(Stock::template().item("lamp")).into_future());
    tokio::spawn(space.take(Email::template()).into_future());
    let nightly = space.schedule("nightly report", "0 3 * * *").time_zone("Europe/Berlin");
    tokio::spawn(nightly.run(|_| Job { id: 0 }));
    let space = space.clone();
    tokio::spawn(async move {
        for step in 0_u32.. {
            let count = (40.0 + 25.0 * (f64::from(step) / 40.0).sin()) as u64;
            space.write_all((0..count).map(|id| Job { id })).await?;
            space.read(Job::template()).await?;
            tokio::time::sleep(ms(100)).await;
            if step % 30 < 22 {
                space.take_many(Job::template(), 90).await?;
            }
        }
        Done::Ok(())
    });
    Ok([packing, checkout, picking])
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn with_tools_the_page_shows_the_space_and_its_entries_only_as_text() {
    run(async {
        let (server, address) = with_dashboard().await;
        let (browser, space) = (Browser::open(address), server.space());
        browser.wait_for("types", "Nothing has been written").await;
        browser.check_layouts("empty").await;

        let [_packing, _checkout, picking] = set_the_scene(&space).await?;
        browser.wait_for("types", "shop.Stock").await;
        assert_says(browser.text("entries"), &["Unlock"]);
        browser.enter("token", server.read_only_url().as_ref());
        browser.wait_for("entries", "id=9007199254740993").await;
        browser.wait_for("waits", &format!("a lock\n{}", picking.id())).await;
        browser.wait_for("transactions", &format!("└ {}", picking.id())).await;
        browser.wait_for("schedules", "Europe/Berlin").await;
        browser.wait_for("dead", "550 no such mailbox").await;
        until(async || {
            browser.evaluate("document.querySelector('#rates path').getBBox().width").as_f64()
                > Some(0.0)
        })
        .await;
        if std::env::var("SPACE_SCREENSHOTS").is_ok() {
            // The charts fill up.
            tokio::time::sleep(ms(60_000)).await;
        }
        browser.evaluate("[...document.querySelectorAll('#types button')].find((type) => type.innerText == 'shop.Order').click()");
        until(async || !browser.text("entries").contains("shop.Stock")).await;
        browser.check_layouts("busy").await;

        browser.enter("filters", "customer=grace hopper total=18");
        until(async || !browser.text("entries").contains("1041")).await;
        assert_says(browser.text("entries"), &["id=1042"]);
        browser.enter("filters", "costumer=ada");
        browser.wait_for("entries", "did you mean `customer`?").await;

        let markup = "<img src=x onerror=\"document.title='x'\">";
        space.write(RawEntry::builder(markup).tag(markup).field(markup, markup).build()?).await?;
        browser.wait_for("types", markup).await;
        browser.evaluate("document.querySelector('#types button').click()");
        browser.wait_for("entries", &format!("{markup}=\"<img")).await;
        assert_eq!(
            browser.evaluate("[document.images.length, document.title]"),
            json!([0, "space"])
        );

        browser.evaluate("document.getElementById('lock').click()");
        browser.enter("token", "wrong");
        browser.wait_for("entries", "That token is wrong").await;
        server.shutdown().await.unwrap();
        browser.wait_for("status", "offline").await;
        Ok(())
    });
}
