//! Makes the parts of a server that is in no cluster.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use space_client::SpaceUrl;
use space_core::wire::ServerKind;
use tokio::sync::watch;

use super::parts::{PeerUrls, ServerParts, credentials, show_certificate};
use crate::builder::ServerBuilder;
use crate::engine::Engine;
use crate::engine::clients::Layout;
use crate::engine::persistence::{Format, Stored};
use crate::error::ServerError;
use crate::journal::disk::Disk;
use crate::journal::files::{ClusterCopy, Folder, FolderListing, Secrets};
use crate::journal::{Journal, Memory, next_run};
use crate::limits::Limits;
use crate::net::{QuicListener, ShownCertificate, carry_queries};
use crate::runtime::{Clock, EngineDriver, SoleBackend, wall_time};

/// Everything that can refuse the start comes before the run is recorded, which would count as a crash.
pub(super) fn start_sole(
    folder: Option<Arc<dyn Folder>>,
    mut settings: ServerBuilder,
    peer_urls: PeerUrls,
    certificate: ShownCertificate,
) -> Result<ServerParts, ServerError> {
    let mut listen = settings.listen.unwrap_or(settings.default_listen);
    let copy = folder.as_deref().map_or(Ok(None), |folder| check_copy(folder, listen))?;
    let kind = if copy.is_some() { ServerKind::CopyOfCluster } else { ServerKind::Sole };
    let (folder, secrets) = match (folder, settings.sync_interval) {
        (Some(folder), interval) => Disk::open(folder, interval)
            .map(|(disk, secrets, stored)| (Some((disk, stored)), secrets))?,
        (None, None) => match settings.shared.clone() {
            Some((key, tokens)) => (None, Secrets::around(key, tokens)),
            None => (None, Secrets::generate()?),
        },
        (None, Some(_)) => {
            return Err(ServerError::Config("a sync interval needs a data folder".to_owned()));
        }
    };
    let own = folder
        .as_ref()
        .map(|(_, stored)| partition_address(stored, &settings))
        .transpose()?
        .flatten();
    if let Some(own) = &own {
        listen = settings.listen.map_or_else(|| resolve(own), Ok)?;
        settings.host = own.rsplit_once(':').map(|(host, _)| host.to_owned());
    }
    let credentials = credentials(&secrets, &settings)?;
    let (pin, known_by) =
        show_certificate(&certificate, &secrets, &settings, settings.host.as_deref())?;
    let listener = QuicListener::bind(listen, certificate, &secrets, kind)?;
    let url = SpaceUrl::from_parts(
        &secrets.tokens.full.0,
        &[own.unwrap_or_else(|| address(settings.host.as_deref(), listener.address))],
        pin,
    )
    .map_err(|_| {
        ServerError::Config(format!(
            "{:?} is not a host name or an IP address; give it without a port",
            settings.host.unwrap_or_default()
        ))
    })?;

    let clock = Clock::starting_at(
        folder.as_ref().map_or_else(wall_time, |(_, stored)| stored.time_at(wall_time())),
    );
    let (engine, journal): (_, Box<dyn Journal>) = match folder {
        Some((disk, stored)) => {
            (recover(stored, settings.limits, settings.sync_interval, clock), Box::new(disk))
        }
        None => (
            Engine::new(next_run(None, false, clock.now()), settings.limits, clock.now()),
            Box::new(Memory),
        ),
    };
    let mut engine = engine.with_credentials(credentials);
    engine.mark_as_copy_of(copy.map(|copy| copy.0).unwrap_or_default());
    engine.allow_format(Format::NEWEST);
    let (rotations, tokens) = watch::channel(engine.credentials().current());
    let (driver, queries) = EngineDriver::new(engine, journal, clock, rotations);
    if settings.has_manual_clock {
        driver.stop_clock();
    }
    let (backend, welcome) = (Rc::new(SoleBackend(Rc::clone(&driver))), driver.welcome());
    let work = async move {
        tokio::select! {
            error = driver.run() => Err(error),
            never = carry_queries(&driver, queries, peer_urls, pin) => match never {},
        }
    };
    Ok(ServerParts {
        backend,
        other_protocols: None,
        work: Box::pin(work),
        listener,
        known_by,
        url,
        tokens,
        welcome,
    })
}

/// Where clients and the other partitions look for this one, if it is a partition.
fn partition_address(
    stored: &Stored,
    settings: &ServerBuilder,
) -> Result<Option<String>, ServerError> {
    let Some(Layout { map, own, .. }) = &stored.placement.layout else { return Ok(None) };
    let own = &map.partitions()[usize::from(own.0)];
    let fault = if stored.run.map(|run| run.space) != Some(own.space) {
        "the data folder is a copy of one partition of a space; restore all of them with `space partition init --from`"
    } else if settings.host.is_some() {
        "a partition takes no host: it is reached at the address that `space partition init` was given"
    } else {
        return Ok(own.addresses.first().cloned());
    };
    Err(ServerError::Config(fault.to_owned()))
}

fn resolve(address: &str) -> Result<SocketAddr, ServerError> {
    address.to_socket_addrs().ok().and_then(|mut all| all.next()).ok_or_else(|| {
        ServerError::Config(format!("this partition's address, {address}, does not resolve; say where to listen, as with --listen 0.0.0.0:PORT"))
    })
}

fn check_copy(folder: &dyn Folder, listen: SocketAddr) -> Result<Option<ClusterCopy>, ServerError> {
    if FolderListing::of(folder)?.is_fresh() {
        tracing::info!(folder = %folder.path().display(), "the data folder is new or empty, so this is a new space, in no cluster");
    }
    let Some(copy) = ClusterCopy::read(folder)? else { return Ok(None) };
    copy.check_address(folder, listen)?;
    tracing::info!(
        "the data folder is a copy of a cluster, whose clients will not use this server"
    );
    Ok(Some(copy))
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

/// Where a URL says that a sole server is.
pub(super) fn address(host: Option<&str>, listen: SocketAddr) -> String {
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
