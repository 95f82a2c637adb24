//! Finds a server, shakes hands, and says who is calling.

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use quinn::crypto::rustls::QuicClientConfig;
use quinn::{
    ClientConfig, Connection, ConnectionError, Endpoint, EndpointConfig, TransportErrorCode,
};
use rustls::AlertDescription;
use space_core::Error;
use space_core::text::printable;
use space_core::wire::{
    ClientMessage, CloseCode, Features, Hello, Introduction, MAX_ENTRY_BYTES, Protocol, ServerKind,
    ServerMessage,
};
use tokio::task::JoinSet;

use super::intake::Allowance;
use super::link::{self, LinkError, Streams, alpn};
use super::receiver::{Reading, Receiver};
use super::sender::Sender;
use super::side::Transfers;
use super::tls;
use super::transport;
use crate::url::{Host, SpaceUrl};

/// Each costs an idle server up to 170 µs. NAT mappings tend to last for 30 s.
const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// The longest that one handshake is waited for. By then QUIC's own tries are far apart.
const ATTEMPT: Duration = Duration::from_secs(5);

/// On a slow link, this many round trips are added to each wait. Each lost packet doubles QUIC's
/// pause before it tries again, so it takes about this many to outlast three in a row.
const ROUND_TRIPS: u32 = 30;
const LONGEST_ALLOWANCE: Duration = Duration::from_secs(30);
/// No more of the members that a server names are dialled.
const MEMBERS: usize = 16;

/// What a client says first.
pub(crate) type Greeting = (Hello, Introduction);

/// A connection on which the client has been welcomed.
pub(crate) struct Link {
    pub connection: Connection,
    pub sender: Sender<ClientMessage>,
    pub transfers: Transfers,
    pub receiver: Receiver<ServerMessage>,
    /// What the server knows, its `Welcome`, and whatever came with that.
    pub first: Vec<ServerMessage>,
}

/// Why there is no link.
pub(crate) enum Refusal {
    /// The server does not know the client that asked to resume.
    Forgotten,
    /// It is a member of a cluster with these members, and does not lead.
    NotLeader {
        members: Vec<String>,
        why: String,
    },
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub(crate) struct Dialer {
    pub url: SpaceUrl,
    pub timeout: Duration,
    config: ClientConfig,
    /// The latest that was measured. Zero until a server has answered.
    round_trip: Mutex<Duration>,
    /// The cluster's members as they were last named, which the URL may lack.
    members: Mutex<Vec<Host>>,
    /// Whether the URL has turned out to be a cluster's. No sole server is used from then on.
    has_met_cluster: AtomicBool,
    /// One for each local address that has been needed.
    endpoints: Mutex<Vec<(IpAddr, Endpoint)>>,
}

/// Connects to one host, with the URL's trust, for another protocol than the client's.
pub async fn dial_for(
    protocol: &[u8],
    url: &SpaceUrl,
    address: &str,
    ca_file: Option<&Path>,
    timeout: Duration,
) -> Result<Connection, Error> {
    let host = Host::parse(address)?;
    let url = SpaceUrl::from_parts(&url.token, &[address.to_owned()], url.pin)?;
    Arc::new(Dialer::new(&[protocol], url, ca_file, timeout)?).dial(host).await
}

impl Dialer {
    pub fn new(
        protocols: &[&[u8]],
        url: SpaceUrl,
        ca_file: Option<&Path>,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let mut tls = tls::client_config(url.pin, ca_file)?;
        tls.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        let mut transport = transport::transport();
        transport.keep_alive_interval(Some(KEEP_ALIVE));
        let mut config =
            ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).map_err(Error::invalid)?));
        config.transport_config(Arc::new(transport));
        Ok(Self {
            url,
            timeout,
            config,
            round_trip: Mutex::default(),
            members: Mutex::default(),
            has_met_cluster: AtomicBool::new(false),
            endpoints: Mutex::default(),
        })
    }

    /// How much longer than on a quick link to wait for anything.
    pub fn allowance(&self) -> Duration {
        let round_trip = *self.round_trip.lock().unwrap_or_else(PoisonError::into_inner);
        round_trip.saturating_mul(ROUND_TRIPS).min(LONGEST_ALLOWANCE)
    }

    pub fn note_round_trip(&self, round_trip: Duration) {
        *self.round_trip.lock().unwrap_or_else(PoisonError::into_inner) = round_trip;
    }

    /// As `timeout`, plus the allowance, which may grow meanwhile.
    pub async fn within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        let (started, mut work) = (tokio::time::Instant::now(), pin!(work));
        loop {
            let left = limit.saturating_add(self.allowance()).saturating_sub(started.elapsed());
            match tokio::time::timeout(left, &mut work).await {
                Ok(result) => return Some(result),
                Err(_) if left.is_zero() => return None,
                Err(_) => {}
            }
        }
    }

    pub fn hosts(&self) -> Vec<Host> {
        let members = self.members.lock().unwrap_or_else(PoisonError::into_inner);
        self.url
            .hosts
            .iter()
            .chain(members.iter().filter(|host| !self.url.hosts.contains(host)))
            .cloned()
            .collect()
    }

    /// A member that is behind names an older list, so the newest names only push out the oldest.
    pub fn learn(&self, addresses: &[String]) {
        let mut members = self.members.lock().unwrap_or_else(PoisonError::into_inner);
        for host in addresses.iter().take(MEMBERS).filter_map(|address| Host::parse(address).ok()) {
            self.has_met_cluster.store(true, Relaxed);
            members.retain(|known| *known != host);
            members.insert(0, host);
        }
        members.truncate(MEMBERS);
    }

    /// Tries every address of the host at once, and keeps the first that completes a handshake.
    pub async fn dial(self: Arc<Self>, host: Host) -> Result<Connection, Error> {
        let limit = self.timeout.min(ATTEMPT);
        let lookup = tokio::time::timeout(
            self.timeout - self.timeout / 50,
            tokio::net::lookup_host((&*host.name, host.port)),
        );
        let addresses = lookup
            .await
            .map_err(|_| Error::unreachable(&host, "its name was not looked up in time"))?;
        let addresses = addresses.map_err(|cause| Error::unreachable(&host, cause))?;
        let attempts =
            addresses.map(|address| Arc::clone(&self).dial_address(host.clone(), address));
        // Ending just before the whole search does lets a specific error outrank "no answer".
        self.first_success(attempts.collect(), limit - limit / 50).await
    }

    async fn dial_address(
        self: Arc<Self>,
        host: Host,
        address: SocketAddr,
    ) -> Result<Connection, Error> {
        let endpoint = self.endpoint(address).map_err(|cause| Error::unreachable(&host, cause))?;
        let (started, connecting) =
            (Instant::now(), endpoint.connect_with(self.config.clone(), address, &host.name));
        let mut connecting = connecting.map_err(|cause| Error::unreachable(&host, cause))?;
        // This is the server's first answer. From here on the handshake is known to be slow, not blocked.
        if connecting.handshake_data().await.is_ok() {
            self.note_round_trip(started.elapsed());
        }
        let connection = connecting.await.map_err(|error| self.explain(error))?;
        self.note_round_trip(connection.rtt());
        self.has_met_cluster
            .fetch_or(server_kind(&connection) == Some(ServerKind::Member), Relaxed);
        self.check_belongs(&host, &connection).map(|()| connection)
    }

    /// A server with the cluster's key and tokens need not be of the cluster, and would take writes that it never sees.
    pub fn check_belongs(&self, host: &Host, connection: &Connection) -> Result<(), Error> {
        let has_met_cluster = self.has_met_cluster.load(Relaxed);
        let cause = match server_kind(connection) {
            Some(ServerKind::CopyOfCluster) if has_met_cluster || self.url.hosts.len() > 1 => {
                "the server there has a copy of the cluster, and is no member; to use the copy, name only its address"
            }
            Some(ServerKind::Sole) if has_met_cluster => {
                "the server there is no member of the cluster"
            }
            _ => return Ok(()),
        };
        Err(Error::unreachable(host, cause))
    }

    async fn first_success(
        &self,
        mut attempts: JoinSet<Result<Connection, Error>>,
        limit: Duration,
    ) -> Result<Connection, Error> {
        let mut failure = None;
        let search = async {
            while let Some(attempt) = attempts.join_next().await {
                match attempt.unwrap_or(Err(Error::Closed)) {
                    Ok(connection) => return Some(connection),
                    Err(Error::Unreachable { .. }) if failure.is_some() => {}
                    Err(error) => failure = Some(error),
                }
            }
            None
        };
        match (self.within(limit, search).await, failure) {
            (Some(Some(connection)), _) => Ok(connection),
            (None, Some(Error::Unreachable { .. })) | (_, None) => Err(self.no_answer()),
            (_, Some(error)) => Err(error),
        }
    }

    fn endpoint(&self, server: SocketAddr) -> std::io::Result<Endpoint> {
        let local: IpAddr = match (server.ip().is_loopback(), server.is_ipv4()) {
            (true, true) => Ipv4Addr::LOCALHOST.into(),
            (true, false) => Ipv6Addr::LOCALHOST.into(),
            (false, true) => Ipv4Addr::UNSPECIFIED.into(),
            (false, false) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let mut endpoints = self.endpoints.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, endpoint)) = endpoints.iter().find(|(bound, _)| *bound == local) {
            return Ok(endpoint.clone());
        }
        let endpoint = transport::endpoint((local, 0).into(), EndpointConfig::default(), None)?;
        endpoints.push((local, endpoint.clone()));
        Ok(endpoint)
    }

    /// Sends the greeting and waits for the answer.
    pub async fn greet(
        &self,
        connection: Connection,
        (hello, introduction): &Greeting,
        limit: Duration,
    ) -> Result<Link, Refusal> {
        let exchange = async {
            let protocol = alpn(&connection).and_then(|name| Protocol::from_alpn(&name));
            let (mut main_out, main_in) = connection.open_bi().await?;
            let (control, mut first, reading) = if protocol == Some(Protocol::V2) {
                let (mut control_out, control_in) = connection.open_bi().await?;
                control_out.write_all(&hello.encode(Some(introduction))).await?;
                (Some((control_out, control_in)), Vec::new(), Reading::ControlOnly)
            } else {
                main_out.write_all(&hello.encode(None)).await?;
                (None, vec![ServerMessage::Knows(Features::NONE)], Reading::Everything)
            };
            let ((control_out, control_in), transfers) = (control.unzip(), Transfers::default());
            let incoming = Streams { main: main_in, control: control_in };
            let mut receiver = Receiver::new(
                connection.clone(),
                incoming,
                MAX_ENTRY_BYTES,
                transfers.clone(),
                Allowance::Unlimited,
            );
            while first.len() < 2 {
                let mut more = Vec::new();
                receiver.receive(&mut more, reading).await?;
                first.append(&mut more);
            }
            let outgoing = Streams { main: main_out, control: control_out };
            let sender = Sender::new(connection.clone(), outgoing, transfers.clone());
            Ok(Link { connection: connection.clone(), sender, transfers, receiver, first })
        };
        // A server that has admitted the client sends pulses, while its Welcome waits for slow disks.
        let (mut exchange, started, mut pulses) = (pin!(exchange), Instant::now(), 0);
        let outcome = loop {
            let outcome = tokio::time::timeout(limit, &mut exchange).await;
            let before = std::mem::replace(&mut pulses, connection.stats().frame_rx.datagram);
            if outcome.is_ok() || pulses == before || started.elapsed() >= self.timeout {
                break outcome;
            }
        };
        let refusal = match outcome {
            Ok(Ok(link))
                if matches!(
                    link.first[..],
                    [ServerMessage::Knows(_), ServerMessage::Welcome(_), ..]
                ) =>
            {
                return Ok(link);
            }
            Ok(Ok(_)) => Error::protocol("its first message is not a Welcome").into(),
            Ok(Err(LinkError::Malformed(cause))) => Error::protocol(cause).into(),
            Ok(Err(LinkError::Lost(error)))
                if closed_with(&error, CloseCode::Forgotten).is_some() =>
            {
                Refusal::Forgotten
            }
            Ok(Err(LinkError::Lost(error))) => match closed_with(&error, CloseCode::NotLeader) {
                Some(reason) => {
                    let (members, why) = reason.split_once('\n').unwrap_or((&reason, ""));
                    Refusal::NotLeader {
                        members: members.split(',').map(str::to_owned).collect(),
                        why: printable(why),
                    }
                }
                None => self.explain(error).into(),
            },
            Err(_) => self.too_slow().into(),
        };
        link::close(&connection, CloseCode::Done, "");
        Err(refusal)
    }

    pub fn no_answer(&self) -> Error {
        self.unreachable("no answer; check that the server runs there, and that nothing blocks the port, which is UDP, not TCP")
    }

    pub fn too_slow(&self) -> Error {
        self.unreachable("it has answered, but the handshake did not end in time; the link or the server is very slow, so try a longer `connect_timeout`")
    }

    /// `why` is what a member has said, if anything.
    pub fn no_leader(&self, why: &str) -> Error {
        let why = if why.is_empty() { String::new() } else { format!(" ({why})") };
        self.unreachable(format_args!("its cluster has no leader in reach{why}; check with `space cluster status` that a majority of the members run and reach each other"))
    }

    pub fn does_not_work(&self) -> Error {
        self.unreachable("it gets the calls, but has stopped answering them; its disk may hang, so see its log and its /healthz")
    }

    fn unreachable(&self, cause: impl Display) -> Error {
        Error::unreachable(self.url.address(), cause)
    }

    pub fn explain(&self, error: ConnectionError) -> Error {
        if closed_with(&error, CloseCode::Unauthorized).is_some() {
            return Error::unauthorized(
                "the server does not know the token: it has been revoked or replaced, or is from a server that kept no data; get a current URL",
            );
        }
        if let Some(reason) = closed_with(&error, CloseCode::Malformed) {
            return Error::protocol(format_args!("it says: {reason}"));
        }
        if let Some(maximum) =
            closed_with(&error, CloseCode::Full).and_then(|reason| reason.parse().ok())
        {
            return Error::limit("connections", maximum);
        }
        let no_common_protocol =
            TransportErrorCode::crypto(AlertDescription::NoApplicationProtocol.into());
        let is_tls = |code: TransportErrorCode| (0x100..0x200).contains(&u64::from(code));
        match error {
            ConnectionError::ConnectionClosed(quinn::ConnectionClose { error_code: code, .. })
            | ConnectionError::TransportError(quinn_proto::TransportError { code, .. })
                if code == no_common_protocol =>
            {
                Error::protocol("it offers neither space/2 nor space/1; upgrade this client, or check that it is a space")
            }
            ConnectionError::TransportError(error) if is_tls(error.code) => Error::untrusted(
                self.url.address(),
                match self.url.pin {
                    Some(_) => "its key does not fit the pin; use the URL that it gave when it last started".to_owned(),
                    None => error.reason.trim_start_matches("unexpected error: ").to_owned(),
                },
            ),
            ConnectionError::TimedOut => self.no_answer(),
            other => self.unreachable(other),
        }
    }
}

/// `None` for a server that does not say.
pub(super) fn server_kind(connection: &Connection) -> Option<ServerKind> {
    ServerKind::from_alpn(&alpn(connection)?)
}

/// The reason, if the peer closed with this code.
fn closed_with(error: &ConnectionError, code: CloseCode) -> Option<String> {
    match error {
        ConnectionError::ApplicationClosed(close) if close.error_code == (code as u32).into() => {
            Some(String::from_utf8_lossy(&close.reason).into_owned())
        }
        _ => None,
    }
}
