//! Peers that speak QUIC but not the protocol.

use std::sync::Arc;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{Connection, ConnectionError, Endpoint, RecvStream, SendStream};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use space_client::net::provider;
use space_core::Writable;
use space_core::ids::{ClientId, RequestId};
use space_core::wire::{
    CallOption, ClientMessage, CloseCode, Encoder, Hello, Introduction, Marker, Op, Protocol, Span,
};

use crate::connecting::Certificates;
use crate::relay::Relay;
use crate::support::*;

struct Target {
    server: Server,
    endpoint: Endpoint,
}

impl Target {
    async fn new() -> Self {
        Self::speaking(Protocol::V1).await
    }

    async fn speaking(protocol: Protocol) -> Self {
        Self::with(protocol, Limits::default()).await
    }

    async fn with(protocol: Protocol, limits: Limits) -> Self {
        let files = Certificates::new();
        let server = Server::builder()
            .limits(limits)
            .token("secret")
            .certificate(files.path("server.pem"), files.path("server.key"));
        let mut roots = rustls::RootCertStore::empty();
        let authority = std::fs::read_to_string(files.path("ca.pem")).unwrap();
        roots
            .add(
                CertificateDer::from_pem_slice(authority.trim_start_matches('\u{feff}').as_bytes())
                    .unwrap(),
            )
            .unwrap();
        let tls = rustls::ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap();
        let mut tls = tls.with_root_certificates(roots).with_no_client_auth();
        tls.alpn_protocols = vec![protocol.alpn().to_vec()];
        let mut endpoint = Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
        endpoint.set_default_client_config(quinn::ClientConfig::new(Arc::new(
            QuicClientConfig::try_from(tls).unwrap(),
        )));
        Self { server: server.start().await.unwrap(), endpoint }
    }

    async fn dial(&self) -> Connection {
        self.endpoint.connect(self.server.local_addr(), "localhost").unwrap().await.unwrap()
    }
}

/// Is admitted, by the first protocol.
async fn greet(connection: &Connection) -> (SendStream, RecvStream) {
    let hello = Hello {
        token: "secret".into(),
        client: ClientId([1; 16]),
        resume: false,
        retry_window: Span::ZERO,
    };
    let (mut send, mut receive) = connection.open_bi().await.unwrap();
    send.write_all(&hello.encode(None)).await.unwrap();
    receive.read_exact(&mut [0; 4]).await.unwrap();
    (send, receive)
}

fn reads_of_a_blob(count: u64) -> Vec<u8> {
    let (mut encoder, mut frames) = (Encoder::default(), Vec::new());
    for id in 1..=count {
        let read = Op::Lookup {
            template: Blob::template().__encode().unwrap(),
            action: space_core::wire::Action::Read,
            if_exists: false,
            timeout: Span::ZERO,
            under: None,
        };
        encoder.encode(&ClientMessage::Call(RequestId(id), read), &mut frames);
    }
    frames
}

async fn assert_closed_as_malformed(connection: &Connection, cause: &str) {
    assert_closed(connection, CloseCode::Malformed, cause).await;
}

async fn assert_closed(connection: &Connection, code: CloseCode, cause: &str) {
    let ConnectionError::ApplicationClosed(close) = connection.closed().await else {
        panic!("no reason was given")
    };
    assert_eq!(close.error_code, (code as u32).into());
    assert_says(String::from_utf8_lossy(&close.reason), &[cause]);
}

#[test]
fn a_malformed_frame_closes_only_its_own_connection() {
    run(async {
        let target = Target::new().await;
        let bystander = Space::connect(target.server.url()).await?;
        let waiting = tokio::spawn(bystander.take(Job::template()).into_future());
        let cases: [(&[u8], bool, &str); 7] = [
            (&[0xff, 0xff, 0xff, 0xff], false, "at most"),
            (&[0, 0, 0, 0], false, "no known kind"),
            (&[2, 0, 0, 0, 0, 99], false, "does not decode"),
            (&[3, 0, 0, 0, 0, 4, 4], false, "longer than its content"),
            (&[8, 0, 0, 0, 0, 0, 1, 0, 7, 0, 0, 0], false, "undefined shape"),
            (&[5, 0, 0, 0, 1, 1, 0x1b, 0, 0], false, "\\u{1b}"),
            (&[1, 2, 3], true, "exactly one message"),
        ];
        for (number, (bytes, on_side_stream, cause)) in (0..).zip(cases) {
            let connection = target.dial().await;
            let (mut send, mut receive) = connection.open_bi().await.unwrap();
            let hello = Hello {
                token: "secret".into(),
                client: ClientId([number; 16]),
                resume: false,
                retry_window: Span::ZERO,
            };
            send.write_all(&hello.encode(None)).await.unwrap();
            receive.read_exact(&mut [0; 4]).await.unwrap();
            if on_side_stream {
                connection.open_uni().await.unwrap().write_all(bytes).await.unwrap();
            } else {
                send.write_all(bytes).await.unwrap();
            }
            assert_closed_as_malformed(&connection, cause).await;
        }
        bystander.write(Job { id: 1 }).await?;
        assert_eq!(waiting.await.unwrap()?, Job { id: 1 });
        Ok(())
    });
}

#[test]
fn a_greeting_must_be_small_and_prompt() {
    run(async {
        let target = Target::new().await;
        let (silent, verbose) = (target.dial().await, target.dial().await);
        let (mut send, _receive) = verbose.open_bi().await.unwrap();
        assert!(
            send.write_all(&vec![0x7f; 100_000]).await.is_err(),
            "a stranger was allowed to send it all"
        );
        assert_closed_as_malformed(&verbose, "at most 508").await;
        assert_closed(&silent, CloseCode::Done, "no Hello came in time").await;
        Ok(())
    });
}

#[test]
fn a_server_of_another_version_has_an_error_of_its_own() {
    run(async {
        let files = Certificates::new();
        let chain = vec![CertificateDer::from_pem_file(files.path("server.pem")).unwrap()];
        let tls = rustls::ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap();
        let mut tls = tls
            .with_no_client_auth()
            .with_single_cert(
                chain,
                PrivateKeyDer::from_pem_file(files.path("server.key")).unwrap(),
            )
            .unwrap();
        tls.alpn_protocols = vec![b"space/999".to_vec()];
        let config =
            quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).unwrap()));
        let endpoint = Endpoint::server(config, "127.0.0.1:0".parse().unwrap()).unwrap();
        let url = format!("space://token@{}", endpoint.local_addr().unwrap());
        let (connected, _) =
            tokio::join!(Space::connect(url), async { endpoint.accept().await.unwrap().await });
        assert!(matches!(connected, Err(Error::Protocol { .. })), "{connected:?}");
        assert_says(connected.unwrap_err(), &["space/1"]);
        Ok(())
    });
}

/// What a client with a fault sends, stream by stream.
enum Sent {
    Main(ClientMessage),
    Control(ClientMessage),
    Side(ClientMessage),
    UnfinishedSide(ClientMessage),
    MarkerOnMain(Marker),
}

async fn assert_refused(protocol: Protocol, sent: Vec<Sent>, cause: &str) {
    let target = Target::speaking(protocol).await;
    let connection = target.dial().await;
    let hello = Hello {
        token: "secret".into(),
        client: ClientId([1; 16]),
        resume: false,
        retry_window: Span::ZERO,
    };
    let mut streams = vec![connection.open_bi().await.unwrap()];
    let introduction = (protocol == Protocol::V2).then(Introduction::default);
    if introduction.is_some() {
        streams.push(connection.open_bi().await.unwrap());
    }
    let (out, input) = streams.last_mut().unwrap();
    out.write_all(&hello.encode(introduction.as_ref())).await.unwrap();
    input.read_exact(&mut [0; 4]).await.unwrap();

    let (mut on_main, mut open) = (0_u64, Vec::new());
    for part in sent {
        let mut bytes = Vec::new();
        match &part {
            Sent::MarkerOnMain(marker) => marker.encode(&mut bytes),
            Sent::Main(message)
            | Sent::Control(message)
            | Sent::Side(message)
            | Sent::UnfinishedSide(message) => Encoder::default().encode(message, &mut bytes),
        }
        // The server may close before all is written.
        match part {
            Sent::Main(_) | Sent::MarkerOnMain(_) => {
                on_main += 1;
                let _ = streams[0].0.write_all(&bytes).await;
            }
            Sent::Control(_) => drop(streams[1].0.write_all(&bytes).await),
            Sent::Side(_) | Sent::UnfinishedSide(_) => {
                let mut side = connection.open_uni().await.unwrap();
                let _ = side.write_all(&[&on_main.to_le_bytes()[..], &bytes].concat()).await;
                open.extend(matches!(part, Sent::UnfinishedSide(_)).then_some(side));
            }
        }
    }
    assert_closed_as_malformed(&connection, cause).await;
}

#[test]
fn a_call_that_could_never_be_answered_is_a_protocol_error_that_says_why() {
    use Sent::*;
    let write = |size| Op::Write {
        entry: Blob::new(1, size).to_raw().unwrap(),
        lease: Span::FOREVER,
        under: None,
    };
    let (small, large) = (
        || ClientMessage::Call(RequestId(1), write(1)),
        || ClientMessage::Call(RequestId(1), write(200_000)),
    );
    let expect = || Main(ClientMessage::Expect(RequestId(1)));
    let mut cases = vec![
        (Protocol::V1, vec![Main(large())], "an Expect must come before it"),
        (Protocol::V1, vec![MarkerOnMain(Marker::After(0))], "does not belong"),
        (Protocol::V2, vec![expect(), Main(large())], "needs a side stream"),
        (Protocol::V2, vec![Control(small())], "no place on the control stream"),
        (Protocol::V2, vec![MarkerOnMain(Marker::Skip(RequestId(1), 1))], "does not belong"),
        (
            Protocol::V2,
            vec![Main(ClientMessage::CallWith(
                RequestId(1),
                vec![CallOption::KeptAlive; 17],
                Box::new(write(1)),
            ))],
            "does not decode",
        ),
    ];
    for protocol in Protocol::ALL {
        cases.extend([
            (protocol, vec![Side(large())], "an Expect must come before it"),
            (protocol, vec![expect(), Side(small())], "at most 128 KiB"),
            (protocol, vec![expect(), Main(small())], "must have no Expect"),
            (protocol, vec![expect(), UnfinishedSide(large())], "not finished"),
        ]);
    }
    run(async {
        futures_util::future::join_all(
            cases.into_iter().map(|(protocol, sent, cause)| assert_refused(protocol, sent, cause)),
        )
        .await;
        Ok(())
    });
}

#[test]
fn the_reason_for_a_close_arrives_although_the_window_is_full() {
    run(async {
        let target = Target::new().await;
        let relay = Relay::start(target.server.local_addr()).await;
        let connection =
            target.endpoint.connect(relay.address, "localhost").unwrap().await.unwrap();
        target.server.space().write(Blob::new(1, 100_000)).await?;
        let (mut send, _receive) = greet(&connection).await;

        // The reply fills the window long before any of it is acknowledged.
        relay.set_link(Link::new(600, 0.0, 100.0));
        send.write_all(&reads_of_a_blob(1)).await.unwrap();
        tokio::time::sleep(ms(50)).await;
        send.write_all(&[0, 0, 0, 0]).await.unwrap();
        assert_closed_as_malformed(&connection, "no known kind").await;
        Ok(())
    });
}

#[test]
fn a_client_that_keeps_the_room_for_replies_and_reads_nothing_is_cut_off() {
    run(async {
        let mut limits = Limits::default();
        limits.memory_bytes = 8 << 20;
        let target = Target::with(Protocol::V1, limits).await;
        let bystander = Space::connect(target.server.url()).await?;
        bystander.write(Blob::new(1, 100_000)).await?;
        let connection = target.dial().await;
        let (mut send, _unread) = greet(&connection).await;
        send.write_all(&reads_of_a_blob(1000)).await.unwrap();

        assert_eq!(bystander.read(Blob::template()).await?, Blob::new(1, 100_000));
        assert_closed(&connection, CloseCode::Done, "does not read its replies").await;
        Ok(())
    });
}
