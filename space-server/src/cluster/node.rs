//! One member as its tasks share it, and the thread that they run on.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Instant;

use openraft::{Config, SnapshotPolicy};
use space_client::__private::Pin;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot, watch};

use super::admin::{Role, Status};
use super::link::Links;
use super::network::Network;
use super::steward::{Reign, Steward};
use super::wire::Pong;
use super::{ELECTION, FRESH, HEARTBEAT};
use crate::engine::credentials::{Credentials, Tokens};
use crate::journal::raft::{Badge, Machine, Raft, SharedLog};
use crate::{Limits, ServerError};

pub struct Node {
    pub badge: Badge,
    pub raft: Raft,
    pub machine: Machine,
    pub links: Arc<Links>,
    pub limits: Limits,
    pub runtime: Handle,
    pub status: watch::Sender<Status>,
    /// Held through each change of the membership.
    pub changing: tokio::sync::Mutex<()>,
    credentials: Mutex<Credentials>,
    leader_heard: Mutex<Option<Instant>>,
}

impl Node {
    /// As of the last entry that has been applied.
    pub fn credentials(&self) -> MutexGuard<'_, Credentials> {
        let mut credentials = self.credentials.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(replica) = self.machine.try_replica() {
            credentials.rotated.clone_from(&replica.stored.keyring);
        }
        credentials
    }

    pub fn note_leader(&self) {
        *self.leader_heard.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
    }

    /// Whether another member has just been heard to lead.
    pub fn follows(&self) -> bool {
        self.leader_heard
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .is_some_and(|heard| heard.elapsed() < FRESH)
    }

    pub fn pong(&self) -> Pong {
        let status = self.status.borrow();
        let leads = status.role == Role::Leader;
        Pong {
            role: status.role,
            has_leader: leads || self.follows(),
            members: if leads { status.members.clone() } else { Vec::new() },
        }
    }
}

pub struct Parts {
    pub badge: Badge,
    pub log: SharedLog,
    pub machine: Machine,
    pub credentials: Credentials,
    pub limits: Limits,
    pub listen: SocketAddr,
    /// Of the key that all members have.
    pub pin: Pin,
    pub reigns: mpsc::UnboundedSender<Reign>,
    pub tokens: watch::Sender<Tokens>,
}

/// Raft's thread. If it fails, it drops its `reigns`.
pub struct RaftThread {
    stop: oneshot::Sender<()>,
    thread: JoinHandle<Result<(), ServerError>>,
}

impl RaftThread {
    pub async fn start(parts: Parts) -> Result<(Self, Arc<Node>), ServerError> {
        let ((stop, stopped), (on_ready, ready)) = (oneshot::channel(), oneshot::channel());
        let run = || {
            Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(ServerError::internal)?
                .block_on(run(parts, on_ready, stopped))
        };
        let thread = Self {
            stop,
            thread: std::thread::Builder::new()
                .name("space-raft".to_owned())
                .spawn(run)
                .map_err(ServerError::internal)?,
        };
        match ready.await {
            Ok(node) => Ok((thread, node)),
            Err(_) => Err(thread
                .stop()
                .err()
                .unwrap_or_else(|| ServerError::internal("Raft stopped while starting"))),
        }
    }

    /// This blocks. It gives the cause, if the thread had failed.
    pub fn stop(self) -> Result<(), ServerError> {
        drop(self.stop);
        self.thread.join().unwrap_or_else(|_| {
            Err(ServerError::internal("Raft's thread panicked; please report this"))
        })
    }
}

fn config() -> Result<Config, ServerError> {
    let config = Config {
        heartbeat_interval: HEARTBEAT.as_millis() as u64,
        election_timeout_min: ELECTION[0].as_millis() as u64,
        election_timeout_max: ELECTION[1].as_millis() as u64,
        // The steward decides when to stand for election, take a snapshot and purge.
        enable_elect: false,
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    };
    config.validate().map_err(ServerError::internal)
}

async fn run(
    parts: Parts,
    on_ready: oneshot::Sender<Arc<Node>>,
    stopped: oneshot::Receiver<()>,
) -> Result<(), ServerError> {
    let Parts { badge, log, machine, credentials, limits, listen, pin, reigns, tokens } = parts;
    let links = Arc::new(Links::new(badge.clone(), listen, pin)?);
    let raft = Raft::new(
        badge.id,
        Arc::new(config()?),
        Network(Arc::clone(&links)),
        log.clone(),
        machine.clone(),
    )
    .await;
    let node = Arc::new(Node {
        status: watch::Sender::new(Status {
            member: badge.id,
            role: Role::Learner,
            term: 0,
            members: Vec::new(),
        }),
        badge,
        raft: raft.map_err(ServerError::internal)?,
        machine,
        links,
        limits,
        runtime: Handle::current(),
        changing: tokio::sync::Mutex::default(),
        credentials: Mutex::new(credentials),
        leader_heard: Mutex::default(),
    });
    let steward = Steward::new(Arc::clone(&node), log.clone(), reigns, tokens);
    let outcome = tokio::select! {
        Err(error) = steward.run(on_ready) => Err(error),
        _ = stopped => Ok(()),
    };
    // This fails only if Raft has panicked, which the steward has then reported.
    let _ = node.raft.shutdown().await;
    outcome.and_then(|()| log.lock().close())
}
