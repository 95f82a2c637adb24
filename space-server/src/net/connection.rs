//! One client's connection: the greeting, then messages both ways.

use std::rc::Rc;
use std::time::Duration;

use quinn::{Connection, Incoming, RecvStream, SendStream};
use space_client::net::{LinkError, RECEIVE_WINDOW, Receiver, SIDE_STREAMS, Sender, close};
use space_core::text::printable;
use space_core::wire::{
    ALPN, ClientMessage, CloseCode, Hello, MAX_HELLO_BYTES, Malformed, ServerMessage,
};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};
use tracing::debug;

use crate::engine::clients::Rejection;
use crate::runtime::{Backend, ClientChannel};

/// The time allowed for the handshake and the greeting together.
pub const GREETING: Duration = Duration::from_secs(5);

/// Closing discards what is unsent, so a farewell gets this long to arrive.
const FAREWELL: Duration = Duration::from_secs(2);

/// Takes over a connection that speaks another protocol than the clients'.
pub type OtherProtocols = Rc<dyn Fn(&[u8], Connection, OwnedSemaphorePermit)>;

/// Why the server ends a connection.
struct Ending(CloseCode, String);

impl From<LinkError> for Ending {
    fn from(error: LinkError) -> Self {
        match error {
            LinkError::Lost(cause) => Self(CloseCode::Done, printable(&cause.to_string())),
            LinkError::Malformed(cause) => Self(CloseCode::Malformed, cause.to_string()),
        }
    }
}

impl From<Rejection> for Ending {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Forgotten => Self(CloseCode::Forgotten, "unknown client".to_owned()),
            #[cfg(feature = "cluster")]
            Rejection::NotLeader(members) => Self(CloseCode::NotLeader, members.join(",")),
            Rejection::WrongToken => Self(CloseCode::Unauthorized, "wrong token".to_owned()),
            Rejection::OtherToken => {
                Self(CloseCode::Unauthorized, "the client id belongs to another token".to_owned())
            }
            Rejection::Stopping => Self(CloseCode::Stopping, "the server is stopping".to_owned()),
            Rejection::Full(limit) => Self(CloseCode::Full, limit.to_string()),
        }
    }
}

/// Anyone can cause these events, so they are logged at the debug level only.
pub async fn serve(
    incoming: Incoming,
    place: OwnedSemaphorePermit,
    backend: Rc<dyn Backend>,
    others: Option<OtherProtocols>,
) {
    let (peer, deadline) = (incoming.remote_address(), Instant::now() + GREETING);
    let Ok(Ok(connection)) = timeout_at(deadline, incoming).await else {
        return debug!(%peer, "a handshake failed");
    };
    if let Some(adopt) = others
        && let Some(protocol) = protocol(&connection).filter(|protocol| protocol != ALPN)
    {
        return adopt(&protocol, connection, place);
    }
    let session = async {
        let greeting = timeout_at(deadline, read_hello(&connection)).await;
        // Being late is no breach of the protocol, after which a client would fail its calls.
        let (hello, send, receive) =
            greeting.map_err(|_| Ending(CloseCode::Done, "no Hello came in time".to_owned()))??;
        let channel = backend.admit(&hello).await?;
        drop(place);
        debug!(%peer, resumed = hello.resume, "a client connected");
        connection.set_receive_window(RECEIVE_WINDOW.into());
        connection.set_max_concurrent_uni_streams(SIDE_STREAMS.into());
        let sizes = channel.welcome();
        let receiver =
            Receiver::new(connection.clone(), receive, sizes.entry_bytes + sizes.template_bytes);
        Ok(exchange(&connection, &channel, Sender::new(connection.clone(), send), receiver).await?)
    };
    let Ending(code, reason) = session
        .await
        .map_or_else(|ending| ending, |reason| Ending(CloseCode::Done, reason.to_owned()));
    debug!(%peer, ?code, reason, "a connection ended");
    close(&connection, code, &reason);
}

fn protocol(connection: &Connection) -> Option<Vec<u8>> {
    connection.handshake_data()?.downcast::<quinn::crypto::rustls::HandshakeData>().ok()?.protocol
}

async fn read_hello(connection: &Connection) -> Result<(Hello, SendStream, RecvStream), LinkError> {
    let (send, mut receive) = connection.accept_bi().await?;
    let (mut buffer, mut filled) = ([0; MAX_HELLO_BYTES], 0);
    loop {
        if let Some(hello) = Hello::decode(&buffer[..filled])? {
            return Ok((hello, send, receive));
        }
        filled += receive
            .read(&mut buffer[filled..])
            .await?
            .ok_or_else(|| Malformed::new("the Hello is cut short"))?;
    }
}

/// Gives the reason for an orderly end.
async fn exchange(
    connection: &Connection,
    channel: &ClientChannel,
    mut sender: Sender,
    mut receiver: Receiver<ClientMessage>,
) -> Result<&'static str, LinkError> {
    let inward = async {
        let mut messages = Vec::new();
        loop {
            receiver.receive(&mut messages).await?;
            channel.submit(&mut messages).await;
        }
    };
    let outward = async {
        let mut messages = Vec::new();
        while channel.next_batch(&mut messages).await {
            let is_last = messages.contains(&ServerMessage::Farewell);
            sender.send(&mut messages).await?;
            if is_last {
                let _ = timeout(FAREWELL, connection.closed()).await;
                return Ok("the client said goodbye");
            }
        }
        Ok("the client has a newer connection, or may no longer use this one")
    };
    tokio::select! {
        biased;
        ended = inward => ended,
        ended = outward => ended,
    }
}
