//! When a member that could win an election stands.

use std::time::{Duration, Instant};

use crate::journal::raft::Vote;

/// A leader's silence must have lasted through a fresh look. After a stall of this process, it may not.
const SETTLE: Duration = Duration::from_millis(40);
/// Each election in vain doubles the wait for the next, this many times.
const DOUBLINGS: u32 = 2;

pub struct Candidacy {
    vote: Vote,
    /// Since when it could have won.
    since: Option<Instant>,
    /// Until when an election that has begun is left to end.
    not_before: Option<Instant>,
    failures: u32,
}

impl Candidacy {
    pub fn new(vote: Vote) -> Self {
        Self { vote, since: None, not_before: None, failures: 0 }
    }

    /// There is a leader.
    pub fn rest(&mut self, vote: Vote) {
        *self = Self::new(vote);
    }

    /// Whether to stand now. Each of the `rank` better members first gets the time of an `election`.
    pub fn is_due(
        &mut self,
        now: Instant,
        vote: Vote,
        rank: Option<u32>,
        election: Duration,
    ) -> bool {
        if std::mem::replace(&mut self.vote, vote).leader_id != vote.leader_id {
            self.not_before = self.not_before.max(Some(now + election));
        }
        self.since = rank.map(|_| self.since.unwrap_or(now));
        let (Some(rank), Some(since)) = (rank, self.since) else { return false };
        let is_due =
            now >= self.not_before.map_or(since, |time| time.max(since)) + SETTLE + election * rank;
        if is_due {
            self.not_before = Some(now + election * (1 << self.failures.min(DOUBLINGS)));
            self.failures += 1;
        }
        is_due
    }
}
