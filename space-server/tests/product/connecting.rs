use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use space_server::ServerError;

use crate::support::*;

/// An authority, a certificate from it for `localhost`, and an unrelated authority.
pub struct Certificates(tempfile::TempDir);

impl Certificates {
    pub fn new() -> Self {
        let files = Self(tempfile::tempdir().unwrap());
        let save = |name, pem: String| std::fs::write(files.path(name), pem).unwrap();
        let authority = || {
            let mut params = CertificateParams::default();
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
        };
        let (own, other, key) = (authority(), authority(), KeyPair::generate().unwrap());
        save(
            "server.pem",
            CertificateParams::new(["localhost".to_owned()])
                .unwrap()
                .signed_by(&key, &own)
                .unwrap()
                .pem(),
        );
        save("server.key", key.serialize_pem());
        save("ca.pem", format!("\u{feff}{}", own.pem().replace('\n', "\r\n")));
        save("other.pem", other.pem());
        save("other.key", other.key().serialize_pem());
        files
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}

#[test]
fn a_wrong_token_and_a_wrong_pin_each_have_their_own_error() {
    run(async {
        let server = Server::builder().token("right").start().await.unwrap();
        let url = server.url().to_string();
        let error = Space::connect(url.replace("right", "wrong")).await.unwrap_err();
        assert!(matches!(error, Error::Unauthorized { .. }), "{error}");
        let error =
            Space::connect(format!("{}={}", url.split_once('=').unwrap().0, "0".repeat(64)))
                .await
                .unwrap_err();
        assert!(matches!(error, Error::Untrusted { .. }), "{error}");
        assert_says(error, &["pin", &server.url().address()]);
        Ok(())
    });
}

#[test]
fn a_dead_port_gives_an_error_that_names_the_address_and_udp() {
    run(async {
        let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = silent.local_addr().unwrap().to_string();
        let error = Space::connect(format!("space://token@{address}")).await.unwrap_err();
        assert!(matches!(error, Error::Unreachable { .. }), "{error}");
        assert_says(error, &[&address, "UDP"]);
        Ok(())
    });
}

#[test]
fn host_names_ipv6_and_lists_of_hosts_connect() {
    run(async {
        let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        for listen in ["127.0.0.1:0", "[::1]:0"] {
            let server = Server::builder().listen(listen.parse().unwrap()).start().await.unwrap();
            let list = format!("{},{}", silent.local_addr().unwrap(), server.local_addr());
            for url in [server.url().to_string(), redirect(&server.url(), list)] {
                assert_eq!(Space::connect(url).await?.id(), server.space().id());
            }
        }
        let server = Server::builder().host("localhost").start().await.unwrap();
        assert!(server.url().address().starts_with("localhost:"));
        Space::connect(server.url()).await?;
        Ok(())
    });
}

#[test]
fn without_a_pin_the_certificate_must_be_signed_for_the_host() {
    run(async {
        let files = Certificates::new();
        let server = Server::builder()
            .certificate(files.path("server.pem"), files.path("server.key"))
            .host("localhost")
            .start()
            .await
            .unwrap();
        let trusting = |name| Space::builder().ca_file(files.path(name));
        assert!(!server.url().to_string().contains("pin"));
        trusting("ca.pem").connect(server.url()).await?;
        let attempts = [
            trusting("other.pem").connect(server.url()),
            Space::connect(server.url()),
            trusting("ca.pem").connect(redirect(&server.url(), server.local_addr())),
        ];
        for attempt in futures_util::future::join_all(attempts).await {
            assert!(matches!(attempt, Err(Error::Untrusted { .. })), "{attempt:?}");
        }
        assert_says(
            trusting("server.key").connect(server.url()).await.unwrap_err(),
            &["server.key", "no PEM certificate"],
        );
        Ok(())
    });
}

#[test]
fn a_read_only_token_can_only_look() {
    run(async {
        let world = World::new(Transport::Quic).await;
        let reader = Space::connect(world.server.read_only_url()).await?;
        let mut events = reader.notify(Job::template()).await?;
        world.space.write(Job { id: 1 }).await?;
        assert_eq!(events.next().await.unwrap()?.entry, reader.read(Job::template()).await?);
        let error = reader.take(Job::template()).await.unwrap_err();
        assert!(matches!(error, Error::Unauthorized { .. }));
        assert_says(error, &["read-only"]);
        Ok(())
    });
}

#[test]
fn a_full_server_names_its_limit() {
    run(async {
        let world = World::with(Transport::Quic, |limits| limits.connections = 1).await;
        assert_says(
            Space::connect(world.server.url()).await.unwrap_err(),
            &["`connections`, which is 1"],
        );
        world.space.close().await;
        Space::connect(world.server.url()).await?;
        Ok(())
    });
}

#[test]
fn debug_output_shows_no_token() {
    run(async {
        let builder = Server::builder().token("hunter2").read_only_token("hunter3");
        let server = builder.clone().start().await.unwrap();
        let space = Space::connect(server.url()).await?;
        let lease = space.write(Job { id: 1 }).await?;
        let shown = format!(
            "{builder:?} {server:?} {:?} {space:?} {lease:?} {:?}",
            server.url(),
            space.take(Job::template())
        );
        assert!(!shown.contains("hunter"), "{shown}");
        Ok(())
    });
}

#[test]
fn settings_that_cannot_work_stop_the_start() {
    run(async {
        let (files, running) = (Certificates::new(), Server::builder().start().await.unwrap());
        let mut limits = Limits::default();
        limits.value_depth = 129;
        let cases = [
            (Server::builder().listen(running.local_addr()), "cannot listen on UDP"),
            (Server::builder().limits(limits), "`value_depth` can be at most 128"),
            (Server::builder().token("a b"), "a token has"),
            (Server::builder().token("a").read_only_token("a"), "must differ"),
            (Server::builder().host("name:1"), "without a port"),
            (
                Server::builder().certificate(files.path("none.pem"), files.path("server.key")),
                "none.pem",
            ),
            (
                Server::builder().certificate(files.path("server.pem"), files.path("ca.pem")),
                "no unencrypted PEM private key",
            ),
            (
                Server::builder().certificate(files.path("server.pem"), files.path("other.key")),
                "cannot be used together",
            ),
        ];
        for (builder, cause) in cases {
            let error: ServerError = builder.start().await.unwrap_err();
            assert_says(error, &[cause]);
        }
        Ok(())
    });
}

#[test]
fn a_long_connect_timeout_waits_for_a_server_that_starts_late() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let first = Server::builder()
            .data_dir(folder.path())
            .listen(private_address())
            .start()
            .await
            .unwrap();
        let (url, address) = (first.url(), first.local_addr());
        first.shutdown().await.unwrap();
        let connecting = tokio::spawn(Space::builder().connect_timeout(Duration::MAX).connect(url));
        // Past QUIC's own patience with one handshake.
        tokio::time::sleep(ms(10_500)).await;
        let second =
            Server::builder().data_dir(folder.path()).listen(address).start().await.unwrap();
        assert_eq!(connecting.await.unwrap()?.id(), second.space().id());
        Ok(())
    });
}
