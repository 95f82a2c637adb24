//! What a member says of itself when it is pinged.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::status::{MemberStatus, Role};
use crate::journal::raft::{Extent, LogId, MemberId, Vote};

#[derive(Clone, Debug, Default)]
pub struct Report {
    pub pong: Pong,
    /// `None` from a member that speaks `space-member/1`.
    pub vitals: Option<Vitals>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pong {
    pub role: Role,
    /// Whether it leads a majority, or has just heard from a leader.
    pub has_leader: bool,
    /// From a leader: all members as it sees them.
    pub members: Vec<MemberStatus>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Vitals {
    pub vote: Vote,
    pub last_entry: Option<LogId>,
    /// The members that it cannot dial.
    pub misses: Vec<MemberId>,
    /// The members, itself included, that it knows to have lost entries.
    pub damaged: Vec<MemberId>,
    /// What is wrong with its disk.
    pub disk: Option<String>,
    pub sync: Duration,
    /// It still votes, but will not lead.
    pub is_leaving: bool,
    pub progress: Progress,
}

/// How far a member's files have got, by which the others know an old copy of them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    /// Random, for each start.
    pub run: u64,
    pub at_start: Extent,
    pub now: Extent,
}

impl Progress {
    pub fn has_lost(self, before: Self) -> bool {
        self.run != before.run && self.at_start < before.now
    }
}
