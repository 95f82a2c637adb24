//! Where connections find the engine: always here, or here only while this member leads.

use std::any::Any;
use std::pin::Pin;
use std::rc::Rc;

use space_core::wire::Hello;

use super::channel::ClientChannel;
use super::driver::EngineDriver;
use crate::engine::clients::Rejection;
use crate::error::ServerError;

pub type Task<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

pub trait Backend: Any {
    /// `None` while no engine runs here.
    fn driver(&self) -> Option<Rc<EngineDriver>>;

    fn admit<'a>(&'a self, hello: &'a Hello) -> Task<'a, Result<ClientChannel, Rejection>>;

    /// Why a client that came here would not be served, here or by the leader.
    fn health(&self) -> Task<'_, Result<(), String>>;

    /// What an orderly stop does while the server still runs.
    fn prepare_to_stop(&self) -> Task<'_, ()>;

    /// This blocks until all is stored.
    fn stop(&self) -> Result<(), ServerError>;
}

/// The backend of a server that is in no cluster.
pub struct SoleBackend(pub Rc<EngineDriver>);

impl Backend for SoleBackend {
    fn driver(&self) -> Option<Rc<EngineDriver>> {
        Some(Rc::clone(&self.0))
    }

    fn admit<'a>(&'a self, hello: &'a Hello) -> Task<'a, Result<ClientChannel, Rejection>> {
        Box::pin(ClientChannel::admit(&self.0, hello))
    }

    fn health(&self) -> Task<'_, Result<(), String>> {
        Box::pin(async {
            self.0.confirmed().await.then_some(()).ok_or("the server is stopping".to_owned())
        })
    }

    fn prepare_to_stop(&self) -> Task<'_, ()> {
        Box::pin(async {})
    }

    fn stop(&self) -> Result<(), ServerError> {
        self.0.stop()
    }
}
