//! Answers the other members.

use std::sync::Arc;

use bytes::Bytes;
use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use quinn::{Connection, RecvStream, SendStream};
use space_client::net::{RECEIVE_WINDOW, close};
use space_core::wire::CloseCode;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::node::Node;
use super::wire::{self, FRAME_BYTES, Fault, GREETING_BYTES, Greeting, Request, Side};
use crate::error::ServerError;
use crate::journal::raft::{MemberId, Meta, Types, Vote};
use crate::net::GREETING;

/// The requests that one member may have open.
const STREAMS: u32 = 256;

pub async fn serve(node: Arc<Node>, connection: Connection, place: OwnedSemaphorePermit) {
    if let Err(fault) =
        timeout(GREETING, admit(&node, &connection)).await.unwrap_or_else(|late| Err(late.into()))
    {
        tracing::debug!(peer = %connection.remote_address(), %fault, "refused a member");
        return close(&connection, CloseCode::Unauthorized, &fault.to_string());
    }
    drop(place);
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
    if !matches!(request, Request::Snapshot(..)) {
        input.read_to_end(0).await?;
    }
    match request {
        Request::Ping => wire::send(&mut out, &node.pong()).await,
        Request::Vote(request) => wire::send(&mut out, &node.raft.vote(request).await?).await,
        Request::Append(request) => wire::send(&mut out, &append(&node, request).await?).await,
        Request::Snapshot(vote, meta) => {
            let installed = install(&node, vote, meta, &mut input).await;
            wire::send(
                &mut out,
                &installed
                    .inspect_err(|fault| tracing::warn!(%fault, "a snapshot was not received"))?,
            )
            .await
        }
    }
}

async fn append(
    node: &Node,
    request: AppendEntriesRequest<Types>,
) -> Result<AppendEntriesResponse<MemberId>, Fault> {
    let response = node.raft.append_entries(request).await?;
    if !matches!(response, AppendEntriesResponse::HigherVote(_)) {
        node.note_leader();
    }
    Ok(response)
}

/// The file is made real first: openraft purges the log without waiting for the state machine.
async fn install(
    node: &Node,
    vote: Vote,
    meta: Meta,
    input: &mut RecvStream,
) -> Result<Vote, Fault> {
    let heartbeat =
        AppendEntriesRequest { vote, prev_log_id: None, entries: Vec::new(), leader_commit: None };
    if let AppendEntriesResponse::HigherVote(higher) = append(node, heartbeat).await? {
        return Ok(higher);
    }
    let alone = node.machine.lock_files().await;
    if node.raft.metrics().borrow().last_applied >= meta.last_log_id {
        return Ok(vote);
    }
    let (file, (sender, mut records)) =
        (node.machine.file(meta.last_log_id.unwrap_or_default().index), mpsc::channel::<Bytes>(2));
    tracing::info!(index = file.index, "receiving a snapshot");
    let writer = tokio::task::spawn_blocking(move || {
        let failed =
            |cause| ServerError::file(file.folder.path().join(file.part().to_string()), cause);
        file.copy(|write| {
            loop {
                match records.blocking_recv() {
                    Some(record) if record.is_empty() => return Ok(()),
                    Some(record) => write(&record).map_err(failed)?,
                    None => return Err(failed("it was cut short".to_owned())),
                }
            }
        })
        .map(|()| alone)
    });
    let receive = async {
        while let Ok(record) = wire::receive::<Bytes>(input, FRAME_BYTES).await {
            let is_last = record.is_empty();
            if sender.send(record).await.is_err() || is_last {
                break;
            }
        }
    };
    // A leader that hangs halfway must not hold up the next one's snapshot.
    let mut votes = node.raft.server_metrics();
    tokio::select! {
    () = receive => {}
    _ = votes.wait_for(|metrics| metrics.vote > vote) => {}
    }
    drop(sender);
    let _alone = writer.await??;
    Ok(node
        .raft
        .install_full_snapshot(vote, Snapshot { meta, snapshot: Box::new(None) })
        .await?
        .vote)
}
