//! Listens for connections.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::{Arc, Once};
use std::time::Duration;

use quinn::crypto::rustls::QuicServerConfig;
use quinn::{Endpoint, EndpointConfig, ServerConfig};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use space_client::net::{endpoint, provider, transport};
use space_core::wire::{CloseCode, MAX_HELLO_BYTES, Protocol, ServerKind};
use tokio::sync::Semaphore;

use super::certificate::Certificate;
use super::connection::{self, OtherProtocols};
use super::renewal::ShownCertificate;
use crate::error::ServerError;
use crate::journal::files::Secrets;
use crate::runtime::Backend;

/// The most connections that have not yet shown a token.
const MAX_UNAUTHENTICATED: usize = 4096;

/// How long a stop waits for clients to be told.
const CLOSE_NOTICE: Duration = Duration::from_millis(250);

/// What members speak to each other, and operators to members.
///
/// The members' newer one has more messages, and says that a member reads format 2.
pub const MEMBER_ALPNS: [&[u8]; 2] = [b"space-member/2", b"space-member/1"];
pub const ADMIN_ALPN: &[u8] = b"space-admin/1";

/// Members know each other by the space's own key, whatever certificate clients are shown.
#[derive(Debug)]
struct Keys {
    for_clients: ShownCertificate,
    for_members: Arc<CertifiedKey>,
    kind: ServerKind,
    taken_for_a_member: Once,
}

impl ResolvesServerCert for Keys {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let is_member =
            hello.alpn().is_some_and(|mut names| names.any(|name| MEMBER_ALPNS.contains(&name)));
        if is_member && self.kind != ServerKind::Member {
            self.taken_for_a_member.call_once(|| tracing::error!("a cluster takes this server for one of its members, but its data folder is not a member's. If that was lost, stop this server, and replace the member with `space cluster remove` and `space cluster add`"));
        }
        if is_member { Some(Arc::clone(&self.for_members)) } else { self.for_clients.key() }
    }
}

pub struct QuicListener {
    endpoint: Endpoint,
    pub address: SocketAddr,
}

impl QuicListener {
    pub fn bind(
        address: SocketAddr,
        certificate: ShownCertificate,
        secrets: &Secrets,
        kind: ServerKind,
    ) -> Result<Self, ServerError> {
        let keys = Keys {
            for_clients: certificate,
            for_members: Certificate::self_signed(&secrets.key)?.key,
            kind,
            taken_for_a_member: Once::new(),
        };
        let tls = rustls::ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13]);
        let mut tls = tls
            .map_err(ServerError::internal)?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(keys));
        let for_members =
            MEMBER_ALPNS.into_iter().chain([ADMIN_ALPN]).filter(|_| kind == ServerKind::Member);
        let own = (kind != ServerKind::Sole).then(|| kind.alpn());
        tls.alpn_protocols = own
            .into_iter()
            .chain(Protocol::ALL.map(Protocol::alpn))
            .chain(for_members)
            .map(Vec::from)
            .collect();

        // A stranger gets room for a greeting and no more. A good token opens the windows.
        let mut transport = transport();
        transport
            .max_concurrent_bidi_streams(2_u32.into())
            .max_concurrent_uni_streams(0_u32.into())
            .receive_window((MAX_HELLO_BYTES as u32).into());
        let mut server = ServerConfig::with_crypto(Arc::new(
            QuicServerConfig::try_from(tls).map_err(ServerError::internal)?,
        ));
        server.transport_config(Arc::new(transport)).max_incoming(MAX_UNAUTHENTICATED);

        let connection_id_key = secrets.connection_id_key;
        let mut config =
            EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &secrets.reset_key)));
        config
            .cid_generator(move || {
                Box::new(HashedConnectionIdGenerator::from_key(connection_id_key))
            })
            .min_reset_interval(Duration::from_micros(100));

        let listen = || {
            let endpoint = endpoint(address, config, Some(server))?;
            Ok(Self { address: endpoint.local_addr()?, endpoint })
        };
        listen().map_err(|cause| ServerError::Listen { address, cause })
    }

    /// Serves connections. It ends only if the socket fails.
    pub async fn accept(
        &self,
        backend: &Rc<dyn Backend>,
        others: Option<OtherProtocols>,
    ) -> Result<Infallible, ServerError> {
        let unauthenticated = Arc::new(Semaphore::new(MAX_UNAUTHENTICATED));
        while let Some(incoming) = self.endpoint.accept().await {
            if unauthenticated.available_permits() < MAX_UNAUTHENTICATED / 2
                && !incoming.remote_address_validated()
            {
                // Under pressure, forged addresses must not be able to use up the places.
                let _ = incoming.retry();
            } else if let Ok(place) = Arc::clone(&unauthenticated).try_acquire_owned() {
                tokio::task::spawn_local(connection::serve(
                    incoming,
                    place,
                    Rc::clone(backend),
                    others.clone(),
                ));
            } else {
                incoming.refuse();
            }
        }
        Err(ServerError::internal("its UDP socket stopped working"))
    }

    pub async fn close(self, reason: &str) {
        self.endpoint.close((CloseCode::Stopping as u32).into(), reason.as_bytes());
        let _ = tokio::time::timeout(CLOSE_NOTICE, self.endpoint.wait_idle()).await;
    }
}
