//! Lets another thread look at the engine.

use tokio::sync::{mpsc, oneshot};

use crate::desk::Desk;
use crate::engine::Engine;
use crate::engine::time::Time;
use crate::runner::Request;

/// It does not keep the server running.
#[derive(Clone)]
pub struct Visitor(pub mpsc::WeakUnboundedSender<Request>);

impl Visitor {
    /// What it sees may not be stored yet. `None` if no engine is running.
    pub async fn glance<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Engine, Time) -> T + Send + 'static,
    ) -> Option<T> {
        self.visit(async |desk| desk.hub()?.drive(|engine, now| look_now(engine, now, look)))
            .await?
    }

    /// Answers only when all that it has seen is safe, as a reply would.
    pub async fn look<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Engine, Time) -> T + Send + 'static,
    ) -> Option<T> {
        let visit = async |desk: Desk| {
            let hub = desk.hub()?;
            let seen = hub.drive(|engine, now| look_now(engine, now, look))?;
            hub.confirmed().await.then_some(seen)
        };
        self.visit(visit).await?
    }

    pub async fn is_ready(&self) -> bool {
        self.visit(async |desk| desk.is_ready().await).await.unwrap_or(false)
    }

    #[cfg(feature = "cluster")]
    pub async fn cluster(&self) -> Option<crate::cluster::admin::Status> {
        self.visit(
            async |desk| if let Desk::Member(host) = desk { Some(host.status()) } else { None },
        )
        .await?
    }

    async fn visit<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Desk) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, result) = oneshot::channel();
        let visit = move |desk| {
            drop(tokio::task::spawn_local(async move { drop(answer.send(work(desk).await)) }))
        };
        self.0.upgrade()?.send(Request::Visit(Box::new(visit))).ok()?;
        result.await.ok()
    }
}

/// An idle engine's time stands still until it is told.
fn look_now<T>(engine: &mut Engine, now: Time, look: impl FnOnce(&mut Engine, Time) -> T) -> T {
    engine.handle_timeout(now);
    look(engine, now)
}
