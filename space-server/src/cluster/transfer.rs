//! A snapshot's way from one member's folder to another's, a record at a time.

use bytes::Bytes;
use quinn::{Connection, RecvStream};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::wire::{self, FRAME_BYTES, Fault, GREETING_BYTES, Request};
use crate::error::ServerError;
use crate::journal::raft::{Meta, SnapshotFile, Vote};

/// Gives the receiver's vote.
pub async fn send_snapshot(
    connection: &Connection,
    vote: Vote,
    meta: Meta,
    file: SnapshotFile,
) -> Result<Vote, Fault> {
    let (mut out, mut back) = connection.open_bi().await?;
    wire::send(&mut out, &Request::Snapshot(vote, meta)).await?;
    let (sender, mut records) = mpsc::channel(2);
    let reader = spawn_blocking(move || {
        file.read(|_, content| {
            sender
                .blocking_send(Bytes::copy_from_slice(content))
                .map_err(|_| "it was not wanted".to_owned())
        })
    });
    let send = async {
        while let Some(record) = records.recv().await {
            wire::send(&mut out, &record).await?;
        }
        reader.await??;
        wire::send(&mut out, &Bytes::new()).await
    };
    // The receiver may answer without reading it all.
    let mut answer = std::pin::pin!(wire::receive::<Vote>(&mut back, GREETING_BYTES));
    let sent = tokio::select! {
        answered = &mut answer => return answered,
        sent = send => sent,
    };
    drop(out);
    answer.await.map_err(|fault| sent.err().unwrap_or(fault))
}

/// Makes the file, unless `called_off` ends first. `guard` is held for as long as it is being written.
pub async fn receive_snapshot<G: Send + 'static>(
    input: &mut RecvStream,
    file: SnapshotFile,
    guard: G,
    called_off: impl Future<Output = ()>,
) -> Result<G, Fault> {
    let (sender, mut records) = mpsc::channel::<Bytes>(2);
    let writer = spawn_blocking(move || {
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
        .map(|()| guard)
    });
    let receive = async {
        while let Ok(record) = wire::receive::<Bytes>(input, FRAME_BYTES).await {
            let is_last = record.is_empty();
            if sender.send(record).await.is_err() || is_last {
                break;
            }
        }
    };
    tokio::select! {
        () = receive => {}
        () = called_off => {}
    }
    drop(sender);
    Ok(writer.await??)
}
