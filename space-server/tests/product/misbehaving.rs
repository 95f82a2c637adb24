//! Peers that speak QUIC but not the protocol.

use std::sync::Arc;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{Connection, ConnectionError, Endpoint};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use space_client::net::provider;
use space_core::ids::ClientId;
use space_core::wire::{ALPN, CloseCode, Hello, Span};

use crate::connecting::Certificates;
use crate::support::*;

struct Target {
    server: Server,
    endpoint: Endpoint,
}

impl Target {
    async fn new() -> Self {
        let files = Certificates::new();
        let server = Server::builder()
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
        tls.alpn_protocols = vec![ALPN.to_vec()];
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
            send.write_all(&hello.encode()).await.unwrap();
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
