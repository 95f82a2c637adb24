//! What an operator can ask of a member: how the cluster stands, and changes to its membership.
//!
//! This goes past the engine, since the status matters most when there is no leader.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::ChangeMembers;
use quinn::Connection;
use serde::{Deserialize, Serialize};
use space_client::__private::{Access, Secret, check_address};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::node::Node;
use super::steward::is_majority;
use super::wire::{self, Fault, GREETING_BYTES};
use super::{FRESH, MEMBERS};
use crate::clock::Clock;
use crate::engine::credentials::Tokens;
use crate::engine::time::Time;
use crate::journal::raft::{Address, Badge, MemberId, Membership};
use crate::net::GREETING;

/// A learner that lacks no more entries than this gets its vote.
const CAUGHT_UP: u64 = 64;
/// How long a change may take before its outcome is called unknown.
pub const CHANGE: Duration = Duration::from_secs(10);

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

/// The cluster as one member sees it.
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
    fn is_caught_up(&self) -> bool {
        matches!(self.role, Role::Follower | Role::Learner)
            && self.lag.is_some_and(|lag| lag <= CAUGHT_UP)
    }
}

impl Status {
    pub fn addresses(&self) -> Vec<String> {
        self.members.iter().map(|member| member.address.0.clone()).collect()
    }
}

#[derive(Serialize, Deserialize)]
struct Request {
    token: Secret<String>,
    command: Command,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Command {
    Status,
    Add(Address),
    Remove(MemberId),
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Status(Status),
    /// What the new member's folder needs.
    Added {
        badge: Badge,
        key: Secret<Vec<u8>>,
        tokens: Tokens,
    },
    Removed,
    Refused(String),
}

pub async fn ask(connection: &Connection, token: &str, command: Command) -> Result<Answer, Fault> {
    wire::call(connection, &Request { token: Secret(token.to_owned()), command }).await
}

pub(super) async fn serve(
    node: Arc<Node>,
    connection: Connection,
    _place: OwnedSemaphorePermit,
) -> Result<(), Fault> {
    let greeting = async {
        let (out, mut input) = connection.accept_bi().await?;
        Ok::<_, Fault>((out, wire::receive(&mut input, GREETING_BYTES).await?, input))
    };
    let (mut out, Request { token, command }, _input) = timeout(GREETING, greeting).await??;
    let access = node.credentials().check(&token.0, Clock::start(Time(0)).now());
    let answer = match (access, command) {
        (None, _) => Err("not authorized: the server does not know the token".into()),
        (_, Command::Status) => Ok(Answer::Status(node.status.borrow().clone())),
        (Some(Access::ReadOnly), _) => {
            Err("not authorized: the token is read-only; this needs the full token".into())
        }
        (_, Command::Add(address)) => change(&node, add(&node, address)).await,
        (_, Command::Remove(id)) => change(&node, remove(&node, id)).await,
    };
    wire::send(&mut out, &answer.unwrap_or_else(|fault| Answer::Refused(fault.to_string())))
        .await?;
    drop(out);
    // Closing would discard the answer.
    timeout(GREETING, connection.closed()).await?;
    Ok(())
}

async fn change(
    node: &Node,
    work: impl Future<Output = Result<Answer, Fault>>,
) -> Result<Answer, Fault> {
    let alone = async {
        let _alone = node.changing.lock().await;
        // After this, the metrics and the replica show every earlier change.
        node.raft
            .ensure_linearizable()
            .await
            .map_err(|_| "the leader has changed, or reaches no majority; try again")?;
        work.await
    };
    timeout(CHANGE, alone).await.map_err(|_| "the change may or may not happen: no majority has confirmed it; see `space cluster status`")?
}

async fn add(node: &Node, address: Address) -> Result<Answer, Fault> {
    check_address(&address.0)?;
    let membership = Arc::clone(&node.raft.metrics().borrow().membership_config);
    if let Some((id, _)) = membership.nodes().find(|(_, other)| **other == address) {
        return Err(format!("member {id} is at that address; remove it first").into());
    } else if membership.nodes().count() >= MEMBERS {
        return Err(format!("a cluster has at most {MEMBERS} members").into());
    }
    let id = MemberId(node.machine.replica().head.highest_member.0 + 1);
    node.raft.add_learner(id, address.clone(), false).await?;
    tracing::info!(member = %id, address = address.0, "added a member, which gets its vote once it has caught up");
    let first_members =
        membership.nodes().map(|(_, other)| other.clone()).chain([address.clone()]).collect();
    let credentials = node.credentials();
    Ok(Answer::Added {
        badge: Badge { id, address, first_members, ..node.badge.clone() },
        key: credentials.key.clone(),
        tokens: credentials.kept().clone(),
    })
}

async fn remove(node: &Node, id: MemberId) -> Result<Answer, Fault> {
    let membership = Arc::clone(&node.raft.metrics().borrow().membership_config);
    let rest: BTreeSet<_> = membership.voter_ids().filter(|other| *other != id).collect();
    // A change that its new majority cannot confirm stops the space, so old signs of life will not do.
    let asked = Instant::now();
    tokio::time::sleep(FRESH).await;
    let status = node.status.borrow().clone();
    let is_well = |member: &MemberStatus| {
        member.id == node.badge.id
            || member.is_caught_up()
                && node.links.get_or_start(member.id, &member.address).has_answered_since(asked)
    };
    let is_well =
        |id: &MemberId| status.members.iter().any(|member| member.id == *id && is_well(member));
    let change = if membership.membership().get_node(&id).is_none() {
        return Err(format!("there is no member {id}").into());
    } else if membership.voter_ids().all(|voter| voter != id) {
        ChangeMembers::RemoveNodes([id].into())
    } else if id == node.badge.id && rest.len() == 1 {
        // If it stepped down before the other had heard all, neither could be elected.
        return Err("the leader of two members cannot be removed; add a third first".into());
    } else if is_majority(&Membership::new(vec![rest], None), is_well) {
        ChangeMembers::RemoveVoters([id].into())
    } else {
        return Err(format!(
            "without member {id}, no majority of the others would be running and caught up"
        )
        .into());
    };
    node.raft.change_membership(change, false).await?;
    tracing::info!(member = %id, "removed a member");
    Ok(Answer::Removed)
}

/// The learners that have caught up. It is none at all if an earlier leader left a change half done.
pub(super) fn due_promotion(node: &Node) -> Option<BTreeSet<MemberId>> {
    let (metrics, status) = (node.raft.metrics(), node.status.borrow());
    let metrics = metrics.borrow();
    let membership = metrics.membership_config.membership();
    if node.changing.try_lock().is_err()
        || metrics.last_applied < *metrics.membership_config.log_id()
    {
        return None;
    } else if membership.get_joint_config().len() > 1 {
        return Some(BTreeSet::new());
    }
    let has_entries = |id| {
        metrics
            .replication
            .as_ref()
            .is_some_and(|matched| matched.get(&id).is_some_and(Option::is_some))
    };
    let is_close =
        |id| status.members.iter().any(|member| member.id == id && member.is_caught_up());
    Some(
        membership
            .learner_ids()
            .filter(|id| has_entries(*id) && is_close(*id))
            .collect::<BTreeSet<_>>(),
    )
    .filter(|due| !due.is_empty())
}

pub(super) async fn promote(node: Arc<Node>, learners: BTreeSet<MemberId>) {
    let _alone = node.changing.lock().await;
    match node.raft.change_membership(ChangeMembers::AddVoterIds(learners), false).await {
        Ok(done) => tracing::info!(
            voters = done.membership.map_or(0, |membership| membership.voter_ids().count()),
            "the voters have changed"
        ),
        Err(error) => tracing::debug!(%error, "a promotion failed, and will be tried again"),
    }
}
