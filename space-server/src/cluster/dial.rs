//! Makes connections to other members. They have a socket of their own, which Raft's thread drives.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, Connection, Endpoint, EndpointConfig, MtuDiscoveryConfig};
use space_client::net::{Pin, client_config, endpoint, transport};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::wire::{self, Fault, Greeting, Side};
use crate::error::ServerError;
use crate::journal::raft::{Address, MemberId, MemberIdentity};
use crate::net::MEMBER_ALPNS;

/// QUIC backs off after a lost packet, so starting afresh finds a member that is back sooner. Doing
/// that more often would bury a busy one in handshakes.
const REDIAL: Duration = Duration::from_secs(1);
/// The least time between two tries, and the most that a name is waited for once it has had an answer.
const MOMENT: Duration = Duration::from_millis(200);
/// How long a name is looked up, and how long its addresses are then tried.
const PATIENCE: Duration = Duration::from_secs(8);
const KEEP_ALIVE: Duration = Duration::from_secs(1);
const IDLE_MS: u32 = 10_000;
pub const NO_ANSWER: &str = "no answer";

#[derive(Clone)]
pub struct MemberDialer {
    endpoint: Endpoint,
    identity: Arc<MemberIdentity>,
    /// When a member last dialled this one.
    dialled: watch::Sender<Instant>,
}

impl MemberDialer {
    pub fn new(
        identity: MemberIdentity,
        listen: SocketAddr,
        pin: Pin,
    ) -> Result<Self, ServerError> {
        let mut tls = client_config(Some(pin), None).map_err(ServerError::internal)?;
        tls.alpn_protocols = MEMBER_ALPNS.map(Vec::from).into();
        let tls = QuicClientConfig::try_from(tls).map_err(ServerError::internal)?;
        let (mut config, mut transport) = (ClientConfig::new(Arc::new(tls)), transport());
        // A route that stops carrying jumbo frames would hold up all calls for seconds, until QUIC notices.
        transport
            .mtu_discovery_config(Some(MtuDiscoveryConfig::default()))
            .keep_alive_interval(Some(KEEP_ALIVE))
            .max_idle_timeout(Some(quinn::VarInt::from_u32(IDLE_MS).into()));
        config.transport_config(Arc::new(transport));
        let address = SocketAddr::new(listen.ip(), 0);
        let mut endpoint = endpoint(address, EndpointConfig::default(), None)
            .map_err(|cause| ServerError::Listen { address, cause })?;
        endpoint.set_default_client_config(config);
        Ok(Self {
            endpoint,
            identity: Arc::new(identity),
            dialled: watch::Sender::new(Instant::now()),
        })
    }

    /// A member that was out of reach may be back.
    pub fn note_dialled(&self) {
        self.dialled.send_replace(Instant::now());
    }

    /// Waits until it is worth following the try that `began` with another.
    pub async fn pause(&self, began: Instant) {
        sleep(MOMENT.saturating_sub(began.elapsed())).await;
        let (mut dialled, left) =
            (self.dialled.subscribe(), REDIAL.saturating_sub(began.elapsed()));
        let _ = timeout(left, dialled.wait_for(|dialled| *dialled > began)).await;
    }

    /// Tries all the addresses at once, and keeps the first at which that member answers.
    pub async fn dial(&self, to: MemberId, addresses: &[SocketAddr]) -> Result<Connection, Fault> {
        let local = self.endpoint.local_addr()?;
        let is_in_reach = |remote: &SocketAddr| {
            remote.is_ipv4() == local.is_ipv4() || local.is_ipv6() && local.ip().is_unspecified()
        };
        let mut remotes: Vec<_> = addresses.iter().copied().filter(is_in_reach).collect();
        let (mut attempts, mut last_start, mut refusal) = (JoinSet::new(), None, None);
        let search = async {
            while !remotes.is_empty() {
                tokio::select! {
                    biased;
                    Some(Ok((remote, outcome))) = attempts.join_next() => match outcome {
                        Ok(connection) => return Some(connection),
                        Err(fault) => {
                            remotes.retain(|other| *other != remote);
                            refusal = Some(fault);
                        }
                    },
                    () = async { if let Some(began) = last_start { self.pause(began).await } } => {
                        last_start = Some(Instant::now());
                        for &remote in &remotes {
                            let dialer = self.clone();
                            attempts.spawn(async move { (remote, dialer.shake_hands(to, remote).await) });
                        }
                    }
                }
            }
            None
        };
        match timeout(PATIENCE, search).await {
            Ok(Some(connection)) => Ok(connection),
            Ok(None) => {
                Err(refusal.unwrap_or("it has no address of this member's IP version".into()))
            }
            Err(_) => Err(refusal.unwrap_or(NO_ANSWER.into())),
        }
    }

    async fn shake_hands(&self, to: MemberId, remote: SocketAddr) -> Result<Connection, Fault> {
        let connection =
            self.endpoint.connect(remote, "space")?.await.map_err(|error| {
                match error.to_string() {
                    text if text.contains("any known protocol") => {
                        "the server at its address is no member of a cluster".to_owned()
                    }
                    text => text,
                }
            })?;
        let greeting = Greeting { to, proof: Side::Dialer.prove(&connection, &self.identity)? };
        let proof: Vec<u8> = wire::call(&connection, &greeting)
            .await
            .map_err(|fault| connection.close_reason().map_or(fault, Fault::from))?;
        Side::Listener.verify(&connection, &self.identity, &proof).map(|()| connection)
    }
}

/// Looks up one name, again and again. While that fails or hangs, the last answer stands.
pub struct Resolver {
    address: Address,
    known: Vec<SocketAddr>,
    lookup: Option<oneshot::Receiver<io::Result<Vec<SocketAddr>>>>,
}

impl Resolver {
    pub fn new(address: Address) -> Self {
        Self { address, known: Vec::new(), lookup: None }
    }

    pub async fn resolve(&mut self) -> Result<Vec<SocketAddr>, Fault> {
        if let Ok(literal) = self.address.0.parse() {
            return Ok(vec![literal]);
        }
        let mut lookup = self.lookup.take().map_or_else(|| self.begin_lookup(), Ok)?;
        let patience = if self.known.is_empty() { PATIENCE } else { MOMENT };
        let failure = match timeout(patience, &mut lookup).await {
            Ok(answer) => {
                answer?.map(|found| self.known = found).err().map(|cause| cause.to_string())
            }
            Err(_) => {
                self.lookup = Some(lookup);
                Some(NO_ANSWER.to_owned())
            }
        };
        match failure {
            Some(cause) if self.known.is_empty() => {
                Err(format!("its name does not resolve: {cause}").into())
            }
            _ => Ok(self.known.clone()),
        }
    }

    /// On a thread of its own, since a look-up cannot be called off and a stop would wait for the pool's.
    fn begin_lookup(&self) -> io::Result<oneshot::Receiver<io::Result<Vec<SocketAddr>>>> {
        let ((answer, lookup), name) = (oneshot::channel(), self.address.0.clone());
        let look_up = move || drop(answer.send(name.to_socket_addrs().map(Vec::from_iter)));
        std::thread::Builder::new().name("space-lookup".to_owned()).spawn(look_up).map(|_| lookup)
    }
}
