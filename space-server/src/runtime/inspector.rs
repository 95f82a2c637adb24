//! Lets another thread look at the engine.

use std::rc::Rc;

use tokio::sync::{mpsc, oneshot};

use super::backend::Backend;
use super::requests::Request;
use crate::engine::{Engine, Time};

/// It does not keep the server running.
#[derive(Clone)]
pub struct Inspector(pub mpsc::WeakUnboundedSender<Request>);

impl Inspector {
    /// What it sees may not be stored yet. `None` if no engine is running.
    pub async fn peek<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Engine, Time) -> T + Send + 'static,
    ) -> Option<T> {
        self.visit(async |backend| {
            backend.driver()?.drive(|engine, now| look_now(engine, now, look))
        })
        .await?
    }

    /// Answers only when all that it has seen is safe, as a reply would.
    #[cfg(feature = "dashboard")]
    pub async fn look<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Engine, Time) -> T + Send + 'static,
    ) -> Option<T> {
        let visit = async |backend: Rc<dyn Backend>| {
            let driver = backend.driver()?;
            let seen = driver.drive(|engine, now| look_now(engine, now, look))?;
            driver.confirmed().await.then_some(seen)
        };
        self.visit(visit).await?
    }

    #[cfg(feature = "dashboard")]
    pub async fn health(&self) -> Result<(), String> {
        let health = self.visit(async |backend| backend.health().await).await;
        health.unwrap_or_else(|| Err("the server is stopping".to_owned()))
    }

    /// Runs `work` on the server's thread. `None` if that has ended.
    pub async fn visit<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Rc<dyn Backend>) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, result) = oneshot::channel();
        let visit = move |backend| {
            drop(tokio::task::spawn_local(async move { drop(answer.send(work(backend).await)) }))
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
