//! The server's thread: the engine and its network loop together, since hops between threads cost
//! more than encryption does.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use space_client::__private::{Pin, Secret, Welcome, check_token};
use space_client::SpaceUrl;
use tokio::runtime::{Builder, Handle, LocalOptions};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinSet, spawn_local};

use crate::clock::Clock;
use crate::engine::credentials::{Credentials, Tokens};
use crate::engine::stored::Stored;
use crate::engine::time::Time;
use crate::engine::{Access, Engine};
use crate::hub::Hub;
use crate::journal::disk::Disk;
use crate::journal::{Journal, Memory, next_run};
use crate::local::{self, LocalLink};
use crate::net::{Certificate, Listener, Secrets};
use crate::{Limits, ServerBuilder, ServerError, peers};

/// What other threads ask of this one. Dropping the channel asks it to stop.
pub enum Request {
    Attach(LocalLink),
    Visit(Box<dyn FnOnce(&Rc<Hub>) + Send>),
}

/// Lets another thread look at the engine. It does not keep the server running.
#[derive(Clone)]
pub struct Visitor(pub mpsc::WeakUnboundedSender<Request>);

impl Visitor {
    /// What it sees may not be stored yet. `None` if no engine is running.
    pub async fn glance<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Engine, Time) -> T + Send + 'static,
    ) -> Option<T> {
        self.visit(false, look).await
    }

    /// Answers only when all that it has seen is safe, as a reply would.
    pub async fn look<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Engine, Time) -> T + Send + 'static,
    ) -> Option<T> {
        self.visit(true, look).await
    }

    pub async fn is_ready(&self) -> bool {
        self.look(|_, _| ()).await.is_some()
    }

    async fn visit<T: Send + 'static>(
        &self,
        must_be_safe: bool,
        look: impl FnOnce(&mut Engine, Time) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, seen) = oneshot::channel();
        let visit = move |hub: &Rc<Hub>| {
            let hub = Rc::clone(hub);
            spawn_local(async move {
                let seen = hub.drive(|engine, now| {
                    engine.handle_timeout(now);
                    look(engine, now)
                });
                if !must_be_safe || hub.confirmed().await {
                    let _ = answer.send(seen);
                }
            });
        };
        self.0.upgrade()?.send(Request::Visit(Box::new(visit))).ok()?;
        seen.await.ok()?
    }
}

#[derive(Debug)]
pub struct Running {
    pub address: SocketAddr,
    pub http: Option<SocketAddr>,
    /// With some token or other.
    pub url: SpaceUrl,
    pub tokens: watch::Receiver<Tokens>,
    pub welcome: Welcome,
    pub runtime: Handle,
}

pub fn run(
    settings: ServerBuilder,
    on_ready: oneshot::Sender<Running>,
    requests: mpsc::UnboundedReceiver<Request>,
    visitor: Visitor,
    peer_urls: watch::Receiver<Vec<SpaceUrl>>,
) -> Result<(), ServerError> {
    // It comes first, so that the health check answers during a long recovery.
    #[cfg(feature = "dashboard")]
    let admin =
        settings.http.map(|address| crate::admin::Admin::start(address, visitor)).transpose()?;
    #[cfg(feature = "dashboard")]
    let http = admin
        .as_ref()
        .map(|admin| admin.address)
        .inspect(|address| tracing::info!("the dashboard is at http://{address}/"));
    #[cfg(not(feature = "dashboard"))]
    let (http, _) = (None, visitor);

    let runtime = Builder::new_current_thread().enable_all().build_local(LocalOptions::default());
    runtime.map_err(ServerError::internal)?.block_on(async {
        let (engine, journal, clock, listener, url) = open(settings)?;
        let (tokens, rotations) = watch::channel(engine.credentials().current());
        let running = Running { address: listener.address, http, url, tokens: rotations, welcome: engine.welcome(), runtime: Handle::current() };
        let (hub, queries) = Hub::new(engine, journal, clock, tokens);
        let serve = async {
            if hub.confirmed().await {
                tracing::info!(address = %running.address, space = %running.welcome.space, "listening on UDP");
                // If nobody waits for the start any more, `requests` is closed as well.
                let _ = on_ready.send(running);
            }
            answer(&hub, requests).await;
        };
        let outcome = tokio::select! {
            () = serve => Ok(()),
            Err(error) = listener.accept(&hub) => Err(error),
            error = hub.run() => Err(error),
            never = peers::run(&hub, queries, peer_urls) => match never {},
        };
        let outcome = outcome.and(hub.stop());
        listener.close(if outcome.is_ok() { "the server is stopping" } else { "the server has failed; see its log" }).await;
        outcome
    })
}

/// Everything that can refuse the start comes before the run is recorded, which would count as a crash.
fn open(
    settings: ServerBuilder,
) -> Result<(Engine, Box<dyn Journal>, Clock, Listener, SpaceUrl), ServerError> {
    let limits = settings.limits.clone().check()?;
    let (folder, secrets) = match (&settings.data_dir, settings.sync_interval) {
        (Some(path), interval) => Disk::open(path, interval)
            .map(|(disk, secrets, stored)| (Some((disk, stored)), secrets))?,
        (None, None) => (None, Secrets::generate()?),
        (None, Some(_)) => {
            return Err(ServerError::Config("a sync interval needs a data folder".to_owned()));
        }
    };
    let credentials = credentials(&secrets, &settings)?;
    let certificate = match &settings.certificate {
        Some((chain, key)) => Certificate::from_files(chain, key)?,
        None => Certificate::self_signed(&secrets.key)?,
    };
    let pin =
        (settings.certificate.is_none() || settings.host.is_none()).then_some(certificate.pin);
    let listener =
        Listener::bind(settings.listen.unwrap_or(settings.default_listen), certificate, &secrets)?;
    let url = url(&secrets.tokens.full.0, settings.host.as_deref(), listener.address, pin)?;

    let clock = Clock::start(folder.as_ref().map(|(_, stored)| stored.time).unwrap_or_default());
    let (engine, journal): (_, Box<dyn Journal>) = match folder {
        Some((disk, stored)) => {
            (recover(stored, limits, settings.sync_interval, clock), Box::new(disk))
        }
        None => {
            (Engine::new(next_run(None, false, clock.now()), limits, clock.now()), Box::new(Memory))
        }
    };
    Ok((engine.with_credentials(credentials), journal, clock, listener, url))
}

fn recover(
    stored: Stored,
    limits: Limits,
    sync_interval: Option<Duration>,
    clock: Clock,
) -> Engine {
    tracing::info!(
        entries = stored.entries.len(),
        in_doubt = stored.pending.len(),
        "opened the data folder"
    );
    if stored.may_have_lost_effects() {
        tracing::warn!(
            "the last run synced on an interval and did not stop cleanly: its last changes may be lost, so all clients are forgotten"
        );
    }
    if let Some(interval) = sync_interval {
        tracing::warn!(
            ?interval,
            "answering before syncing: a power cut can lose acknowledged writes, and bring back taken entries"
        );
    }
    let run = next_run(stored.run, sync_interval.is_some(), clock.now());
    Engine::recover(stored, run, limits, clock.now())
}

fn credentials(secrets: &Secrets, settings: &ServerBuilder) -> Result<Credentials, ServerError> {
    let mut fixed = Vec::new();
    for (access, token) in
        [(Access::Full, &settings.token), (Access::ReadOnly, &settings.read_only_token)]
    {
        let Some(token) = token else { continue };
        check_token(token).map_err(|error| ServerError::Config(error.to_string()))?;
        fixed.push((access, Secret(token.clone())));
    }
    let credentials = Credentials {
        key: Secret(secrets.key.clone()),
        first: secrets.tokens.clone(),
        fixed,
        rotated: None,
    };
    let tokens = credentials.current();
    if tokens.full == tokens.read_only {
        return Err(ServerError::Config(
            "the full token and the read-only token must differ".to_owned(),
        ));
    }
    Ok(credentials)
}

fn url(
    token: &str,
    host: Option<&str>,
    address: SocketAddr,
    pin: Option<Pin>,
) -> Result<SpaceUrl, ServerError> {
    let reachable = match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    let host = host.map_or_else(|| reachable.to_string(), str::to_owned);
    let bracketed =
        if host.parse::<Ipv6Addr>().is_ok() { format!("[{host}]") } else { host.clone() };
    let pin = pin.map(|pin| format!("?pin={pin}")).unwrap_or_default();
    let url = format!("space://{token}@{bracketed}:{}{pin}", address.port()).parse();
    url.map_err(|_| {
        ServerError::Config(format!(
            "{host:?} is not a host name or an IP address; give it without a port"
        ))
    })
}

async fn answer(hub: &Rc<Hub>, mut requests: mpsc::UnboundedReceiver<Request>) {
    let stopping = watch::Sender::new(false);
    let mut locals = JoinSet::new();
    while let Some(request) = requests.recv().await {
        while locals.try_join_next().is_some() {}
        match request {
            Request::Attach(link) => {
                drop(locals.spawn_local(local::serve(Rc::clone(hub), link, stopping.subscribe())))
            }
            Request::Visit(visit) => visit(hub),
        }
    }
    stopping.send_replace(true);
    while locals.join_next().await.is_some() {}
}
