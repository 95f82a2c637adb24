//! The thread that Raft and the member's tasks run on.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use openraft::{Config, SnapshotPolicy};
use space_client::net::Pin;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot, watch};

use super::leadership::Leadership;
use super::link::MemberLinks;
use super::network::Network;
use super::node::Node;
use super::status::{Role, Status};
use super::supervisor::Supervisor;
use super::timing::{ELECTION, HEARTBEAT};
use crate::engine::clients::{Credentials, Tokens};
use crate::error::ServerError;
use crate::journal::raft::{MemberIdentity, Raft, SharedRaftLog, StateMachine};
use crate::limits::Limits;
use crate::runtime::{Clock, wall_time};

pub struct NodeSetup {
    pub identity: MemberIdentity,
    pub log: SharedRaftLog,
    pub machine: StateMachine,
    pub credentials: Credentials,
    pub limits: Limits,
    pub listen: SocketAddr,
    /// Of the key that all members have.
    pub pin: Pin,
    pub leaderships: mpsc::UnboundedSender<Leadership>,
    pub tokens: watch::Sender<Tokens>,
}

/// Raft's thread. If it fails, it drops its `leaderships`.
pub struct RaftThread {
    stop: oneshot::Sender<()>,
    thread: JoinHandle<Result<(), ServerError>>,
}

impl RaftThread {
    pub async fn start(setup: NodeSetup) -> Result<(Self, Arc<Node>), ServerError> {
        let ((stop, stopped), (on_ready, ready)) = (oneshot::channel(), oneshot::channel());
        let run = || {
            Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(ServerError::internal)?
                .block_on(run(setup, on_ready, stopped))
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
        // The supervisor decides when to stand for election, take a snapshot and purge.
        enable_elect: false,
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    };
    config.validate().map_err(ServerError::internal)
}

async fn run(
    setup: NodeSetup,
    on_ready: oneshot::Sender<Arc<Node>>,
    stopped: oneshot::Receiver<()>,
) -> Result<(), ServerError> {
    let NodeSetup { identity, log, machine, credentials, limits, listen, pin, leaderships, tokens } =
        setup;
    let links = Arc::new(MemberLinks::new(identity.clone(), listen, pin)?);
    let raft = Raft::new(
        identity.id,
        Arc::new(config()?),
        Network(Arc::clone(&links)),
        log.clone(),
        machine.clone(),
    )
    .await;
    let node = Arc::new(Node {
        status: watch::Sender::new(Status {
            member: identity.id,
            role: Role::Learner,
            term: 0,
            members: Vec::new(),
        }),
        identity,
        raft: raft.map_err(ServerError::internal)?,
        machine,
        links,
        limits,
        runtime: Handle::current(),
        changing: tokio::sync::Mutex::default(),
        credentials: Mutex::new(credentials),
        steady_wall: Clock::starting_at(wall_time()),
        leader_heard: Mutex::default(),
    });
    let supervisor = Supervisor::new(Arc::clone(&node), log.clone(), leaderships, tokens);
    let outcome = tokio::select! {
        Err(error) = supervisor.run(on_ready) => Err(error),
        _ = stopped => Ok(()),
    };
    // This fails only if Raft has panicked, which the supervisor has then reported.
    let _ = node.raft.shutdown().await;
    outcome.and_then(|()| log.lock().close())
}
