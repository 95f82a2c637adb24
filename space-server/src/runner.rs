//! The server's thread: the engine and its network loop together, since hops between threads cost
//! more than encryption does.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use space_client::__private::{Pin, Welcome, check_token};
use space_client::SpaceUrl;
use tokio::runtime::{Builder, Handle, LocalOptions};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use crate::clock::Clock;
use crate::engine::stored::Stored;
use crate::engine::{Engine, Query};
use crate::hub::Hub;
use crate::journal::disk::Disk;
use crate::journal::{Journal, Memory, next_run};
use crate::local::{self, LocalLink};
use crate::net::{Certificate, Listener, Secrets, Tokens};
use crate::peers::{PeerChange, Peers};
use crate::{Limits, ServerBuilder, ServerError, Stats};

/// What a `Server` handle asks of the thread. Dropping the channel asks it to stop.
pub enum Request {
    Attach(LocalLink),
    Stats(oneshot::Sender<Stats>),
}

#[derive(Debug)]
pub struct Running {
    pub address: SocketAddr,
    pub url: SpaceUrl,
    pub read_only_url: SpaceUrl,
    pub welcome: Welcome,
    pub runtime: Handle,
}

pub fn run(
    settings: ServerBuilder,
    on_ready: oneshot::Sender<Running>,
    requests: mpsc::UnboundedReceiver<Request>,
    peer_changes: mpsc::UnboundedReceiver<PeerChange>,
) -> Result<(), ServerError> {
    let runtime = Builder::new_current_thread().enable_all().build_local(LocalOptions::default());
    runtime.map_err(ServerError::internal)?.block_on(async {
        let peer_urls = settings.peers.iter().map(|url| parse_peer(url)).collect::<Result<Vec<_>, _>>()?;
        let (queries, to_carry) = mpsc::unbounded_channel();
        let (hub, listener, running) = open(settings, queries)?;
        hub.caught_up().await?;
        let peers = Peers::start(&hub, to_carry, peer_changes);
        peer_urls.into_iter().for_each(|url| peers.add(url));
        tracing::info!(address = %running.address, space = %running.welcome.space, "listening on UDP");
        // If nobody waits for the start any more, `requests` is closed as well.
        let _ = on_ready.send(running);
        let outcome = serve(&hub, &listener, requests).await.and(hub.stop());
        listener.close(if outcome.is_ok() { "the server is stopping" } else { "the server has failed; see its log" }).await;
        outcome
    })
}

pub fn parse_peer(url: &str) -> Result<SpaceUrl, ServerError> {
    url.parse().map_err(|error| ServerError::Config(format!("a peer cannot be used: {error}")))
}

/// Everything that can refuse the start comes before the run is recorded, which would count as a crash.
fn open(
    settings: ServerBuilder,
    queries: mpsc::UnboundedSender<Query>,
) -> Result<(Rc<Hub>, Listener, Running), ServerError> {
    let limits = settings.limits.check()?;
    let (folder, mut secrets) = match (&settings.data_dir, settings.sync_interval) {
        (Some(path), interval) => Disk::open(path, interval)
            .map(|(disk, secrets, stored)| (Some((disk, stored)), secrets))?,
        (None, None) => (None, Secrets::generate()?),
        (None, Some(_)) => {
            return Err(ServerError::Config("a sync interval needs a data folder".to_owned()));
        }
    };
    secrets.tokens = choose_tokens(secrets.tokens, settings.token, settings.read_only_token)?;
    let certificate = match &settings.certificate {
        Some((chain, key)) => Certificate::from_files(chain, key)?,
        None => Certificate::self_signed(&secrets.key)?,
    };
    let pin =
        (settings.certificate.is_none() || settings.host.is_none()).then_some(certificate.pin);
    let listener = Listener::bind(settings.listen, certificate, &secrets)?;
    let url = |token| url(token, settings.host.as_deref(), listener.address, pin);
    let (url, read_only_url) = (url(&secrets.tokens.full)?, url(&secrets.tokens.read_only)?);

    let clock = Clock::start(folder.as_ref().map(|(_, stored)| stored.time).unwrap_or_default());
    let (engine, journal): (_, Box<dyn Journal>) = match folder {
        Some((disk, stored)) => {
            (recover(stored, limits, settings.sync_interval, clock), Box::new(disk))
        }
        None => {
            (Engine::new(next_run(None, false, clock.now()), limits, clock.now()), Box::new(Memory))
        }
    };
    let running = Running {
        address: listener.address,
        url,
        read_only_url,
        welcome: engine.welcome(),
        runtime: Handle::current(),
    };
    Ok((Hub::new(engine, journal, clock, queries), listener, running))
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

fn choose_tokens(
    own: Tokens,
    full: Option<String>,
    read_only: Option<String>,
) -> Result<Tokens, ServerError> {
    let tokens =
        Tokens { full: full.unwrap_or(own.full), read_only: read_only.unwrap_or(own.read_only) };
    check_token(&tokens.full)
        .and(check_token(&tokens.read_only))
        .map_err(|error| ServerError::Config(error.to_string()))?;
    if tokens.full == tokens.read_only {
        return Err(ServerError::Config(
            "the full token and the read-only token must differ".to_owned(),
        ));
    }
    Ok(tokens)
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

async fn serve(
    hub: &Rc<Hub>,
    listener: &Listener,
    mut requests: mpsc::UnboundedReceiver<Request>,
) -> Result<(), ServerError> {
    let spinner = Rc::clone(hub);
    tokio::task::spawn_local(async move { spinner.spin.run().await });
    let answer = async {
        let stopping = watch::Sender::new(false);
        let mut locals = JoinSet::new();
        while let Some(request) = requests.recv().await {
            while locals.try_join_next().is_some() {}
            match request {
                Request::Attach(link) => drop(locals.spawn_local(local::serve(
                    Rc::clone(hub),
                    link,
                    stopping.subscribe(),
                ))),

                Request::Stats(answer) => drop(answer.send(hub.stats())),
            }
        }
        stopping.send_replace(true);
        while locals.join_next().await.is_some() {}
    };
    tokio::select! {
        () = answer => Ok(()),
        Err(error) = listener.accept(hub) => Err(error),
        error = hub.run() => Err(error),
    }
}
