//! Where connections find the engine: always here, or here only while this member leads.

use std::any::Any;
use std::pin::Pin;
use std::rc::Rc;

use space_core::wire::Hello;

use super::channel::ClientChannel;
use super::driver::EngineDriver;
use crate::engine::clients::Rejection;
use crate::error::ServerError;

pub type Admission<'a> = Pin<Box<dyn Future<Output = Result<ClientChannel, Rejection>> + 'a>>;

pub trait Backend: Any {
    /// `None` while no engine runs here.
    fn driver(&self) -> Option<Rc<EngineDriver>>;

    fn admit<'a>(&'a self, hello: &'a Hello) -> Admission<'a>;

    /// Whether another server is known to run the engine.
    fn follows(&self) -> bool;

    /// This blocks until all is stored.
    fn stop(&self) -> Result<(), ServerError>;
}

impl dyn Backend {
    /// Whether a client that came here would be served, here or by the leader.
    pub async fn is_ready(&self) -> bool {
        match self.driver() {
            Some(driver) => driver.confirmed().await,
            None => self.follows(),
        }
    }
}

/// The backend of a server that is in no cluster.
pub struct SoleBackend(pub Rc<EngineDriver>);

impl Backend for SoleBackend {
    fn driver(&self) -> Option<Rc<EngineDriver>> {
        Some(Rc::clone(&self.0))
    }

    fn admit<'a>(&'a self, hello: &'a Hello) -> Admission<'a> {
        Box::pin(ClientChannel::admit(&self.0, hello))
    }

    fn follows(&self) -> bool {
        false
    }

    fn stop(&self) -> Result<(), ServerError> {
        self.0.stop()
    }
}
