//! One member, as its tasks share it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use space_core::wire::Access;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::link::MemberLinks;
use super::status::{Role, Status};
use super::timing::FRESH;
use super::wire::Pong;
use crate::engine::clients::Credentials;
use crate::engine::persistence::Stored;
use crate::engine::time::Time;
use crate::journal::raft::{MemberIdentity, Raft, StateMachine};
use crate::limits::Limits;
use crate::runtime::{Clock, wall_time};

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
    /// The wall clock as it would be, had it not stepped since this member started.
    pub(super) steady_wall: Clock,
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

    pub fn check_token(&self, token: &str) -> Option<Access> {
        let now = self
            .machine
            .try_replica()
            .map_or_else(wall_time, |replica| self.time_of(&replica.stored));
        self.credentials().check(token, now)
    }

    /// The space's time, for an engine that would start now. Neither of the two ways to reckon it
    /// is misled by a step of this machine's wall clock while the member runs.
    pub fn time_of(&self, stored: &Stored) -> Time {
        stored
            .time_at(self.steady_wall.now())
            .max(stored.time.after(self.machine.since_stored_time()))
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
