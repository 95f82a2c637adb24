//! A member on the server's thread: it runs an engine while it leads, and otherwise sends clients on.

use std::cell::RefCell;
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use quinn::Connection;
use space_client::SpaceUrl;
use space_core::ids::Epoch;
use space_core::wire::{Hello, Welcome};
use tokio::sync::{OwnedSemaphorePermit, mpsc, watch};
use tokio::time::{Instant, sleep};

use super::leadership::Leadership;
use super::node::Node;
use super::operator;
use super::service;
use super::status::Role;
use super::thread::{NodeSetup, RaftThread};
use crate::engine::clients::{Credentials, Rejection, Tokens};
use crate::error::ServerError;
use crate::journal::files::Folder;
use crate::journal::raft::{OpenedMember, SharedRaftLog, StateMachine};
use crate::limits::Limits;
use crate::net::{Certificate, MEMBER_ALPNS, carry_queries};
use crate::runtime::{Admission, Backend, ClientChannel, EngineDriver};

/// During an election a client is kept this long, so that it hears of the result at once.
const HOLD: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(20);

pub struct MemberBackend {
    pub(super) node: Arc<Node>,
    thread: RefCell<Option<RaftThread>>,
    leaderships: tokio::sync::Mutex<mpsc::UnboundedReceiver<Leadership>>,
    driver: RefCell<Option<Rc<EngineDriver>>>,
    tokens: watch::Sender<Tokens>,
}

impl MemberBackend {
    pub async fn start(
        folder: Arc<dyn Folder>,
        opened: OpenedMember,
        credentials: Credentials,
        limits: Limits,
        listen: std::net::SocketAddr,
    ) -> Result<Rc<Self>, ServerError> {
        let OpenedMember { secrets, identity, replica, snapshot_bytes, log } = opened;
        let (machine, pin) = (
            StateMachine::new(folder, replica, snapshot_bytes, limits.outcomes),
            Certificate::self_signed(&secrets.key)?.pin,
        );
        let ((leaderships, incoming), tokens) =
            (mpsc::unbounded_channel(), watch::Sender::new(credentials.current()));
        let setup = NodeSetup {
            identity,
            log: SharedRaftLog::new(log),
            machine,
            credentials,
            limits,
            listen,
            pin,
            leaderships,
            tokens: tokens.clone(),
        };
        let (thread, node) = RaftThread::start(setup).await?;
        tracing::info!(member = %node.identity.id, "this server is a member of a cluster");
        Ok(Rc::new(Self {
            node,
            thread: RefCell::new(Some(thread)),
            leaderships: incoming.into(),
            driver: RefCell::default(),
            tokens,
        }))
    }

    pub fn tokens(&self) -> watch::Receiver<Tokens> {
        self.tokens.subscribe()
    }

    /// What the leader's will be, apart from its epoch.
    pub fn welcome(&self) -> Welcome {
        let Limits { entry_bytes, template_bytes, .. } = self.node.limits;
        Welcome { space: self.node.identity.space, epoch: Epoch(0), entry_bytes, template_bytes }
    }

    pub fn addresses(&self) -> Vec<String> {
        let known = self.node.status.borrow().addresses();
        if known.is_empty() {
            self.node.identity.first_members.iter().map(|address| address.0.clone()).collect()
        } else {
            known
        }
    }

    async fn admit_or_redirect(&self, hello: &Hello) -> Result<ClientChannel, Rejection> {
        let patience = Instant::now() + HOLD;
        let may_soon_know = || !self.follows() && self.node.status.borrow().role != Role::Removed;
        while self.driver().is_none() && may_soon_know() && Instant::now() < patience {
            sleep(POLL).await;
        }
        if let Some(driver) = self.driver() {
            match ClientChannel::admit(&driver, hello).await {
                Err(Rejection::Stopping) => {}
                outcome => return outcome,
            }
        }
        // Only the leader may call a token wrong: this member may not have heard of a new one.
        let is_known = self.node.check_token(&hello.token).is_some();
        Err(Rejection::NotLeader(if is_known { self.addresses() } else { Vec::new() }))
    }

    /// Hands a member's or an operator's connection to Raft's thread.
    pub fn adopt(&self, protocol: &[u8], connection: Connection, place: OwnedSemaphorePermit) {
        let node = Arc::clone(&self.node);
        if MEMBER_ALPNS.contains(&protocol) {
            self.node.runtime.spawn(service::serve(node, connection, place));
        } else {
            self.node.runtime.spawn(operator::serve(node, connection, place));
        }
    }

    /// Ends if Raft or an engine fails.
    pub async fn run(&self, peer_urls: watch::Receiver<Vec<SpaceUrl>>) -> Result<(), ServerError> {
        while let Some(Leadership { engine, clock, journal, over }) =
            self.leaderships.lock().await.recv().await
        {
            let entries = engine.stats().entries;
            let (driver, queries) =
                EngineDriver::new(engine, Box::new(journal), clock, self.tokens.clone());
            tracing::info!(entries, "serving the space");
            let outcome = tokio::select! {
                biased;
                _ = over => Ok(()),
                error = driver.run() => Err(error),
                never = self.present(&driver) => match never {},
                never = carry_queries(&driver, queries, peer_urls.clone()) => match never {},
            };
            self.step_down();
            tracing::info!("no longer serving the space");
            outcome?;
        }
        Ok(())
    }

    /// Lets clients in, and keeps them told of the members.
    async fn present(&self, driver: &Rc<EngineDriver>) -> Infallible {
        self.driver.replace(Some(Rc::clone(driver)));
        let mut status = self.node.status.subscribe();
        loop {
            let addresses = status.borrow_and_update().addresses();
            driver.drive(|engine, _| {
                engine.handle_addresses(addresses);
                engine.allow_format(self.node.links.common_format());
            });
            // The node holds the sender.
            let _ = status.changed().await;
        }
    }

    fn step_down(&self) {
        self.driver.take().inspect(|driver| driver.retire());
    }
}

impl Backend for MemberBackend {
    fn driver(&self) -> Option<Rc<EngineDriver>> {
        self.driver.borrow().clone()
    }

    fn follows(&self) -> bool {
        self.node.follows()
    }

    fn admit<'a>(&'a self, hello: &'a Hello) -> Admission<'a> {
        Box::pin(self.admit_or_redirect(hello))
    }

    /// It gives the cause, if Raft had failed.
    fn stop(&self) -> Result<(), ServerError> {
        self.step_down();
        self.thread.take().map_or(Ok(()), RaftThread::stop)
    }
}
