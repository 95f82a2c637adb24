//! Starts an engine when this member has become the leader.

use std::convert::Infallible;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use super::node::{Node, Tenure};
use crate::engine::Engine;
use crate::journal::next_run;
use crate::journal::raft::{Proposal, Proposer, RaftJournal};
use crate::runtime::Clock;

/// An engine that may serve until `over` ends.
pub struct Leadership {
    pub engine: Engine,
    pub clock: Clock,
    pub journal: RaftJournal,
    pub over: oneshot::Receiver<Infallible>,
}

/// Runs an engine until it can no longer be sure that it leads, or the lead has been handed over.
pub(super) async fn lead(node: Arc<Node>, leaderships: mpsc::UnboundedSender<Leadership>) {
    let (mut tenure, (_going_on, over)) = (node.tenure.subscribe(), oneshot::channel());
    tokio::select! {
        biased;
        _ = tenure.wait_for(|tenure| *tenure != Tenure::Willing) => {}
        _ = propose(&node, leaderships, over) => return,
    }
    let _ = tenure.wait_for(|tenure| *tenure != Tenure::Finishing).await;
}

/// Builds an engine from all that is committed, hands it to the server's thread, and proposes its batches.
async fn propose(
    node: &Arc<Node>,
    leaderships: mpsc::UnboundedSender<Leadership>,
    over: oneshot::Receiver<Infallible>,
) -> Option<Infallible> {
    let claim = node.raft.client_write(Proposal::Claim).await.ok()?.log_id;
    let builder = Arc::clone(node);
    let build = move || {
        let stored = Some(builder.machine.replica())
            .filter(|replica| replica.head.leadership == Some(claim))?
            .stored
            .clone();
        let clock = Clock::starting_at(builder.time_of(&stored));
        let run = next_run(stored.run, false, clock.now());
        let engine = Engine::recover(stored, run, builder.limits.clone(), clock.now());
        Some((engine.with_credentials(builder.credentials().clone()), clock))
    };
    let (engine, clock) = tokio::task::spawn_blocking(build).await.ok()??;
    let (proposer, journal) =
        Proposer::new(node.raft.clone(), node.machine.clone(), node.log.clone(), claim);
    leaderships.send(Leadership { engine, clock, journal, over }).ok()?;
    proposer.run().await
}
