//! One member, as its tasks share it.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use space_core::wire::Access;
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};

use super::link::MemberLinks;
use super::report::Report;
use super::status::{Role, Status};
use super::timing::{FRESH, RAFT_LEASE, election};
use crate::engine::clients::Credentials;
use crate::engine::persistence::Stored;
use crate::engine::time::Time;
use crate::journal::raft::{MemberIdentity, Raft, SharedRaftLog, StateMachine, Vote};
use crate::limits::Limits;
use crate::runtime::{Clock, wall_time};

/// What another member says of its syncs counts up to this.
const SLOWEST_SYNC: Duration = Duration::from_secs(60);

/// Whether this member would lead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tenure {
    Willing,
    /// It proposes nothing more, and keeps its clients until an heir stands.
    Finishing,
    Yielded,
}

pub struct Node {
    pub identity: MemberIdentity,
    pub raft: Raft,
    pub log: SharedRaftLog,
    pub machine: StateMachine,
    pub links: Arc<MemberLinks>,
    pub limits: Limits,
    pub runtime: Handle,
    pub status: watch::Sender<Status>,
    pub tenure: watch::Sender<Tenure>,
    pub is_stopping: AtomicBool,
    /// It has lost entries that it had confirmed, so it must neither vote nor confirm any more.
    pub is_damaged: AtomicBool,
    /// Has the supervisor look around at once.
    pub changed: Notify,
    /// Held through each change of the membership.
    pub changing: tokio::sync::Mutex<()>,
    pub(super) credentials: Mutex<Credentials>,
    /// The wall clock as it would be, had it not stepped since this member started.
    pub(super) steady_wall: Clock,
    pub(super) fed: Mutex<Option<(Instant, Vote)>>,
    pub(super) report: Mutex<Report>,
}

impl Node {
    /// As of the last entry that has been applied.
    pub fn credentials(&self) -> MutexGuard<'_, Credentials> {
        let mut credentials = lock(&self.credentials);
        if let Some(replica) = self.machine.try_replica() {
            credentials
                .restore(replica.stored.keyring.clone(), replica.stored.named_tokens.clone());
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

    /// The leader with this vote has just sent entries or a heartbeat.
    pub fn note_fed(&self, vote: Vote) {
        let was_fed = self.is_fed(vote);
        *lock(&self.fed) = Some((Instant::now(), vote));
        if !was_fed {
            self.changed.notify_one();
        }
    }

    pub fn is_fed(&self, vote: Vote) -> bool {
        lock(&self.fed).is_some_and(|(time, by)| by == vote && time.elapsed() < FRESH)
    }

    /// Waits until openraft would hear a candidate. A leader that goes on sending is not waited for.
    pub async fn outwait_lease(&self) {
        for _ in 0..3 {
            let fed = *lock(&self.fed);
            match fed.and_then(|(time, _)| RAFT_LEASE.checked_sub(time.elapsed())) {
                Some(left) => tokio::time::sleep(left).await,
                None => return,
            }
        }
    }

    /// As of the supervisor's last look.
    pub fn report(&self) -> Report {
        lock(&self.report).clone()
    }

    pub fn set_report(&self, report: Report) {
        *lock(&self.report) = report;
    }

    /// Whether another member is known to lead.
    pub fn follows(&self) -> bool {
        let pong = &lock(&self.report).pong;
        pong.has_leader && pong.role != Role::Leader
    }

    /// The longest round trip to a member, and the slowest sync of any.
    pub fn slowness(&self) -> (Duration, Duration) {
        let (mut round_trip, mut sync) = (Duration::ZERO, self.log.disk().sync_time());
        for link in self.links.all() {
            if let Ok(contact) = &link.state().contact {
                round_trip = round_trip.max(contact.round_trip());
                sync = contact.report.vitals.iter().map(|its| its.sync).fold(sync, Duration::max);
            }
        }
        (round_trip, sync.min(SLOWEST_SYNC))
    }

    pub fn election_time(&self) -> Duration {
        let (round_trip, sync) = self.slowness();
        election(round_trip, sync)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
