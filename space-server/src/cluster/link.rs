//! This member's connections to the others, and what it last heard on each.
//!
//! They have a socket of their own, which Raft's thread drives.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, Connection, Endpoint, EndpointConfig};
use space_client::net::{Pin, alpn, client_config, close, endpoint, transport};
use space_core::text::printable;
use space_core::wire::CloseCode;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::timing::{HEARTBEAT, SILENCE};
use super::wire::{self, Fault, Greeting, Pong, Request, Side};
use crate::engine::persistence::Format;
use crate::error::ServerError;
use crate::journal::raft::{Address, LogId, MemberId, MemberIdentity, Vote};
use crate::net::MEMBER_ALPNS;

pub struct MemberDialer {
    endpoint: Endpoint,
    identity: MemberIdentity,
}

impl MemberDialer {
    pub async fn dial(&self, to: MemberId, address: &Address) -> Result<Connection, Fault> {
        let local = self.endpoint.local_addr()?;
        let is_in_reach = |remote: &SocketAddr| {
            remote.is_ipv4() == local.is_ipv4() || local.is_ipv6() && local.ip().is_unspecified()
        };
        let remote = tokio::net::lookup_host(&address.0).await?.find(is_in_reach);
        let handshake = async {
            let connection = self
                .endpoint
                .connect(remote.ok_or("it has no address of this member's IP version")?, "space")?
                .await?;
            let greeting = Greeting { to, proof: Side::Dialer.prove(&connection, &self.identity)? };
            let proof: Vec<u8> = wire::call(&connection, &greeting)
                .await
                .map_err(|fault| connection.close_reason().map_or(fault, Fault::from))?;
            Side::Listener.verify(&connection, &self.identity, &proof).map(|()| connection)
        };
        timeout(SILENCE, handshake).await.map_err(|_| "no answer")?
    }
}

pub struct MemberLink {
    pub id: MemberId,
    pub address: Address,
    state: Mutex<LinkState>,
}

#[derive(Default)]
pub struct LinkState {
    pub connection: Option<Connection>,
    pong: Option<(Instant, Pong)>,
    /// The last entry that it has confirmed to this member, as the leader with this vote.
    pub matched: Option<(Vote, LogId)>,
    /// The vote under which it was found to have lost entries. A new leader starts afresh with it.
    pub damaged: Option<Vote>,
    /// The newest format that it could read when it was last reached.
    pub reads: Format,
}

impl MemberLink {
    pub fn state(&self) -> MutexGuard<'_, LinkState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` if it is out of reach.
    pub fn pong(&self) -> Option<Pong> {
        self.state()
            .pong
            .clone()
            .filter(|(heard, _)| heard.elapsed() < SILENCE)
            .map(|(_, pong)| pong)
    }

    pub fn has_answered_since(&self, time: Instant) -> bool {
        self.state().pong.as_ref().is_some_and(|(heard, _)| *heard > time + HEARTBEAT)
    }

    /// QUIC backs off after a silence. Starting afresh finds a member that is back sooner.
    async fn keep_up(self: Arc<Self>, dialer: Arc<MemberDialer>) {
        let mut last_fault = None;
        loop {
            let fault = match dialer.dial(self.id, &self.address).await {
                Ok(connection) => {
                    tracing::info!(member = %self.id, address = self.address.0, "reached a member");
                    let is_new = alpn(&connection).as_deref() == Some(MEMBER_ALPNS[0]);
                    self.state().reads = if is_new { Format::V2 } else { Format::V1 };
                    (self.state().connection, last_fault) = (Some(connection.clone()), None);
                    let Err(fault) = self.ping(&connection).await;
                    self.state().connection = None;
                    close(&connection, CloseCode::Done, "");
                    fault
                }
                Err(fault) => fault,
            };
            let fault = match printable(&fault.to_string()) {
                fault if fault.contains("any known protocol") => {
                    "the server at its address is no member of a cluster".to_owned()
                }
                fault => fault,
            };
            if last_fault.replace(fault.clone()).as_ref() != Some(&fault) {
                tracing::warn!(member = %self.id, address = self.address.0, "cannot reach a member: {fault}");
            }
            sleep(HEARTBEAT / 2).await;
        }
    }

    async fn ping(&self, connection: &Connection) -> Result<std::convert::Infallible, Fault> {
        loop {
            let pong = timeout(SILENCE, wire::call(connection, &Request::Ping))
                .await
                .map_err(|_| "no answer")??;
            self.state().pong = Some((Instant::now(), pong));
            sleep(HEARTBEAT).await;
        }
    }
}

pub struct MemberLinks {
    pub dialer: Arc<MemberDialer>,
    links: Mutex<BTreeMap<MemberId, (Arc<MemberLink>, AbortHandle)>>,
    /// Set while this member leads but reaches no majority. Its heartbeats would keep the others from
    /// electing a leader that does.
    pub is_muted: AtomicBool,
}

impl MemberLinks {
    pub fn new(
        identity: MemberIdentity,
        listen: SocketAddr,
        pin: Pin,
    ) -> Result<Self, ServerError> {
        let mut tls = client_config(Some(pin), None).map_err(ServerError::internal)?;
        tls.alpn_protocols = MEMBER_ALPNS.map(Vec::from).into();
        let mut config = ClientConfig::new(Arc::new(
            QuicClientConfig::try_from(tls).map_err(ServerError::internal)?,
        ));
        config.transport_config(Arc::new(transport()));
        let address = SocketAddr::new(listen.ip(), 0);
        let mut endpoint = endpoint(address, EndpointConfig::default(), None)
            .map_err(|cause| ServerError::Listen { address, cause })?;
        endpoint.set_default_client_config(config);
        Ok(Self {
            dialer: Arc::new(MemberDialer { endpoint, identity }),
            links: Mutex::default(),
            is_muted: AtomicBool::new(false),
        })
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<MemberId, (Arc<MemberLink>, AbortHandle)>> {
        self.links.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get_or_start(&self, id: MemberId, address: &Address) -> Arc<MemberLink> {
        let start = || {
            let link =
                Arc::new(MemberLink { id, address: address.clone(), state: Mutex::default() });
            (Arc::clone(&link), tokio::spawn(link.keep_up(Arc::clone(&self.dialer))).abort_handle())
        };
        Arc::clone(&self.lock().entry(id).or_insert_with(start).0)
    }

    /// The newest format that all the other members are known to read.
    pub fn common_format(&self) -> Format {
        self.lock().values().map(|(link, _)| link.state().reads).min().unwrap_or(Format::NEWEST)
    }

    pub fn retain(&self, is_member: impl Fn(&MemberId) -> bool) {
        self.lock().extract_if(.., |id, _| !is_member(id)).for_each(|(_, (_, task))| task.abort());
    }
}
