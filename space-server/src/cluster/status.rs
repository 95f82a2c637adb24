//! The cluster as one member sees it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::journal::raft::{Address, MemberId};

/// A learner that lacks no more entries than this gets its vote.
const CAUGHT_UP: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Leader,
    Follower,
    /// It has no vote until it has caught up.
    Learner,
    /// It hears from no leader, or leads no majority.
    Leaderless,
    Unreachable,
    /// It has lost entries that it had confirmed, and counts for nothing.
    Damaged,
    Removed,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub member: MemberId,
    pub role: Role,
    pub term: u64,
    pub members: Vec<MemberStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    pub id: MemberId,
    pub address: Address,
    pub role: Role,
    /// How many of the leader's entries it lacks.
    pub lag: Option<u64>,
}

impl MemberStatus {
    pub(super) fn is_caught_up(&self) -> bool {
        matches!(self.role, Role::Follower | Role::Learner)
            && self.lag.is_some_and(|lag| lag <= CAUGHT_UP)
    }
}

impl Status {
    pub fn addresses(&self) -> Vec<String> {
        self.members.iter().map(|member| member.address.0.clone()).collect()
    }
}
