//! One client's connection: the handshake, the greeting, and why it ends.

use std::rc::Rc;
use std::time::Duration;

use quinn::{Connection, Incoming, RecvStream, SendStream};
use space_client::net::{
    LinkError, Receiver, SIDE_STREAMS, Sender, Streams, Transfers, alpn, close,
};
use space_core::text::printable;
use space_core::wire::{
    CloseCode, Hello, Introduction, MAX_HELLO_BYTES, Malformed, Protocol, ServerMessage,
};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;
use tracing::debug;

use super::exchange::exchange;
use crate::engine::clients::Rejection;
use crate::runtime::Backend;

/// The time allowed for the handshake. Each lost packet doubles QUIC's pause before it tries again.
const HANDSHAKE: Duration = Duration::from_secs(15);
/// The time allowed for the greeting, on a quick link.
pub const GREETING: Duration = Duration::from_secs(5);
/// This many round trips are added to that, up to the handshake's time.
const ROUND_TRIPS: u32 = 30;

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

impl Ending {
    #[cfg_attr(not(feature = "cluster"), expect(unused_variables))]
    fn of(rejection: Rejection, protocol: Protocol) -> Self {
        match rejection {
            Rejection::Forgotten => Self(CloseCode::Forgotten, "unknown client".to_owned()),
            #[cfg(feature = "cluster")]
            Rejection::NotLeader { members, why } => match protocol {
                Protocol::V1 => Self(CloseCode::NotLeader, members.join(",")),
                Protocol::V2 => Self(CloseCode::NotLeader, format!("{}\n{why}", members.join(","))),
            },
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
    let peer = incoming.remote_address();
    let Ok(Ok(connection)) = timeout(HANDSHAKE, incoming).await else {
        return debug!(%peer, "a handshake failed");
    };
    let name = alpn(&connection).unwrap_or_default();
    let Some(protocol) = Protocol::from_alpn(&name) else {
        if let Some(adopt) = others {
            adopt(&name, connection, place);
        }
        return;
    };
    let session = async {
        let patience = (GREETING + connection.rtt() * ROUND_TRIPS).min(HANDSHAKE);
        let greeting = timeout(patience, read_hello(&connection, protocol)).await;
        // Being late is no breach of the protocol, after which a client would fail its calls.
        let ((hello, introduction), outgoing, incoming) =
            greeting.map_err(|_| Ending(CloseCode::Done, "no Hello came in time".to_owned()))??;
        let channel =
            backend.admit(&hello).await.map_err(|rejection| Ending::of(rejection, protocol))?;
        drop(place);
        debug!(%peer, resumed = hello.resume, name = ?introduction.name, "a client connected");
        let knows = introduction.knows;
        channel.introduce(introduction);

        connection.set_max_concurrent_uni_streams(SIDE_STREAMS.into());
        let sizes = channel.welcome();
        let (max_content, transfers) =
            (sizes.entry_bytes + sizes.template_bytes, Transfers::default());
        let receiver = Receiver::new(
            connection.clone(),
            incoming,
            max_content,
            transfers.clone(),
            channel.allowance(),
        );
        let mut sender = Sender::new(connection.clone(), outgoing, transfers);
        if protocol != Protocol::V1 {
            sender.push(ServerMessage::Knows(channel.features()));
        }
        Ok::<_, Ending>(exchange(&connection, &channel, sender, receiver, knows).await?)
    };
    let Ending(code, reason) = session
        .await
        .map_or_else(|ending| ending, |reason| Ending(CloseCode::Done, reason.to_owned()));
    debug!(%peer, ?code, reason, "a connection ended");
    close(&connection, code, &reason);
}

async fn read_hello(
    connection: &Connection,
    protocol: Protocol,
) -> Result<((Hello, Introduction), Streams<SendStream>, Streams<RecvStream>), LinkError> {
    let (main_out, main_in) = connection.accept_bi().await?;
    let (control_out, control_in) = match protocol {
        Protocol::V1 => None,
        Protocol::V2 => Some(connection.accept_bi().await?),
    }
    .unzip();
    let mut incoming = Streams { main: main_in, control: control_in };
    let stream = incoming.control.as_mut().unwrap_or(&mut incoming.main);
    let (mut buffer, mut filled) = ([0; MAX_HELLO_BYTES], 0);
    loop {
        if let Some(greeting) = Hello::decode(&buffer[..filled], protocol)? {
            return Ok((greeting, Streams { main: main_out, control: control_out }, incoming));
        }
        filled += stream
            .read(&mut buffer[filled..])
            .await?
            .ok_or_else(|| Malformed::new("the Hello is cut short"))?;
    }
}
