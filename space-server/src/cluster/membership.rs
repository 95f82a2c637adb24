//! Who is a member, and who has a vote: adding, promoting and removing.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use openraft::ChangeMembers;
use space_client::net::check_address;

use super::commands::Answer;
use super::handover::Finishing;
use super::node::Node;
use super::timing::FRESH;
use super::view::is_majority;
use super::wire::Fault;
use crate::journal::raft::{Address, MemberId, MemberIdentity, Membership};

/// The most members. More would only be slower, and their addresses would not fit a refusal.
pub const MEMBERS: usize = 9;

pub(super) async fn add(node: &Node, address: Address) -> Result<Answer, Fault> {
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
        identity: MemberIdentity { id, address, first_members, ..node.identity.clone() },
        key: credentials.key().clone(),
        tokens: credentials.kept().clone(),
    })
}

pub(super) async fn remove(node: &Node, id: MemberId) -> Result<Answer, Fault> {
    let membership = Arc::clone(&node.raft.metrics().borrow().membership_config);
    let rest: BTreeSet<_> = membership.voter_ids().filter(|other| *other != id).collect();
    // A change that its new majority cannot confirm stops the space, so old signs of life will not do.
    let asked = Instant::now();
    tokio::time::sleep(FRESH + 2 * node.slowness().0).await;
    let (status, links) = (node.status.borrow().clone(), node.links.all());
    let has_answered = |id| {
        let link = links.iter().find(|link| link.id == id);
        link.is_some_and(|link| {
            link.state().contact.as_ref().is_ok_and(|contact| contact.asked > asked)
        })
    };
    let is_well =
        |id: &MemberId| *id == node.identity.id || status.is_caught_up(*id) && has_answered(*id);
    let change = if membership.membership().get_node(&id).is_none() {
        return Err(format!("there is no member {id}").into());
    } else if membership.voter_ids().all(|voter| voter != id) {
        ChangeMembers::RemoveNodes([id].into())
    } else if id == node.identity.id && rest.len() == 1 {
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
    // With nothing after the change in the log, whoever has that can be elected.
    let finishing = (id == node.identity.id).then(|| Finishing::begin(node));
    node.raft.change_membership(change, false).await?;
    tracing::info!(member = %id, "removed a member");
    if let Some(finishing) = finishing {
        finishing.hand_over().await;
    }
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

    Some(
        membership
            .learner_ids()
            .filter(|id| has_entries(*id) && status.is_caught_up(*id))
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
