//! A member on the server's thread: it runs an engine while it leads, and otherwise sends clients on.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use quinn::Connection;
use space_client::SpaceUrl;
use space_core::ids::Epoch;
use space_core::wire::{Hello, Welcome};
use tokio::sync::{OwnedSemaphorePermit, mpsc, watch};
use tokio::time::{Instant, sleep, timeout};

use super::handover::leave;
use super::leadership::Leadership;
use super::node::{Node, Tenure};
use super::operator;
use super::service;
use super::status::{Role, Status};
use super::thread::{NodeSetup, RaftThread};
use crate::engine::clients::{Credentials, Rejection, Tokens};
use crate::error::ServerError;
use crate::journal::files::Folder;
use crate::journal::raft::{OpenedMember, SharedRaftLog, StateMachine};
use crate::limits::Limits;
use crate::net::{Certificate, MEMBER_ALPNS, carry_queries};
use crate::runtime::{Backend, ClientChannel, EngineDriver, Task};

/// During an election a client is kept this long, so that it hears of the result at once.
const HOLD: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(5);
/// Raft's thread is stuck if this many waits of `HOLD` in a row end without a word from it.
const SILENT_HOLDS: u32 = 6;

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
            log: SharedRaftLog::new(log, identity.id),
            identity,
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
        let may_soon_know = || {
            let Status { role, diagnosis, member, .. } = &*self.node.status.borrow();
            !self.node.follows()
                && *role != Role::Removed
                && !diagnosis.troubles.contains_key(member)
                && *self.node.tenure.borrow() != Tenure::Yielded
        };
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
        Err(match self.node.check_token(&hello.token) {
            Some(_) => Rejection::NotLeader { members: self.addresses(), why: self.why_not_here() },
            None => Rejection::NotLeader { members: Vec::new(), why: String::new() },
        })
    }

    fn why_not_here(&self) -> String {
        let status = self.node.status.borrow();
        let leader = status.members.iter().find(|member| member.role == Role::Leader);
        match (&status.diagnosis.outage, leader) {
            (Some(outage), _) => outage.clone(),
            (None, Some(leader)) if leader.id == status.member => {
                format!("member {} has been elected, and is getting ready", leader.id)
            }
            (None, Some(leader)) => format!("member {} at {} leads", leader.id, leader.address.0),
            (None, None) => "another member leads".to_owned(),
        }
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
    pub async fn run(
        &self,
        peer_urls: watch::Receiver<Vec<SpaceUrl>>,
        pin: Option<space_client::net::Pin>,
    ) -> Result<(), ServerError> {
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
                () = self.present(&driver) => Ok(()),
                never = carry_queries(&driver, queries, peer_urls.clone(), pin) => match never {},
            };
            self.step_down();
            tracing::info!("no longer serving the space");
            outcome?;
        }
        Ok(())
    }

    /// Lets clients in, and keeps them told of the members. Ends if Raft's thread is stuck.
    async fn present(&self, driver: &Rc<EngineDriver>) {
        self.driver.replace(Some(Rc::clone(driver)));
        let (mut status, mut silent) = (self.node.status.subscribe(), 0);
        while silent < SILENT_HOLDS {
            let addresses = status.borrow_and_update().addresses();
            driver.drive(|engine, _| {
                engine.handle_addresses(addresses);
                engine.allow_format(self.node.links.common_format());
            });
            let has_heard = matches!(timeout(HOLD, status.changed()).await, Ok(Ok(())));
            silent = if has_heard { 0 } else { silent + 1 };
        }
        tracing::warn!("not serving: this member's Raft thread is stuck");
    }

    fn step_down(&self) {
        self.driver.take().inspect(|driver| driver.retire());
    }
}

impl Backend for MemberBackend {
    fn driver(&self) -> Option<Rc<EngineDriver>> {
        self.driver.borrow().clone()
    }

    fn health(&self) -> Task<'_, Result<(), String>> {
        let outage = self.node.status.borrow().diagnosis.outage.clone();
        let is_served = self.driver().is_some() || self.node.follows();
        let trouble = outage.or_else(|| (!is_served).then(|| self.why_not_here()));
        Box::pin(std::future::ready(trouble.map_or(Ok(()), Err)))
    }

    fn prepare_to_stop(&self) -> Task<'_, ()> {
        // If Raft's thread has ended, `stop` says why.
        Box::pin(async { drop(self.node.runtime.spawn(leave(Arc::clone(&self.node))).await) })
    }

    fn admit<'a>(&'a self, hello: &'a Hello) -> Task<'a, Result<ClientChannel, Rejection>> {
        Box::pin(self.admit_or_redirect(hello))
    }

    /// It gives the cause, if Raft had failed.
    fn stop(&self) -> Result<(), ServerError> {
        self.step_down();
        self.thread.take().map_or(Ok(()), RaftThread::stop)
    }
}
