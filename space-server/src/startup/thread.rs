//! The server's thread: the engine and its network loop together, since hops between threads cost
//! more than encryption does.

use std::net::SocketAddr;
use std::sync::Arc;

use space_client::SpaceUrl;
use space_core::wire::Welcome;
use tokio::runtime::{Builder, Handle, LocalOptions};
use tokio::sync::{mpsc, oneshot, watch};

use super::parts::{PeerUrls, ServerParts, certificate_files};
use super::sole::start_sole;
use crate::builder::ServerBuilder;
use crate::engine::clients::Tokens;
use crate::error::ServerError;
use crate::journal::files::{Folder, FolderListing, RealFolder};
use crate::net::ShownCertificate;
use crate::runtime::{Inspector, Request, answer_requests};

const STOPPING: &str = "the server is stopping";
const FAILED: &str = "the server has failed; see its log";

#[derive(Debug)]
pub struct Running {
    pub address: SocketAddr,
    #[cfg(feature = "dashboard")]
    pub http: Option<SocketAddr>,
    /// With some token or other.
    pub url: SpaceUrl,
    pub tokens: watch::Receiver<Tokens>,
    pub welcome: Welcome,
    pub is_member: bool,
    /// Whether its folder is that of a partition, whose others run elsewhere.
    pub is_partition: bool,
    pub runtime: Handle,
}

pub fn run_server(
    settings: ServerBuilder,
    on_ready: oneshot::Sender<Running>,
    requests: mpsc::UnboundedReceiver<Request>,
    inspector: Inspector,
    peer_urls: watch::Receiver<Vec<SpaceUrl>>,
) -> Result<(), ServerError> {
    let (certificate, files) = (ShownCertificate::default(), certificate_files(&settings));
    // It comes first, so that the health check answers during a long recovery.
    #[cfg(feature = "dashboard")]
    let http_server = settings
        .http
        .map(|address| crate::http::HttpServer::start(address, inspector, certificate.clone()))
        .transpose()?;
    #[cfg(feature = "dashboard")]
    let http = http_server
        .as_ref()
        .map(|server| server.address)
        .inspect(|address| tracing::info!("the dashboard is at http://{address}/"));
    #[cfg(not(feature = "dashboard"))]
    drop(inspector);

    let runtime = Builder::new_current_thread().enable_all().build_local(LocalOptions::default());
    runtime.map_err(ServerError::internal)?.block_on(async {
        let ServerParts {
            backend,
            other_protocols,
            work,
            listener,
            known_by,
            url,
            tokens,
            welcome,
        } = start_parts(settings, peer_urls, certificate.clone()).await?;
        if let Some(files) = files {
            tokio::task::spawn_local(certificate.follow(files, known_by));
        }
        let is_member = other_protocols.is_some();
        let running = Running {
            address: listener.address,
            #[cfg(feature = "dashboard")]
            http,
            url,
            tokens,
            welcome,
            is_member,
            is_partition: backend.driver().is_some_and(|driver| driver.layout().is_some()),
            runtime: Handle::current(),
        };
        let serve = async {
            // A member cannot wait for its cluster, since the others may be waiting to be started.
            if is_member || backend.health().await.is_ok() {
                let (address, space) = (running.address, welcome.space);
                tracing::info!(%address, %space, "listening on UDP");
                // If nobody waits for the start any more, `requests` is closed as well.
                let _ = on_ready.send(running);
            }
            answer_requests(&backend, requests).await;
            backend.prepare_to_stop().await;
        };
        let outcome = tokio::select! {
            () = serve => Ok(()),
            Err(error) = listener.accept(&backend, other_protocols) => Err(error),
            ended = work => ended,
        };
        let outcome = outcome.and(backend.stop());
        listener.close(if outcome.is_ok() { STOPPING } else { FAILED }).await;
        outcome
    })
}

async fn start_parts(
    mut settings: ServerBuilder,
    peer_urls: PeerUrls,
    certificate: ShownCertificate,
) -> Result<ServerParts, ServerError> {
    settings.limits = settings.limits.check()?;
    let folder = settings.data_dir.as_deref().map(RealFolder::for_writing).transpose()?;
    match folder.map(|folder| Arc::new(folder) as Arc<dyn Folder>) {
        Some(folder) if FolderListing::of(&*folder)?.is_member() => {
            #[cfg(feature = "cluster")]
            return super::member::start_member(folder, settings, peer_urls, certificate).await;
            #[cfg(not(feature = "cluster"))]
            Err(ServerError::file(
                folder.path(),
                "it is the folder of a cluster's member, which needs the feature `cluster`",
            ))
        }
        folder => start_sole(folder, settings, peer_urls, certificate),
    }
}
