//! What one member makes of all that it has heard: who is well, who leads, and why nobody does.
//!
//! openraft 0.9 has neither a pre-vote nor a check of its quorum, and this stands in for both. It only
//! decides when to try; what is safe remains Raft's business.

use std::collections::{BTreeMap, BTreeSet};

use super::report::{Report, Vitals};
use super::status::{Diagnosis, MemberStatus, Role, Status};
use crate::journal::raft::{MemberId, Membership};

pub struct View {
    pub id: MemberId,
    pub own: Vitals,
    pub membership: Membership,
    /// Each other member's report, or why it is out of reach.
    pub others: BTreeMap<MemberId, Result<Report, String>>,
    /// If Raft takes this member for the leader: how many entries each member lacks.
    pub lags: Option<BTreeMap<MemberId, u64>>,
    /// Whether entries or a heartbeat have just come from a leader.
    pub is_fed: bool,
}

/// During a change of the membership it takes a majority of both the old and the new.
pub fn is_majority(membership: &Membership, counts: impl Fn(&MemberId) -> bool) -> bool {
    let configs = membership.get_joint_config();
    let has_majority = |voters: &BTreeSet<MemberId>| {
        2 * voters.iter().filter(|id| counts(id)).count() > voters.len()
    };
    !configs.is_empty() && configs.iter().all(has_majority)
}

impl View {
    fn report(&self, id: MemberId) -> Option<&Report> {
        self.others.get(&id)?.as_ref().ok()
    }

    fn vitals(&self, id: MemberId) -> Option<&Vitals> {
        if id == self.id { Some(&self.own) } else { self.report(id)?.vitals.as_ref() }
    }

    fn is_voter(&self, id: MemberId) -> bool {
        self.membership.voter_ids().any(|voter| voter == id)
    }

    fn is_damaged(&self, id: MemberId) -> bool {
        self.own.damaged.contains(&id)
            || self.vitals(id).is_some_and(|its| its.damaged.contains(&id))
    }

    /// Whether another member has found this one to have lost entries.
    pub fn is_called_damaged(&self) -> bool {
        self.others.values().flatten().any(|Report { pong, vitals }| match vitals {
            Some(vitals) => vitals.damaged.contains(&self.id),
            None => pong.members.iter().any(|one| one.id == self.id && one.role == Role::Damaged),
        })
    }

    /// Why a member cannot be part of a majority with this one.
    fn trouble(&self, id: MemberId) -> Option<String> {
        let address =
            |id| self.membership.get_node(&id).map_or("its address", |address| &address.0);
        if let Some(Err(fault)) = self.others.get(&id) {
            return Some(format!("member {id} cannot be reached at {}: {fault}", address(id)));
        } else if self.is_damaged(id) {
            return Some(format!(
                "member {id} has lost entries that it had confirmed, and must be replaced"
            ));
        }
        let vitals = self.vitals(id)?;
        if let Some(disk) = &vitals.disk {
            return Some(format!("the disk of member {id} {disk}"));
        }
        vitals.misses.contains(&self.id).then(|| {
            format!(
                "member {id} cannot dial member {} at {}, although the other way works",
                self.id,
                address(self.id)
            )
        })
    }

    fn is_well(&self, id: &MemberId) -> bool {
        self.trouble(*id).is_none()
    }

    fn has_majority(&self) -> bool {
        self.is_well(&self.id) && is_majority(&self.membership, |id| self.is_well(id))
    }

    pub fn leads(&self) -> bool {
        self.lags.is_some() && !self.own.is_leaving && self.has_majority()
    }

    /// Another member that says that it leads, and that this one has not voted out.
    fn leader(&self) -> Option<(MemberId, &Report)> {
        let reports = self.others.keys().filter_map(|id| Some((*id, self.report(*id)?)));
        let leaders = reports.filter(|(id, report)| {
            report.pong.role == Role::Leader
                && self.vitals(*id).is_none_or(|its| its.vote.leader_id >= self.own.vote.leader_id)
        });
        leaders.max_by_key(|(id, _)| self.vitals(*id).map(|its| its.vote.leader_id))
    }

    fn seen_by_leader(&self, id: MemberId) -> Option<&MemberStatus> {
        self.leader()?.1.pong.members.iter().find(|member| member.id == id)
    }

    pub fn follows(&self) -> bool {
        self.is_fed || self.seen_by_leader(self.id).is_some_and(|own| own.role != Role::Unreachable)
    }

    /// If this member could win an election: how many others should get their chance first.
    ///
    /// One that stood in vain would come back with a high term, and unseat a good leader.
    pub fn rank(&self) -> Option<u32> {
        let would_vote = |id: &MemberId| {
            self.is_well(id)
                && self.report(*id).is_none_or(|report| !report.pong.has_leader)
                && self.vitals(*id).is_none_or(|its| its.last_entry <= self.own.last_entry)
        };
        let may_stand = |id: &MemberId| {
            self.is_voter(*id)
                && self.is_well(id)
                && self.vitals(*id).is_some_and(|its| !its.is_leaving)
        };
        // One that Raft still takes for the leader needs no election at all.
        let merit = |id: MemberId| {
            let is_elected = |its: &Vitals| its.vote.committed && its.vote.leader_id.node_id == id;
            self.vitals(id).map(|its| {
                (
                    its.vote.leader_id >= self.own.vote.leader_id && is_elected(its),
                    its.last_entry,
                    id,
                )
            })
        };
        let could_win = self.lags.is_none()
            && !self.follows()
            && may_stand(&self.id)
            && is_majority(&self.membership, would_vote);
        let better = self.others.keys().filter(|id| may_stand(id) && merit(**id) > merit(self.id));
        could_win.then(|| better.count() as u32)
    }

    fn role(&self) -> Role {
        let is_listed = self.leader().is_none() || self.seen_by_leader(self.id).is_some();
        match () {
            () if self.leads() => Role::Leader,
            () if !is_listed && !self.is_fed => Role::Removed,
            () if self.is_damaged(self.id) => Role::Damaged,
            () if !self.is_voter(self.id) => Role::Learner,
            () if self.follows() => Role::Follower,
            () => Role::Leaderless,
        }
    }

    /// Why this member neither serves nor follows a leader that does.
    fn outage(&self) -> Option<String> {
        if self.role() == Role::Removed {
            return Some(format!("member {} has been removed from the cluster", self.id));
        } else if let Some(trouble) = self.trouble(self.id) {
            return Some(trouble);
        } else if self.leads() || self.follows() {
            return None;
        }
        let troubles: Vec<_> =
            self.membership.voter_ids().filter_map(|id| self.trouble(id)).collect();
        let is_led = self.others.values().flatten().any(|report| report.pong.has_leader);
        let summary = match self.leader() {
            Some((leader, _)) => {
                format!("member {leader} leads, but does not reach member {}", self.id)
            }
            None if self.others.is_empty() && !self.is_voter(self.id) => {
                format!("member {} has yet to hear from its cluster", self.id)
            }
            None if !self.has_majority() => format!("member {} has no majority", self.id),
            None if is_led => {
                format!("others follow a leader that member {} does not hear", self.id)
            }
            None => "an election is under way".to_owned(),
        };
        Some([summary].into_iter().chain(troubles).collect::<Vec<_>>().join("; "))
    }

    pub fn status(&self) -> Status {
        let (role, lags) = (self.role(), self.lags.as_ref().filter(|_| self.leads()));
        let members = self.membership.nodes().map(|(&id, address)| MemberStatus {
            id,
            address: address.clone(),
            role: match self.report(id) {
                _ if id == self.id => role,
                None => Role::Unreachable,
                Some(_) if self.is_damaged(id) => Role::Damaged,
                Some(report) => report.pong.role,
            },
            lag: match lags {
                Some(lags) => lags.get(&id).copied(),
                None => self.seen_by_leader(id).and_then(|member| member.lag),
            },
        });
        let troubles =
            self.membership.nodes().filter_map(|(id, _)| Some((*id, self.trouble(*id)?)));
        Status {
            member: self.id,
            role,
            term: self.own.vote.leader_id.term,
            members: members.collect(),
            diagnosis: Diagnosis { outage: self.outage(), troubles: troubles.collect() },
        }
    }
}
