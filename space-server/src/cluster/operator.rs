//! Answers an operator: how the cluster stands, and changes to its membership.
//!
//! This goes past the engine, since the status matters most when there is no leader.

use std::sync::Arc;

use quinn::Connection;
use space_core::wire::Access;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::commands::{Answer, CHANGE, Command, OperatorRequest};
use super::membership::{add, remove};
use super::node::Node;
use super::wire::{self, Fault, GREETING_BYTES};
use crate::net::GREETING;

pub(super) async fn serve(
    node: Arc<Node>,
    connection: Connection,
    _place: OwnedSemaphorePermit,
) -> Result<(), Fault> {
    let greeting = async {
        let (out, mut input) = connection.accept_bi().await?;
        Ok::<_, Fault>((out, wire::receive(&mut input, GREETING_BYTES).await?, input))
    };
    let (mut out, OperatorRequest { token, command }, _input) =
        timeout(GREETING, greeting).await??;
    let access = node.check_token(&token.0);
    let answer = match (access, command) {
        (None, _) => Err("not authorized: the server does not know the token".into()),
        (_, Command::Status) => Ok(Answer::Status(node.status.borrow().clone())),
        (Some(Access::ReadOnly), _) => {
            Err("not authorized: the token is read-only; this needs the full token".into())
        }
        (Some(Access::Named(_)), _) => Err(
            "not authorized: a named token cannot change the members; that needs the full token"
                .into(),
        ),
        (Some(Access::Full), Command::Add(address)) => change(&node, add(&node, address)).await,
        (Some(Access::Full), Command::Remove(id)) => change(&node, remove(&node, id)).await,
    };
    match answer.unwrap_or_else(|fault| Answer::Refused(fault.to_string())) {
        Answer::Status(status) => {
            let diagnosis = status.diagnosis.clone();
            wire::send(&mut out, &(Answer::Status(status), diagnosis)).await?;
        }
        answer => wire::send(&mut out, &answer).await?,
    }
    drop(out);
    // Closing would discard the answer.
    timeout(GREETING, connection.closed()).await?;
    Ok(())
}

pub(super) async fn change(
    node: &Node,
    work: impl Future<Output = Result<Answer, Fault>>,
) -> Result<Answer, Fault> {
    let alone = async {
        let _alone = node.changing.lock().await;
        if let Some(outage) = &node.status.borrow().diagnosis.outage {
            return Err(format!("nothing was changed: {outage}").into());
        }
        // After this, the metrics and the replica show every earlier change.
        node.raft
            .ensure_linearizable()
            .await
            .map_err(|_| "the leader has changed, or reaches no majority; try again")?;
        work.await
    };
    timeout(CHANGE, alone).await.map_err(|_| "the change may or may not happen: no majority has confirmed it; see `space cluster status`")?
}
