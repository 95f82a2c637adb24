//! Where clients and visitors find the engine: always here, or here only while this member leads.

use std::rc::Rc;

use space_core::__private::Hello;

use crate::ServerError;
use crate::engine::Rejection;
use crate::hub::Hub;
use crate::port::Port;

#[derive(Clone)]
pub enum Desk {
    Sole(Rc<Hub>),
    #[cfg(feature = "cluster")]
    Member(Rc<crate::cluster::Host>),
}

impl Desk {
    pub fn hub(&self) -> Option<Rc<Hub>> {
        match self {
            Self::Sole(hub) => Some(Rc::clone(hub)),
            #[cfg(feature = "cluster")]
            Self::Member(host) => host.hub(),
        }
    }

    pub async fn admit(&self, hello: &Hello) -> Result<Port, Rejection> {
        match self {
            Self::Sole(hub) => hub.admit(hello).await,
            #[cfg(feature = "cluster")]
            Self::Member(host) => host.admit(hello).await,
        }
    }

    /// This blocks until all is stored.
    pub fn stop(&self) -> Result<(), ServerError> {
        match self {
            Self::Sole(hub) => hub.stop(),
            #[cfg(feature = "cluster")]
            Self::Member(host) => host.stop(),
        }
    }

    /// Whether a client that came here would be served, here or by the leader.
    pub async fn is_ready(&self) -> bool {
        match (self.hub(), self) {
            (Some(hub), _) => hub.confirmed().await,
            #[cfg(feature = "cluster")]
            (None, Self::Member(host)) => host.follows(),
            (None, _) => false,
        }
    }
}
