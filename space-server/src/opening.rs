//! Turns settings into a server's parts.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use space_client::__private::{Secret, Welcome, check_token};
use space_client::SpaceUrl;
use tokio::sync::watch;

use crate::clock::Clock;
use crate::desk::Desk;
use crate::engine::credentials::{Credentials, Tokens};
use crate::engine::stored::Stored;
use crate::engine::{Access, Engine};
use crate::hub::Hub;
use crate::journal::disk::folder::{Folder, Listing};
use crate::journal::disk::{Disk, RealFolder};
use crate::journal::{Journal, Memory, next_run};
use crate::net::{Certificate, Listener, Secrets};
use crate::{Limits, ServerBuilder, ServerError, peers};

pub struct Opened {
    pub desk: Desk,
    /// Must be polled while the server runs. It ends only on a failure.
    pub work: Pin<Box<dyn Future<Output = Result<(), ServerError>>>>,
    pub listener: Listener,
    pub url: SpaceUrl,
    pub tokens: watch::Receiver<Tokens>,
    pub welcome: Welcome,
}

type PeerUrls = watch::Receiver<Vec<SpaceUrl>>;

pub async fn open(mut settings: ServerBuilder, peer_urls: PeerUrls) -> Result<Opened, ServerError> {
    settings.limits = settings.limits.check()?;
    let folder = settings.data_dir.as_deref().map(RealFolder::for_writing).transpose()?;
    match folder.map(|folder| Arc::new(folder) as Arc<dyn Folder>) {
        Some(folder) if Listing::of(&*folder)?.is_member() => {
            open_member(folder, settings, peer_urls).await
        }
        folder => open_sole(folder, settings, peer_urls),
    }
}

/// Everything that can refuse the start comes before the run is recorded, which would count as a crash.
fn open_sole(
    folder: Option<Arc<dyn Folder>>,
    settings: ServerBuilder,
    peer_urls: PeerUrls,
) -> Result<Opened, ServerError> {
    let (folder, secrets) = match (folder, settings.sync_interval) {
        (Some(folder), interval) => Disk::open(folder, interval)
            .map(|(disk, secrets, stored)| (Some((disk, stored)), secrets))?,
        (None, None) => (None, Secrets::generate()?),
        (None, Some(_)) => {
            return Err(ServerError::Config("a sync interval needs a data folder".to_owned()));
        }
    };
    let (credentials, certificate) =
        (credentials(&secrets, &settings)?, certificate(&secrets, &settings)?);
    let pin =
        (settings.certificate.is_none() || settings.host.is_none()).then_some(certificate.pin);
    let listener = Listener::bind(
        settings.listen.unwrap_or(settings.default_listen),
        certificate,
        &secrets,
        false,
    )?;
    let url = SpaceUrl::from_parts(
        &secrets.tokens.full.0,
        &[address(settings.host.as_deref(), listener.address)],
        pin,
    )
    .map_err(|_| {
        ServerError::Config(format!(
            "{:?} is not a host name or an IP address; give it without a port",
            settings.host.unwrap_or_default()
        ))
    })?;

    let clock = Clock::start(folder.as_ref().map(|(_, stored)| stored.time).unwrap_or_default());
    let (engine, journal): (_, Box<dyn Journal>) = match folder {
        Some((disk, stored)) => {
            (recover(stored, settings.limits, settings.sync_interval, clock), Box::new(disk))
        }
        None => (
            Engine::new(next_run(None, false, clock.now()), settings.limits, clock.now()),
            Box::new(Memory),
        ),
    };
    let engine = engine.with_credentials(credentials);
    let (rotations, tokens) = watch::channel(engine.credentials().current());
    let (hub, queries) = Hub::new(engine, journal, clock, rotations);
    let (desk, welcome) = (Desk::Sole(Rc::clone(&hub)), hub.welcome());
    let work = async move {
        tokio::select! {
            error = hub.run() => Err(error),
            never = peers::run(&hub, queries, peer_urls) => match never {},
        }
    };
    Ok(Opened { desk, work: Box::pin(work), listener, url, tokens, welcome })
}

#[cfg(feature = "cluster")]
async fn open_member(
    folder: Arc<dyn Folder>,
    settings: ServerBuilder,
    peer_urls: PeerUrls,
) -> Result<Opened, ServerError> {
    use crate::journal::raft;

    if settings.sync_interval.is_some() || settings.host.is_some() {
        return Err(ServerError::Config("a cluster's member takes no sync interval and no host: it always syncs, and its URL names the members".to_owned()));
    }
    let opened = raft::open(Arc::clone(&folder), raft::SIZES)?;
    let (credentials, certificate) =
        (credentials(&opened.secrets, &settings)?, certificate(&opened.secrets, &settings)?);
    let pin = settings.certificate.is_none().then_some(certificate.pin);
    let listen = match settings.listen {
        Some(address) => address,
        None => own_address(&opened.badge).await?,
    };
    let listener = Listener::bind(listen, certificate, &opened.secrets, true)?;
    let host =
        crate::cluster::Host::start(folder, opened, credentials, settings.limits, listen).await?;
    let (desk, tokens, welcome) = (Desk::Member(Rc::clone(&host)), host.tokens(), host.welcome());
    let url = SpaceUrl::from_parts(&tokens.borrow().full.0, &host.addresses(), pin)
        .map_err(ServerError::internal)?;
    Ok(Opened {
        desk,
        work: Box::pin(async move { host.run(peer_urls).await }),
        listener,
        url,
        tokens,
        welcome,
    })
}

#[cfg(feature = "cluster")]
async fn own_address(badge: &crate::journal::raft::Badge) -> Result<SocketAddr, ServerError> {
    let resolve = async |address: &str| tokio::net::lookup_host(address).await.ok()?.next();
    let refuse = |fault| {
        ServerError::Config(format!(
            "this member's address, {}, {fault}; say where to listen, as with --listen 0.0.0.0:PORT",
            badge.address.0
        ))
    };
    let own = resolve(&badge.address.0).await.ok_or_else(|| refuse("does not resolve"))?;
    // Many systems give their own name a loopback address.
    for other in badge.first_members.iter().filter(|_| own.ip().is_loopback()) {
        if resolve(&other.0).await.is_some_and(|other| !other.ip().is_loopback()) {
            return Err(refuse("is loopback here, where the others cannot reach it"));
        }
    }
    Ok(own)
}

#[cfg(not(feature = "cluster"))]
async fn open_member(
    folder: Arc<dyn Folder>,
    _: ServerBuilder,
    _: PeerUrls,
) -> Result<Opened, ServerError> {
    Err(ServerError::file(folder.path(), crate::journal::disk::NEEDS_CLUSTER))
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

fn certificate(secrets: &Secrets, settings: &ServerBuilder) -> Result<Certificate, ServerError> {
    match &settings.certificate {
        Some((chain, key)) => Certificate::from_files(chain, key),
        None => Certificate::self_signed(&secrets.key),
    }
}

/// Where a URL says that a sole server is.
fn address(host: Option<&str>, listen: SocketAddr) -> String {
    let reachable = match listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    let host = host.map_or_else(|| reachable.to_string(), str::to_owned);
    if host.parse::<Ipv6Addr>().is_ok() {
        format!("[{host}]:{}", listen.port())
    } else {
        format!("{host}:{}", listen.port())
    }
}
