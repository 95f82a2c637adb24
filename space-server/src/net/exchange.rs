//! Carries one client's messages both ways, once it has been admitted.

use std::convert::Infallible;
use std::future::{pending, poll_fn};
use std::pin::pin;
use std::time::Duration;

use quinn::Connection;
use space_client::net::{
    LinkError, RECEIVE_WINDOW, Reading, Receiver, STREAM_WINDOW, Sender, when_woken,
};
use space_core::wire::{ClientMessage, Features, Routed, ServerMessage};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::announced::Announced;
use crate::runtime::{ClientChannel, Inbox};

/// Closing discards what is unsent, so a farewell gets this long after the last sign of progress.
const FAREWELL: Duration = Duration::from_secs(5);

/// How long a client that holds too much of the room for replies may read nothing.
const HOARDING: Duration = Duration::from_secs(10);

const PULSE: Duration = Duration::from_millis(500);

/// Gives the reason for an orderly end.
pub async fn exchange(
    connection: &Connection,
    channel: &ClientChannel,
    sender: Sender<ServerMessage>,
    receiver: Receiver<ClientMessage>,
    knows: Features,
) -> Result<&'static str, LinkError> {
    let heard = Notify::new();
    let (pulse, hoarding) =
        (pin!(pulse(connection, channel, &heard)), pin!(hoarding(connection, channel)));
    tokio::select! {
        biased;
        ended = inward(connection, channel, receiver, &heard) => ended,
        ended = outward(connection, channel, sender) => ended,
        never = when_woken(pulse), if knows.includes(Features::PULSE) => match never {},
        () = when_woken(hoarding) => {
            Ok("the server is short of memory, and the client does not read its replies")
        }
    }
}

async fn inward(
    connection: &Connection,
    channel: &ClientChannel,
    mut receiver: Receiver<ClientMessage>,
    heard: &Notify,
) -> Result<&'static str, LinkError> {
    let (mut messages, mut inbox, mut announced) =
        (Vec::new(), Inbox::default(), Announced::default());
    let mut window = 0;
    loop {
        fit_window(connection, channel, &mut window);
        let has_moved = !inbox.is_empty() && channel.submit(&mut inbox).await;
        let room = channel.room_for();
        // Renewals must not wait behind calls that take many steps, or for which there is no room.
        let reading = match inbox.is_empty() {
            true => room,
            false if inbox.has_control() => Reading::Nothing,
            false => room.min(Reading::ControlOnly),
        };
        if inbox.is_empty() {
            for call in receiver.take_refused() {
                announced.note_refused(call)?;
                channel.refuse(call);
            }
        }
        let has_more = !inbox.is_empty() && (has_moved || room == Reading::Everything);
        let can_go_on = async {
            match room {
                _ if has_more => {}
                Reading::Everything => pending().await,
                _ => channel.room_beyond(room).await,
            }
        };
        tokio::select! {
            biased;
            received = receiver.receive(&mut messages, reading) => received?,
            () = can_go_on => continue,
        }
        heard.notify_one();
        messages.iter().try_for_each(|message| announced.check(message))?;
        inbox.fill(&mut messages);
    }
}

/// QUIC would acknowledge the client's packets even if nothing else here worked. An idle client gets none.
async fn pulse(connection: &Connection, channel: &ClientChannel, heard: &Notify) -> Infallible {
    let received = || connection.stats().frame_rx.stream;
    loop {
        let before = received();
        if channel.is_served() {
            // One that is lost is soon followed by another.
            let _ = connection.send_datagram([0][..].into());
        }
        tokio::time::sleep(PULSE).await;
        if received() == before && !channel.is_kept_waiting() {
            heard.notified().await;
        }
    }
}

/// With very many connections for the memory, QUIC may hold less for each.
fn fit_window(connection: &Connection, channel: &ClientChannel, window: &mut u32) {
    let fitting =
        channel.window(STREAM_WINDOW as usize).map_or(RECEIVE_WINDOW, |bytes| 1 << bytes.ilog2());
    if std::mem::replace(window, fitting) != fitting {
        connection.set_receive_window(fitting.into());
        connection.set_send_window(fitting.into());
    }
}

/// Ends when the client has long read nothing, while its replies keep entries in memory that others need.
async fn hoarding(connection: &Connection, channel: &ClientChannel) {
    let mut sent = None;
    loop {
        tokio::time::sleep(HOARDING).await;
        let now = channel.is_overdrawn().then(|| connection.stats().frame_tx.stream);
        if std::mem::replace(&mut sent, now) == now && now.is_some() {
            return;
        }
    }
}

async fn outward(
    connection: &Connection,
    channel: &ClientChannel,
    mut sender: Sender<ServerMessage>,
) -> Result<&'static str, LinkError> {
    let mut messages = Vec::new();
    while flushing(&mut sender, channel, channel.next_batch(&mut messages)).await? {
        let is_last = messages.iter().any(Routed::is_last);
        sender.push_all(&mut messages);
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
