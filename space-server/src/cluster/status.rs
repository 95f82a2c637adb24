//! The cluster as one member sees it.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::journal::raft::{Address, MemberId};

/// A learner that lacks no more entries than this gets its vote.
const CAUGHT_UP: u64 = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Leader,
    Follower,
    /// It has no vote until it has caught up.
    #[default]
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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub member: MemberId,
    pub role: Role,
    pub term: u64,
    pub members: Vec<MemberStatus>,
    /// It crosses the wire after the answer, where an older command does not look.
    #[serde(skip)]
    pub diagnosis: Diagnosis,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Diagnosis {
    /// Why this member neither serves nor follows a leader that does.
    pub outage: Option<String>,
    /// Why some members cannot be part of a majority with this one.
    pub troubles: BTreeMap<MemberId, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    pub id: MemberId,
    pub address: Address,
    pub role: Role,
    /// How many of the leader's entries it lacks.
    pub lag: Option<u64>,
}

impl Status {
    /// Whether another member is well, and close behind the leader.
    pub(super) fn is_caught_up(&self, id: MemberId) -> bool {
        let member = self.members.iter().find(|member| member.id == id);
        !self.diagnosis.troubles.contains_key(&id)
            && member.is_some_and(|member| {
                matches!(member.role, Role::Follower | Role::Learner)
                    && member.lag.is_some_and(|lag| lag <= CAUGHT_UP)
            })
    }

    pub fn addresses(&self) -> Vec<String> {
        self.members.iter().map(|member| member.address.0.clone()).collect()
    }
}
