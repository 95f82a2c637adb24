//! The thread that Raft and the member's tasks run on.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use openraft::{Config, SnapshotPolicy};
use space_client::net::Pin;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Notify, mpsc, oneshot, watch};

use super::dial::MemberDialer;
use super::leadership::Leadership;
use super::link::MemberLinks;
use super::network::Network;
use super::node::{Node, Tenure};
use super::status::Status;
use super::supervisor::Supervisor;
use super::timing::{HEARTBEAT, RAFT_LEASE};
use crate::engine::clients::{Credentials, Tokens};
use crate::error::ServerError;
use crate::journal::raft::{MemberIdentity, Raft, SharedRaftLog, StateMachine};
use crate::limits::Limits;
use crate::runtime::{Clock, wall_time};

/// How long a stop waits for work on snapshots, which the next start can do without.
const FAREWELL: Duration = Duration::from_secs(5);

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
            let runtime = Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(ServerError::internal)?;
            let outcome = runtime.block_on(run(setup, on_ready, stopped));
            runtime.shutdown_timeout(if outcome.is_ok() { FAREWELL } else { HEARTBEAT });
            outcome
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
    let lease = RAFT_LEASE.as_millis() as u64;
    let config = Config {
        // The first two only have to be below the third. The network thins out the heartbeats.
        heartbeat_interval: lease - 2,
        election_timeout_min: lease - 1,
        election_timeout_max: lease,
        max_payload_entries: 4096,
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
    let links = Arc::new(MemberLinks::new(MemberDialer::new(identity.clone(), listen, pin)?));
    let raft = Raft::new(
        identity.id,
        Arc::new(config()?),
        Network { links: Arc::clone(&links), log: log.clone() },
        log.clone(),
        machine.clone(),
    )
    .await;
    let node = Arc::new(Node {
        status: watch::Sender::new(Status { member: identity.id, ..Status::default() }),
        identity,
        raft: raft.map_err(ServerError::internal)?,
        machine,
        links,
        limits,
        runtime: Handle::current(),
        changing: tokio::sync::Mutex::default(),
        credentials: Mutex::new(credentials),
        steady_wall: Clock::starting_at(wall_time()),
        log,
        tenure: watch::Sender::new(Tenure::Willing),
        is_stopping: AtomicBool::new(false),
        is_damaged: AtomicBool::new(false),
        changed: Notify::new(),
        fed: Mutex::default(),
        report: Mutex::default(),
    });
    let supervisor = Supervisor::new(Arc::clone(&node), leaderships, tokens);
    let outcome = tokio::select! {
        Err(error) = supervisor.run(on_ready) => Err(error),
        _ = stopped => Ok(()),
    };
    let close = async {
        // This fails only if Raft has panicked, which the supervisor has then reported.
        let _ = node.raft.shutdown().await;
        outcome?;
        node.log.close().await
    };
    let is_stuck = async {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            if let Some(trouble) = node.log.disk().trouble() {
                return ServerError::Internal(format!(
                    "it has stopped without closing its log, which loses nothing: its disk {trouble}"
                ));
            }
        }
    };
    tokio::select! {
        closed = close => closed,
        error = is_stuck => Err(error),
    }
}
