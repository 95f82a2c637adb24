//! One server's thread, from outside.

use std::rc::Rc;
use std::time::Duration;

use space_client::SpaceUrl;
use tokio::sync::{mpsc, oneshot, watch};

use crate::builder::ServerBuilder;
use crate::engine::clients::Layout;
use crate::error::ServerError;
use crate::runtime::{Backend, Inspector, Request};
use crate::startup::{Running, run_server};

/// Dropping it stops the thread.
#[derive(Debug)]
pub(super) struct Instance {
    pub running: Running,
    pub requests: mpsc::UnboundedSender<Request>,
    pub peers: watch::Sender<Vec<SpaceUrl>>,
    /// Set if the other partitions run in this process too.
    pub layout: Option<Layout>,
    ended: Ended,
}

type Ended = oneshot::Receiver<Result<(), ServerError>>;

impl Instance {
    pub async fn start(settings: ServerBuilder) -> Result<Self, ServerError> {
        let (requests, incoming) = mpsc::unbounded_channel();
        let peers = settings.peers.iter().map(|url| parse_peer(url)).collect::<Result<_, _>>()?;
        let ((peers, peer_urls), inspector) =
            (watch::channel(peers), Inspector(requests.downgrade()));
        let (on_ready, ready) = oneshot::channel();
        let (on_end, ended) = oneshot::channel();
        let run = move || {
            drop(on_end.send(run_server(settings, on_ready, incoming, inspector, peer_urls)))
        };
        std::thread::Builder::new()
            .name("space-engine".to_owned())
            .spawn(run)
            .map_err(ServerError::internal)?;
        match ready.await {
            Ok(running) => Ok(Self { running, requests, peers, layout: None, ended }),
            Err(_) => Err(outcome(ended)
                .await
                .err()
                .unwrap_or_else(|| ServerError::internal("it stopped while starting"))),
        }
    }

    pub fn inspector(&self) -> Inspector {
        Inspector(self.requests.downgrade())
    }

    /// Moves its clock on. `turn` is dropped once that is done, even if this future is dropped before.
    pub async fn skip(&self, time: Duration, turn: impl Send + 'static) {
        let skip = async move |backend: Rc<dyn Backend>| {
            if let Some(driver) = backend.driver() {
                driver.skip(time).await;
            }
            drop(turn);
        };
        self.inspector().visit(skip).await;
    }

    /// It begins to stop at once.
    pub fn stop(self) -> impl Future<Output = Result<(), ServerError>> {
        drop(self.requests);
        outcome(self.ended)
    }
}

pub(super) fn parse_peer(url: &str) -> Result<SpaceUrl, ServerError> {
    url.parse().map_err(|error| ServerError::Config(format!("a peer cannot be used: {error}")))
}

async fn outcome(ended: Ended) -> Result<(), ServerError> {
    ended
        .await
        .unwrap_or_else(|_| Err(ServerError::internal("its thread panicked; please report this")))
}
