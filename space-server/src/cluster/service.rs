//! Answers the other members.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use openraft::Snapshot;
use quinn::{Connection, RecvStream, SendStream};
use space_client::net::{RECEIVE_WINDOW, close};
use space_core::wire::CloseCode;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::handover::take_over;
use super::node::Node;
use super::pipeline::merge;
use super::report::Report;
use super::transfer::receive_snapshot;
use super::wire::{
    self, Append, Appended, FRAME_BYTES, Fault, GREETING_BYTES, Greeting, Request, Side,
};
use crate::journal::raft::{Meta, Vote};
use crate::net::GREETING;

/// The requests that one member may have open.
const STREAMS: u32 = 256;
const WAITING_APPENDS: usize = 32;
/// About the most that goes into one record of the log.
const MERGED_BYTES: usize = 8 << 20;

pub async fn serve(node: Arc<Node>, connection: Connection, place: OwnedSemaphorePermit) {
    if let Err(fault) =
        timeout(GREETING, admit(&node, &connection)).await.unwrap_or_else(|late| Err(late.into()))
    {
        tracing::debug!(peer = %connection.remote_address(), %fault, "refused a member");
        return close(&connection, CloseCode::Unauthorized, &fault.to_string());
    }
    drop(place);
    node.links.dialer.note_dialled();
    let mut requests = JoinSet::new();
    while let Ok((out, input)) = connection.accept_bi().await {
        while requests.try_join_next().is_some() {}
        requests.spawn(answer(Arc::clone(&node), out, input));
    }
    // A snapshot that has arrived is still installed.
    requests.detach_all();
}

async fn admit(node: &Node, connection: &Connection) -> Result<(), Fault> {
    let (mut out, mut input) = connection.accept_bi().await?;
    let Greeting { to, proof } = wire::receive(&mut input, GREETING_BYTES).await?;
    Side::Dialer.verify(connection, &node.identity, &proof)?;
    if to != node.identity.id {
        return Err(
            format!("member {} is at that address, not member {to}", node.identity.id).into()
        );
    }
    connection.set_receive_window(RECEIVE_WINDOW.into());
    connection.set_max_concurrent_bi_streams(STREAMS.into());
    wire::send(&mut out, &Side::Listener.prove(connection, &node.identity)?).await
}

async fn answer(node: Arc<Node>, mut out: SendStream, mut input: RecvStream) -> Result<(), Fault> {
    let request = wire::receive(&mut input, FRAME_BYTES).await?;
    if !matches!(request, Request::Snapshot(..) | Request::Appends) {
        wire::expect_end(&mut input).await?;
    }
    match request {
        Request::Ping => match node.report() {
            Report { pong, vitals: Some(vitals) } => wire::send(&mut out, &(pong, vitals)).await,
            Report { pong, vitals: None } => wire::send(&mut out, &pong).await,
        },
        _ if node.is_damaged.load(Relaxed) => Err("this member has lost entries".into()),
        Request::Vote(request) => {
            node.outwait_lease().await;
            wire::send(&mut out, &node.raft.vote(request).await?).await
        }
        Request::Append(request) => wire::send(&mut out, &append(&node, request).await?).await,
        Request::Appends => append_all(&node, &mut out, &mut input).await,
        Request::TakeOver(vote) => wire::send(&mut out, &take_over(&node, vote).await?).await,
        Request::Snapshot(vote, meta) => {
            let installed = install(&node, vote, meta, &mut input).await;
            let vote = installed
                .inspect_err(|fault| tracing::warn!(%fault, "a snapshot was not received"))?;
            wire::send(&mut out, &vote).await
        }
    }
}

async fn append(node: &Node, request: Append) -> Result<Appended, Fault> {
    let (vote, response) = (request.vote, node.raft.append_entries(request).await?);
    if !matches!(response, Appended::HigherVote(_)) {
        node.note_fed(vote);
    }
    Ok(response)
}

/// All that arrives during one sync shares the next.
async fn append_all(
    node: &Node,
    out: &mut SendStream,
    input: &mut RecvStream,
) -> Result<(), Fault> {
    let (arrived, mut waiting) = mpsc::channel(WAITING_APPENDS);
    let receive = async {
        loop {
            arrived.send(wire::receive::<Append>(input, FRAME_BYTES).await?).await?;
        }
    };
    let store = async {
        while let Some(mut request) = waiting.recv().await {
            let count = merge(&mut request, MERGED_BYTES, || waiting.try_recv().ok())?;
            wire::send(out, &(count, append(node, request).await?)).await?;
        }
        Ok(())
    };
    tokio::select! {
        biased;
        ended = receive => ended,
        ended = store => ended,
    }
}

/// The file is made real first: openraft purges the log without waiting for the state machine.
async fn install(
    node: &Node,
    vote: Vote,
    meta: Meta,
    input: &mut RecvStream,
) -> Result<Vote, Fault> {
    let heartbeat = Append { vote, prev_log_id: None, entries: Vec::new(), leader_commit: None };
    if let Appended::HigherVote(higher) = append(node, heartbeat).await? {
        return Ok(higher);
    }
    let alone = node.machine.lock_files().await;
    if node.raft.metrics().borrow().last_applied >= meta.last_log_id {
        return Ok(vote);
    }
    let file = node.machine.file(meta.last_log_id.unwrap_or_default().index);
    tracing::info!(index = file.index, "receiving a snapshot");
    // A leader that hangs halfway must not hold up the next one's snapshot.
    let mut votes = node.raft.server_metrics();
    let is_deposed = async { drop(votes.wait_for(|metrics| metrics.vote > vote).await) };
    let _alone = receive_snapshot(input, file, alone, is_deposed).await?;
    let snapshot = Snapshot { meta, snapshot: Box::new(None) };
    Ok(node.raft.install_full_snapshot(vote, snapshot).await?.vote)
}
