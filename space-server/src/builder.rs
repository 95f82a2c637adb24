//! A server's settings.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use crate::engine::clients::Tokens;
use crate::limits::Limits;

/// Sets up a [`Server`](crate::Server). By default it keeps entries in memory, and listens on a free loopback port.
#[derive(Clone)]
#[must_use]
pub struct ServerBuilder {
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) default_listen: SocketAddr,
    #[cfg(feature = "dashboard")]
    pub(crate) http: Option<SocketAddr>,
    pub(crate) host: Option<String>,
    pub(crate) certificate: Option<(PathBuf, PathBuf)>,
    pub(crate) token: Option<String>,
    pub(crate) read_only_token: Option<String>,
    pub(crate) data_dir: Option<PathBuf>,
    pub(crate) sync_interval: Option<Duration>,
    pub(crate) peers: Vec<String>,
    pub(crate) limits: Limits,
    pub(crate) has_manual_clock: bool,
    pub(crate) partitions: Option<usize>,
    /// The key and the tokens that the partitions in one process share.
    pub(crate) shared: Option<(Vec<u8>, Tokens)>,
}

impl Default for ServerBuilder {
    fn default() -> Self {
        Self {
            listen: None,
            #[cfg(feature = "dashboard")]
            http: None,
            default_listen: (Ipv4Addr::LOCALHOST, 0).into(),
            host: None,
            certificate: None,
            token: None,
            read_only_token: None,
            data_dir: None,
            sync_interval: None,
            peers: Vec::new(),
            limits: Limits::default(),
            has_manual_clock: false,
            partitions: None,
            shared: None,
        }
    }
}

impl ServerBuilder {
    /// Listens on this UDP address. Port 0 picks a free one.
    pub fn listen(self, address: SocketAddr) -> Self {
        Self { listen: Some(address), ..self }
    }

    /// Serves the dashboard, `/metrics` and `/healthz` at this TCP address, without encryption.
    #[cfg(feature = "dashboard")]
    pub fn http(self, address: SocketAddr) -> Self {
        Self { http: Some(address), ..self }
    }

    /// Keeps the space in this folder, which is made if need be. Each change is synced to the disk
    /// before anyone hears of it.
    ///
    /// The key and the tokens are kept there too. With a fixed [`listen`](Self::listen) address the
    /// URL therefore stays the same, and clients ride through a restart.
    ///
    /// On a folder from `space cluster init`, the server is that member, and by default listens at
    /// its address.
    pub fn data_dir(self, path: impl Into<PathBuf>) -> Self {
        Self { data_dir: Some(path.into()), ..self }
    }

    /// Answers before syncing, and syncs at this interval.
    ///
    /// A power cut or a crash of the operating system can then lose the acknowledged changes of the
    /// last interval: written entries vanish, and taken ones come back. After any unclean stop,
    /// calls that were under way fail with `OutcomeUnknown`, and registrations end.
    pub fn sync_interval(self, interval: Duration) -> Self {
        Self { sync_interval: Some(interval), ..self }
    }

    /// Lets this space take part in the transactions that the server at this URL manages.
    ///
    /// It needs that server's full token. The two may start in any order.
    pub fn peer(mut self, url: impl AsRef<str>) -> Self {
        self.peers.push(url.as_ref().to_owned());
        self
    }

    /// Puts this host name or IP address in the server's URLs, in place of the one it listens on.
    pub fn host(self, host: impl Into<String>) -> Self {
        Self { host: Some(host.into()), ..self }
    }

    /// Uses the certificate chain and private key in these files of PEM or DER, in place of a key of its
    /// own. They are read again when they change.
    ///
    /// If [`host`](Self::host) is set too, the server's URLs have no pin. Clients then check the
    /// certificate against their authorities, so it can be renewed without a new URL.
    pub fn certificate(self, chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { certificate: Some((chain.into(), key.into())), ..self }
    }

    /// Uses this token for full access, in place of a random one.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Uses this token for read-only access, in place of a random one.
    pub fn read_only_token(self, token: impl Into<String>) -> Self {
        Self { read_only_token: Some(token.into()), ..self }
    }

    /// For tests: stops the clock, so that leases, delays and back-off pass only with
    /// [`Server::advance`](crate::Server::advance).
    ///
    /// The timeouts of calls still pass in real time too, and deadlocks are still broken. A member
    /// of a cluster refuses to start with this.
    pub fn manual_clock(self) -> Self {
        Self { has_manual_clock: true, ..self }
    }

    /// For tests: runs a space with this many partitions, all in this process and in memory.
    ///
    /// Each has the limits and a thread for itself. The addresses that are given are the first one's.
    pub fn partitions(self, count: usize) -> Self {
        Self { partitions: Some(count), ..self }
    }

    /// Replaces the default limits.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }
}

impl fmt::Debug for ServerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerBuilder")
            .field("listen", &self.listen)
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}
