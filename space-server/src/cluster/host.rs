//! A member on the server's thread: it runs an engine while it leads, and otherwise sends clients on.

use std::cell::RefCell;
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use quinn::Connection;
use space_client::SpaceUrl;
use space_core::__private::{Hello, Welcome};
use tokio::sync::{OwnedSemaphorePermit, mpsc, watch};
use tokio::time::{Instant, sleep};

use super::admin::{self, Role, Status};
use super::node::{Node, Parts, RaftThread};
use super::service;
use super::steward::Reign;
use crate::clock::Clock;
use crate::engine::Rejection;
use crate::engine::credentials::{Credentials, Tokens};
use crate::engine::time::Time;
use crate::hub::Hub;
use crate::journal::disk::folder::Folder;
use crate::journal::raft::{Machine, Opened, SharedLog};
use crate::net::{Certificate, MEMBER_ALPN};
use crate::port::Port;
use crate::{Limits, ServerError, peers};

/// During an election a client is kept this long, so that it hears of the result at once.
const HOLD: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(20);

pub struct Host {
    node: Arc<Node>,
    thread: RefCell<Option<RaftThread>>,
    reigns: tokio::sync::Mutex<mpsc::UnboundedReceiver<Reign>>,
    hub: RefCell<Option<Rc<Hub>>>,
    tokens: watch::Sender<Tokens>,
}

impl Host {
    pub async fn start(
        folder: Arc<dyn Folder>,
        opened: Opened,
        credentials: Credentials,
        limits: Limits,
        listen: std::net::SocketAddr,
    ) -> Result<Rc<Self>, ServerError> {
        let Opened { secrets, badge, replica, snapshot_bytes, log } = opened;
        let (machine, pin) = (
            Machine::new(folder, replica, snapshot_bytes, limits.outcomes),
            Certificate::self_signed(&secrets.key)?.pin,
        );
        let ((reigns, incoming), tokens) =
            (mpsc::unbounded_channel(), watch::Sender::new(credentials.current()));
        let parts = Parts {
            badge,
            log: SharedLog::new(log),
            machine,
            credentials,
            limits,
            listen,
            pin,
            reigns,
            tokens: tokens.clone(),
        };
        let (thread, node) = RaftThread::start(parts).await?;
        tracing::info!(member = %node.badge.id, "this server is a member of a cluster");
        Ok(Rc::new(Self {
            node,
            thread: RefCell::new(Some(thread)),
            reigns: incoming.into(),
            hub: RefCell::default(),
            tokens,
        }))
    }

    pub fn hub(&self) -> Option<Rc<Hub>> {
        self.hub.borrow().clone()
    }

    pub fn status(&self) -> Status {
        self.node.status.borrow().clone()
    }

    pub fn follows(&self) -> bool {
        self.node.follows()
    }

    pub fn tokens(&self) -> watch::Receiver<Tokens> {
        self.tokens.subscribe()
    }

    /// What the leader's will be, apart from its epoch.
    pub fn welcome(&self) -> Welcome {
        let Limits { entry_bytes, template_bytes, .. } = self.node.limits;
        Welcome {
            space: self.node.badge.space,
            epoch: space_core::__private::Epoch(0),
            entry_bytes,
            template_bytes,
        }
    }

    pub fn addresses(&self) -> Vec<String> {
        let known = self.node.status.borrow().addresses();
        if known.is_empty() {
            self.node.badge.first_members.iter().map(|address| address.0.clone()).collect()
        } else {
            known
        }
    }

    pub async fn admit(&self, hello: &Hello) -> Result<Port, Rejection> {
        let patience = Instant::now() + HOLD;
        let may_soon_know = || !self.follows() && self.node.status.borrow().role != Role::Removed;
        while self.hub().is_none() && may_soon_know() && Instant::now() < patience {
            sleep(POLL).await;
        }
        if let Some(hub) = self.hub() {
            match hub.admit(hello).await {
                Err(Rejection::Stopping) => {}
                outcome => return outcome,
            }
        }
        // Only the leader may call a token wrong: this member may not have heard of a new one.
        let is_known =
            self.node.credentials().check(&hello.token, Clock::start(Time(0)).now()).is_some();
        Err(Rejection::NotLeader(if is_known { self.addresses() } else { Vec::new() }))
    }

    /// Hands a member's or an operator's connection to Raft's thread.
    pub fn adopt(&self, protocol: &[u8], connection: Connection, place: OwnedSemaphorePermit) {
        let node = Arc::clone(&self.node);
        if protocol == MEMBER_ALPN {
            self.node.runtime.spawn(service::serve(node, connection, place));
        } else {
            self.node.runtime.spawn(admin::serve(node, connection, place));
        }
    }

    /// Ends if Raft or an engine fails.
    pub async fn run(&self, peer_urls: watch::Receiver<Vec<SpaceUrl>>) -> Result<(), ServerError> {
        while let Some(Reign { engine, clock, journal, over }) =
            self.reigns.lock().await.recv().await
        {
            let entries = engine.stats().entries;
            let (hub, queries) = Hub::new(engine, Box::new(journal), clock, self.tokens.clone());
            tracing::info!(entries, "serving the space");
            let outcome = tokio::select! {
                biased;
                _ = over => Ok(()),
                error = hub.run() => Err(error),
                never = self.present(&hub) => match never {},
                never = peers::run(&hub, queries, peer_urls.clone()) => match never {},
            };
            self.abdicate();
            tracing::info!("no longer serving the space");
            outcome?;
        }
        Ok(())
    }

    /// Lets clients in, and keeps them told of the members.
    async fn present(&self, hub: &Rc<Hub>) -> Infallible {
        self.hub.replace(Some(Rc::clone(hub)));
        let mut status = self.node.status.subscribe();
        loop {
            let addresses = status.borrow_and_update().addresses();
            hub.drive(|engine, _| engine.handle_addresses(addresses));
            // The node holds the sender.
            let _ = status.changed().await;
        }
    }

    fn abdicate(&self) {
        self.hub.take().inspect(|hub| hub.retire());
    }

    /// This blocks. It gives the cause, if Raft had failed.
    pub fn stop(&self) -> Result<(), ServerError> {
        self.abdicate();
        self.thread.take().map_or(Ok(()), RaftThread::stop)
    }
}
