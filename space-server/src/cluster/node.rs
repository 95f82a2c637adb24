//! One member, as its tasks share it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::runtime::Handle;
use tokio::sync::watch;

use super::link::MemberLinks;
use super::status::{Role, Status};
use super::timing::FRESH;
use super::wire::Pong;
use crate::engine::clients::Credentials;
use crate::journal::raft::{MemberIdentity, Raft, StateMachine};
use crate::limits::Limits;

pub struct Node {
    pub identity: MemberIdentity,
    pub raft: Raft,
    pub machine: StateMachine,
    pub links: Arc<MemberLinks>,
    pub limits: Limits,
    pub runtime: Handle,
    pub status: watch::Sender<Status>,
    /// Held through each change of the membership.
    pub changing: tokio::sync::Mutex<()>,
    pub(super) credentials: Mutex<Credentials>,
    pub(super) leader_heard: Mutex<Option<Instant>>,
}

impl Node {
    /// As of the last entry that has been applied.
    pub fn credentials(&self) -> MutexGuard<'_, Credentials> {
        let mut credentials = self.credentials.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(replica) = self.machine.try_replica() {
            credentials.restore_keyring(replica.stored.keyring.clone());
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
