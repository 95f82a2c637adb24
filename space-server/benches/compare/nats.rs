//! Three members, against a JetStream work queue with three replicas.

use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::pull;
use async_nats::jetstream::stream::{Config, RetentionPolicy};
use async_nats::jetstream::{self, Context};
use futures_util::StreamExt;
use tempfile::TempDir;
use tokio::sync::Mutex;

use crate::measure::{Work, alternate};
use crate::rates::packed;
use crate::servers::{Cluster, Process, scratch};
use crate::work::{PAYLOAD, QUEUE, write_and_take};
use crate::{Filter, single_threaded};

struct Nats {
    /// Each one's name is its position.
    ports: [u16; 3],
    _processes: Vec<Process>,
    _folder: TempDir,
}

fn free_ports() -> [u16; 3] {
    [(); 3]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|open| open.local_addr().unwrap().port())
}

impl Nats {
    /// `None` if it is not installed.
    fn start() -> Option<Self> {
        let (folder, ports) = (scratch(), free_ports());
        let routes = free_ports().map(|port| format!("nats://127.0.0.1:{port}"));
        let start = |member: usize| {
            let (name, port) = (member.to_string(), ports[member].to_string());
            Command::new("nats-server")
                .args([
                    "--jetstream",
                    "--addr",
                    "127.0.0.1",
                    "--port",
                    &port,
                    "--name",
                    &name,
                    "--store_dir",
                    &name,
                ])
                .args([
                    "--cluster_name",
                    "bench",
                    "--cluster",
                    &routes[member],
                    "--routes",
                    &routes.join(","),
                ])
                .current_dir(folder.path())
                .stderr(Stdio::null())
                .spawn()
                .map(Process)
                .ok()
        };
        Some(Self { ports, _processes: (0..3).map(start).collect::<Option<_>>()?, _folder: folder })
    }

    async fn connect(&self, member: usize) -> Option<Context> {
        async_nats::connect(format!("127.0.0.1:{}", self.ports[member]))
            .await
            .ok()
            .map(jetstream::new)
    }

    /// Makes the queue, and connects to its leader, as our client does.
    async fn make_queue(&self) -> Context {
        let (name, retention, began) =
            (QUEUE.to_owned(), RetentionPolicy::WorkQueue, Instant::now());
        let queue = Config { name, retention, num_replicas: 3, ..Config::default() };
        loop {
            assert!(began.elapsed() < Duration::from_secs(60), "NATS did not start");
            tokio::time::sleep(Duration::from_millis(500)).await;
            if let Some(any) = self.connect(0).await
                && let Ok(stream) = any.create_stream(queue.clone()).await
                && let Some(leader) = stream
                    .cached_info()
                    .cluster
                    .as_ref()
                    .and_then(|cluster| cluster.leader.as_ref())
            {
                return self.connect(leader.parse().unwrap()).await.unwrap();
            }
        }
    }

    /// All tasks take from one stream that fetches ahead, and do not wait for their acknowledgements' answers.
    async fn write_and_take(&self, tasks: usize) -> Work {
        let nats = self.make_queue().await;
        let taker = pull::Config { durable_name: Some("taker".to_owned()), ..Default::default() };
        let consumer = nats.create_consumer_on_stream(taker, QUEUE).await.unwrap();
        let jobs = Arc::new(Mutex::new(consumer.messages().await.unwrap()));
        Work::new(tasks, move |_, id| {
            let (nats, jobs) = (nats.clone(), Arc::clone(&jobs));
            async move {
                nats.publish(QUEUE, packed(QUEUE, id, PAYLOAD).into())
                    .await
                    .unwrap()
                    .await
                    .unwrap();
                let job = jobs.lock().await.next().await.unwrap().unwrap();
                assert!(job.payload.len() > PAYLOAD);
                job.ack().await.unwrap();
            }
        })
    }
}

pub(crate) fn run(filter: &Filter) {
    println!(
        "\n| Beside JetStream | Ratio (spread) | Ours, per second | Latency | NATS, per second | Latency |\n|---|---|---|---|---|---|"
    );
    for (name, tasks) in [("NATS: 256 at once", 256), ("NATS: one at a time", 1)] {
        if !filter.wants(name) {
            continue;
        }
        let Some(nats) = Nats::start() else {
            return println!(
                "nats-server is not on the PATH. On Debian: apt-get install nats-server"
            );
        };
        let cluster = Cluster::start(None);
        let figures = single_threaded().block_on(async {
            let ours = write_and_take(vec![cluster.connect().await], tasks, PAYLOAD);
            alternate(&[ours, nats.write_and_take(tasks).await]).await
        });
        println!(
            "| {name} | {} | {} | {} |",
            figures[0].ratio_to(&figures[1]),
            figures[0],
            figures[1]
        );
    }
}
