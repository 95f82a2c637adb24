//! What the tests have in common.

pub use std::time::Duration;

pub use space_client::prelude::*;
pub use space_client::{RawEntry, RawTemplate, SpaceUrl, TransactionError, TransactionState};
pub use space_server::{Limits, Server, Stats};

pub use crate::lanes::{BUSY, CLUSTERS};
pub use crate::link::{Link, seeded};
use crate::partitions::Home;
use crate::relay::Relay;

/// Only a hang takes this long.
pub const PATIENCE: Duration = Duration::from_secs(180);

#[derive(Clone, Debug, PartialEq, Entry)]
pub struct Job {
    pub id: u64,
}

#[derive(Clone, Debug, PartialEq, Entry)]
pub struct Blob {
    pub id: u64,
    #[entry(payload)]
    pub bytes: Vec<u8>,
}

impl Blob {
    pub fn new(id: u64, len: usize) -> Self {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(id).fill(&mut bytes);
        Self { id, bytes }
    }
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[derive(Clone, Copy, Debug)]
pub enum Transport {
    Quic,
    InProcess,
    /// QUIC, through a relay.
    Over(Link),
}

impl Transport {
    pub fn round_trip(self) -> Duration {
        if let Self::Over(link) = self { link.round_trip } else { Duration::ZERO }
    }

    /// How often to repeat what takes round trips: `usual` times, or fewer on a slow link.
    pub fn rounds(self, usual: u64) -> u64 {
        usual.div_ceil(1 + self.round_trip().as_millis() as u64)
    }
}

pub struct World {
    pub server: Server,
    pub space: Space,
    transport: Transport,
    home: Option<Home>,
    pub relay: Option<std::sync::Arc<Relay>>,
}

impl World {
    pub async fn new(transport: Transport) -> Self {
        Self::with(transport, |_| {}).await
    }

    pub async fn with(transport: Transport, set: impl FnOnce(&mut Limits)) -> Self {
        let mut limits = Limits::default();
        set(&mut limits);
        let (builder, partitions) = (Server::builder().limits(limits), chosen_partitions());
        let server = partitions
            .into_iter()
            .fold(builder, |builder, count| builder.partitions(count))
            .start()
            .await
            .unwrap();
        let home = match partitions {
            Some(count) => Some(Home::of(&server, count).await),
            None => None,
        };
        let relay = match transport {
            Transport::Over(link) => {
                let relay = std::sync::Arc::new(Relay::over(link, server.local_addr()).await);
                // Many tests take the world apart, and keep only its server and its client.
                let kept = relay.clone();
                tokio::spawn(async move { (std::future::pending::<()>().await, kept) });
                Some(relay)
            }
            _ => None,
        };
        Self {
            space: connect(&server, transport, relay.as_deref()).await,
            server,
            transport,
            relay,
            home,
        }
    }

    pub async fn another_client(&self) -> Space {
        connect(&self.server, self.transport, self.relay.as_deref()).await
    }

    pub async fn until(&self, reached: impl Fn(Stats) -> bool) {
        until(async || {
            let mut stats = self.server.stats().await.unwrap();
            if let Some(home) = &self.home {
                home.stand_for_all(&mut stats).await;
            }
            reached(stats)
        })
        .await;
    }
}

async fn connect(server: &Server, transport: Transport, relay: Option<&Relay>) -> Space {
    match (transport, relay) {
        (Transport::InProcess, _) => server.space(),
        (_, Some(relay)) => Space::connect(redirect(&server.url(), relay.address)).await.unwrap(),
        (_, None) => Space::connect(server.url()).await.unwrap(),
    }
}

pub async fn until(mut reached: impl AsyncFnMut() -> bool) {
    let poll = async {
        loop {
            let began = std::time::Instant::now();
            if reached().await {
                return;
            }
            // Some checks start a process, and must leave the processor to what they wait for.
            tokio::time::sleep(began.elapsed().clamp(ms(5), ms(500))).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), poll).await.expect("the state was never reached");
}

pub async fn write_jobs(space: &Space, ids: impl IntoIterator<Item = u64>) {
    let mut writes: Vec<_> =
        ids.into_iter().map(|id| space.write(Job { id }).into_future()).collect();
    for batch in writes.chunks_mut(25) {
        futures_util::future::try_join_all(batch).await.unwrap();
    }
}

/// Takes all jobs, and gives their ids in order.
pub async fn drain(space: &Space) -> Vec<u64> {
    let mut ids = Vec::new();
    while let Some(job) =
        space.take_if_exists(Job::template()).timeout(Duration::MAX).await.unwrap()
    {
        ids.push(job.id);
    }
    ids
}

#[track_caller]
pub fn assert_each_once(mut ids: Vec<u64>, count: u64) {
    ids.sort_unstable();
    let wrong = (0..).zip(&ids).find(|(expected, id)| expected != *id);
    assert_eq!((wrong, ids.len() as u64), (None, count), "an entry was lost or repeated");
}

#[track_caller]
pub fn assert_says(error: impl std::fmt::Display, words: &[&str]) {
    let message = error.to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message:?} lacks one of {words:?}");
}

/// A loopback address of its own, so that no other test can take the port while its server is down.
pub fn private_address() -> std::net::SocketAddr {
    static NEXT: std::sync::atomic::AtomicU16 = std::sync::atomic::AtomicU16::new(2);
    let [high, low] = NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed).to_be_bytes();
    // Only Linux answers on all of 127.0.0.0/8 without being set up to.
    (if cfg!(target_os = "linux") { [127, 1, high, low] } else { [127, 0, 0, 1] }, 0).into()
}

/// The same URL with another host and port.
pub fn redirect(url: &SpaceUrl, address: impl std::fmt::Display) -> String {
    url.to_string().replace(&url.address(), &address.to_string())
}

pub type Done = Result<(), Error>;

/// Runs a test, for which an error or a hang is a failure.
pub fn run(test: impl Future<Output = Done>) {
    run_for(PATIENCE, test);
}

pub fn run_for(patience: Duration, test: impl Future<Output = Done>) {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    runtime.block_on(async {
        tokio::time::timeout(patience, test).await.expect("the test hung").unwrap()
    });
}

/// The link that `SPACE_LINK` asks for.
pub fn chosen_link() -> Option<Link> {
    std::env::var("SPACE_LINK").ok().map(|link| link.parse().unwrap())
}

/// How many partitions `SPACE_PARTITIONS` asks for.
fn chosen_partitions() -> Option<usize> {
    std::env::var("SPACE_PARTITIONS").ok().map(|count| count.parse().unwrap())
}

/// Runs a test over QUIC and then in process, or else over the chosen link.
pub fn on_both_transports(test: impl AsyncFn(Transport) -> Done) {
    on_both_transports_for(PATIENCE, test);
}

pub fn on_both_transports_for(patience: Duration, test: impl AsyncFn(Transport) -> Done) {
    if let Some(link) = chosen_link() {
        return run_for(20 * PATIENCE, test(Transport::Over(link)));
    }
    for transport in [Transport::Quic, Transport::InProcess] {
        println!("transport: {transport:?}");
        run_for(patience, test(transport));
    }
}
