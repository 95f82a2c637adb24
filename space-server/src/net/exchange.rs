//! Carries one client's messages both ways, once it has been admitted.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::time::Duration;

use quinn::Connection;
use space_client::net::{LinkError, Reading, Receiver, Sender};
use space_core::wire::{ClientMessage, ServerMessage};
use tokio::time::timeout;

use super::announced::Announced;
use crate::runtime::ClientChannel;

/// Closing discards what is unsent, so a farewell gets this long after the last sign of progress.
const FAREWELL: Duration = Duration::from_secs(5);

/// Gives the reason for an orderly end.
pub async fn exchange(
    connection: &Connection,
    channel: &ClientChannel,
    sender: Sender<ServerMessage>,
    receiver: Receiver<ClientMessage>,
) -> Result<&'static str, LinkError> {
    tokio::select! {
        biased;
        ended = inward(channel, receiver) => ended,
        ended = outward(connection, channel, sender) => ended,
    }
}

async fn inward(
    channel: &ClientChannel,
    mut receiver: Receiver<ClientMessage>,
) -> Result<&'static str, LinkError> {
    let (mut messages, mut announced) = (Vec::new(), Announced::default());
    loop {
        let reading = channel.room_for();
        let more_room = async {
            if reading == Reading::Everything {
                pending().await
            } else {
                channel.room_beyond(reading).await
            }
        };
        tokio::select! {
            biased;
            received = receiver.receive(&mut messages, reading) => received?,
            () = more_room => continue,
        }
        messages.iter().try_for_each(|message| announced.check(message))?;
        channel.submit(&mut messages).await;
    }
}

async fn outward(
    connection: &Connection,
    channel: &ClientChannel,
    mut sender: Sender<ServerMessage>,
) -> Result<&'static str, LinkError> {
    let mut messages = Vec::new();
    while flushing(&mut sender, channel, channel.next_batch(&mut messages)).await? {
        let is_last = messages.contains(&ServerMessage::Farewell);
        messages.drain(..).for_each(|message| sender.push(message));
        if is_last {
            flushing(&mut sender, channel, closed_or_stuck(connection)).await?;
            return Ok("the client said goodbye");
        }
    }
    Ok("the client has a newer connection, or may no longer use this one")
}

/// Goes on sending what is queued, while it waits for `until`.
async fn flushing<T>(
    sender: &mut Sender<ServerMessage>,
    channel: &ClientChannel,
    until: impl Future<Output = T>,
) -> Result<T, LinkError> {
    let mut until = pin!(until);
    poll_fn(|context| {
        sender.poll_flush(context)?;
        channel.set_unsent(sender.unsent());
        until.as_mut().poll(context).map(Ok)
    })
    .await
}

async fn closed_or_stuck(connection: &Connection) {
    let mut sent = None;
    while sent.replace(connection.stats().frame_tx.stream) != sent
        && timeout(FAREWELL, connection.closed()).await.is_err()
    {}
}
