//! The streams of both protocols, over real QUIC on loopback into a live server.

use std::sync::LazyLock;
use std::time::Duration;

use space_client::net::dial_for;
use space_client::random::random;
use space_core::ids::ClientId;
use space_core::wire::{ClientMessage, Encoder, Features, Hello, Introduction, Protocol, Span};
use tokio::runtime::{Builder, Runtime};

use super::engine::limits;
use super::input::parts;
use crate::limits::Limits;
use crate::server::Server;

/// The two lowest bits of a part's kind choose its stream.
pub mod stream {
    pub const MAIN: u8 = 0;
    pub const CONTROL: u8 = 1;
    pub const SIDE: u8 = 2;
    /// The fourth is a side stream with this many zeros at its end, so that a short input can be a large message.
    pub const PADDING: usize = 129 << 10;
}

/// How long an input waits for the server to end the connection. It may be waiting for more.
const PATIENCE: Duration = Duration::from_millis(20);

static SERVER: LazyLock<(Runtime, Server)> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().expect("there is a runtime");
    let limits = Limits {
        entry_bytes: 1 << 20,
        memory_bytes: 8 << 20,
        lease: Duration::from_millis(100),
        ..limits()
    };
    // A fixed token cannot be rotated away.
    let server = runtime.block_on(Server::builder().limits(limits).token("full").start());
    (runtime, server.expect("a server starts"))
});

/// The first byte chooses the protocol.
pub fn streams(input: &[u8]) {
    let Some((choice, input)) = input.split_first() else { return };
    let (runtime, server) = &*SERVER;
    runtime.block_on(async {
        let (protocol, url) = (Protocol::ALL[usize::from(choice & 1)], server.url());
        let connection =
            dial_for(protocol.alpn(), &url, &url.address(), None, Duration::from_secs(60)).await;
        let connection = connection.expect("the server still accepts connections");
        let _ = tokio::time::timeout(PATIENCE * 50, send(&connection, protocol, input)).await;
        connection.close(0_u32.into(), b"");
        server.stats().await.expect("the engine still runs");
    });
}

async fn send(
    connection: &quinn::Connection,
    protocol: Protocol,
    input: &[u8],
) -> Result<(), Box<dyn std::error::Error>> {
    let hello = Hello {
        token: "full".into(),
        client: ClientId(random()),
        resume: false,
        retry_window: Span::ZERO,
    };
    let introduction = (protocol == Protocol::V2)
        .then(|| Introduction { knows: Features::KNOWN, ..Introduction::default() });
    let mut both = vec![connection.open_bi().await?];
    if introduction.is_some() {
        both.push(connection.open_bi().await?);
    }
    let control = both.len() - 1;
    both[control].0.write_all(&hello.encode(introduction.as_ref())).await?;
    both[control].1.read_exact(&mut [0; 4]).await?;
    for (kind, content) in parts(input).take(16) {
        match kind & 3 {
            stream::MAIN => both[0].0.write_all(content).await?,
            stream::CONTROL => both[control].0.write_all(content).await?,
            stream::SIDE => connection.open_uni().await?.write_all(content).await?,
            _ => {
                connection
                    .open_uni()
                    .await?
                    .write_all(&[content, &vec![0; stream::PADDING]].concat())
                    .await?
            }
        }
    }
    let mut goodbye = Vec::new();
    Encoder::default().encode(&ClientMessage::Goodbye, &mut goodbye);
    both[0].0.write_all(&goodbye).await?;
    let _ = tokio::time::timeout(PATIENCE, both[0].1.read_to_end(8 << 20)).await;
    Ok(())
}
