//! Hands the lead to another member, so that clients do not wait for a silence to be noticed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::link::{Contact, MemberLink};
use super::node::{Node, Tenure};
use super::status::Role;
use super::wire::{Fault, Request};
use crate::journal::raft::Vote;

const POLL: Duration = Duration::from_millis(2);

/// While this lives, the engine keeps its clients, but nothing more is proposed.
pub struct Finishing<'a>(&'a Node);

impl<'a> Finishing<'a> {
    pub fn begin(node: &'a Node) -> Self {
        node.tenure.send_replace(Tenure::Finishing);
        Self(node)
    }

    /// If this fails, the others elect a leader as they would after a crash.
    pub async fn hand_over(self) {
        let patience = 2 * self.0.election_time();
        match timeout(patience, self.pass_on())
            .await
            .unwrap_or_else(|_| Err("it took too long".into()))
        {
            Ok(()) => tracing::info!("handed the lead over"),
            Err(fault) => tracing::info!("the lead was not handed over: {fault}"),
        }
    }

    async fn pass_on(&self) -> Result<(), Fault> {
        let node = self.0;
        // After this, all that has been proposed is in the log.
        let vote = node.raft.with_raft_state(|state| *state.vote_ref()).await?;
        let has_all = |link: &Arc<MemberLink>| link.state().matched(vote) >= node.log.last_entry();
        let heir = loop {
            let heirs = Some(heirs(node)).filter(|heirs| !heirs.is_empty());
            match heirs.ok_or("no other member can take it")?.into_iter().find(has_all) {
                Some(heir) => break heir,
                None => sleep(POLL).await,
            }
        };
        if !heir.call::<bool>(&Request::TakeOver(vote)).await? {
            return Err(format!("member {} has declined", heir.id).into());
        }
        // Only now are the clients let go: the heir keeps them waiting, where a follower would turn them away.
        node.tenure.send_replace(Tenure::Yielded);
        node.changed.notify_one();
        // It may need this member's vote.
        while heir
            .state()
            .contact
            .as_ref()
            .is_ok_and(|contact| contact.report.pong.role != Role::Leader)
        {
            sleep(POLL).await;
        }
        Ok(())
    }
}

impl Drop for Finishing<'_> {
    fn drop(&mut self) {
        let is_stopping = self.0.is_stopping.load(Relaxed);
        self.0.tenure.send_replace(if is_stopping { Tenure::Yielded } else { Tenure::Willing });
    }
}

/// The voters that are well, and new enough to be asked.
fn heirs(node: &Node) -> Vec<Arc<MemberLink>> {
    let membership = Arc::clone(&node.raft.metrics().borrow().membership_config);
    let mut links = node.links.all();
    links.retain(|link| {
        let stays =
            |contact: &Contact| contact.report.vitals.as_ref().is_some_and(|its| !its.is_leaving);
        membership.voter_ids().any(|voter| voter == link.id)
            && !node.status.borrow().diagnosis.troubles.contains_key(&link.id)
            && link.state().contact.as_ref().is_ok_and(stays)
    });
    links
}

/// For an orderly stop. From now on this member does not lead.
pub async fn leave(node: Arc<Node>) {
    node.is_stopping.store(true, Relaxed);
    let (leads, finishing) = (node.status.borrow().role == Role::Leader, Finishing::begin(&node));
    if leads && !node.links.all().is_empty() {
        finishing.hand_over().await;
    }
}

/// The heir's part. Returns once its requests for votes are on their way.
pub async fn take_over(node: &Node, leader: Vote) -> Result<bool, Fault> {
    let agrees =
        node.raft.metrics().borrow().vote == leader && *node.tenure.borrow() == Tenure::Willing;
    if agrees {
        node.raft.trigger().elect().await?;
        node.raft.with_raft_state(|_| ()).await?;
    }
    Ok(agrees)
}
