//! The server's thread: the engine and its network loop together, since hops between threads cost
//! more than encryption does.

use std::net::SocketAddr;

use space_client::__private::Welcome;
use space_client::SpaceUrl;
use tokio::runtime::{Builder, Handle, LocalOptions};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use crate::desk::Desk;
use crate::engine::credentials::Tokens;
use crate::local::{self, LocalLink};
use crate::opening::{self, Opened};
use crate::visitor::Visitor;
use crate::{ServerBuilder, ServerError};

/// What other threads ask of this one. Dropping the channel asks it to stop.
pub enum Request {
    Attach(LocalLink),
    Visit(Box<dyn FnOnce(Desk) + Send>),
}

#[derive(Debug)]
pub struct Running {
    pub address: SocketAddr,
    pub http: Option<SocketAddr>,
    /// With some token or other.
    pub url: SpaceUrl,
    pub tokens: watch::Receiver<Tokens>,
    pub welcome: Welcome,
    pub is_member: bool,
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
        let Opened { desk, work, listener, url, tokens, welcome } = opening::open(settings, peer_urls).await?;
        let is_member = !matches!(desk, Desk::Sole(_));
        let running = Running { address: listener.address, http, url, tokens, welcome, is_member, runtime: Handle::current() };
        let serve = async {
            // A member cannot wait for its cluster, since the others may be waiting to be started.
            if is_member || desk.is_ready().await {
                tracing::info!(address = %running.address, space = %welcome.space, "listening on UDP");
                // If nobody waits for the start any more, `requests` is closed as well.
                let _ = on_ready.send(running);
            }
            answer(&desk, requests).await;
        };
        let outcome = tokio::select! {
            () = serve => Ok(()),
            Err(error) = listener.accept(&desk) => Err(error),
            ended = work => ended,
        };
        let outcome = outcome.and(desk.stop());
        listener.close(if outcome.is_ok() { "the server is stopping" } else { "the server has failed; see its log" }).await;
        outcome
    })
}

async fn answer(desk: &Desk, mut requests: mpsc::UnboundedReceiver<Request>) {
    let stopping = watch::Sender::new(false);
    let mut locals = JoinSet::new();
    while let Some(request) = requests.recv().await {
        while locals.try_join_next().is_some() {}
        match request {
            Request::Attach(link) => drop(
                desk.hub()
                    .map(|hub| locals.spawn_local(local::serve(hub, link, stopping.subscribe()))),
            ),
            Request::Visit(visit) => visit(desk.clone()),
        }
    }
    stopping.send_replace(true);
    while locals.join_next().await.is_some() {}
}
