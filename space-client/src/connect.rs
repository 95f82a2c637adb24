//! The options of a connection.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use space_core::Error;
use space_core::wire::{Protocol, ServerKind, Welcome, check_client_name};
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::call::Call;
use crate::net::{ConnectionDriver, Dialer};
use crate::partitions::{Dial, all_of};
use crate::session::Session;
use crate::space::Space;
use crate::url::SpaceUrl;

/// How long connecting waits for the partitions that the URL does not name.
const OTHER_PARTITIONS: Duration = Duration::from_secs(1);

/// Connects with other than the default options. Start from [`Space::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct SpaceBuilder {
    connect_timeout: Duration,
    retry_window: Duration,
    ca_file: Option<PathBuf>,
    name: Option<String>,
    is_alone: bool,
}

impl Default for SpaceBuilder {
    fn default() -> Self {
        Self {
            connect_timeout: Duration::from_secs(4),
            retry_window: Duration::from_secs(30),
            ca_file: None,
            name: None,
            is_alone: false,
        }
    }
}

impl SpaceBuilder {
    /// How long to wait for a server to answer a new connection. The default is 4 s.
    ///
    /// Once one has answered, 30 round trips are added, so that a slow link needs no setting.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// How long calls wait for a lost connection to come back. The default is 30 s.
    ///
    /// After that, a call fails with [`Error::OutcomeUnknown`] if it may have taken effect, and
    /// with [`Error::Unreachable`] if not. The client goes on trying to reconnect for later calls.
    pub fn retry_window(mut self, window: Duration) -> Self {
        self.retry_window = window;
        self
    }

    /// Trusts the authorities in this PEM file instead of the system's, if the URL has no pin.
    pub fn ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.ca_file = Some(path.into());
        self
    }

    /// Shows this client under this name in `space waits`, `space txns` and the dashboard.
    ///
    /// It has 1 to 128 bytes and no control characters, or connecting fails.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Gives a space at once and connects in the background, so that a program can start before
    /// its server does.
    ///
    /// Calls wait for the connection as they would after losing one: for the retry window. A wrong
    /// token or pin shows as their error.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for a malformed URL or name, a CA file that cannot be used, or outside a
    /// tokio runtime.
    pub fn connect_lazy(self, url: impl AsRef<str>) -> Result<Space, Error> {
        let (runtime, url): (_, SpaceUrl) = (current_runtime()?, url.as_ref().parse()?);
        let session = self.driver(url.clone())?.start_unconnected(None, &runtime);
        Ok(self.around(session, url, runtime))
    }

    /// Keeps to the server that the URL names, even if it is one of several partitions.
    #[doc(hidden)]
    pub fn __alone(self) -> Self {
        Self { is_alone: true, ..self }
    }

    /// All partitions take the same token and pin.
    fn around(self, first: Arc<Session>, url: SpaceUrl, runtime: Handle) -> Space {
        let (retry_window, is_alone, driven_on) =
            (self.retry_window, self.is_alone, runtime.clone());
        let dial: Dial = Box::new(move |partition| {
            let url = SpaceUrl::from_parts(&url.token, &partition.addresses, url.pin)?;
            Ok(self.driver(url)?.start_unconnected(None, &driven_on))
        });
        Space::from_session(first, Some(dial).filter(|_| !is_alone), runtime, retry_window)
    }

    fn driver(&self, url: SpaceUrl) -> Result<ConnectionDriver, Error> {
        self.name.as_deref().map(check_client_name).transpose()?;
        let protocols =
            [&ServerKind::ALL.map(ServerKind::alpn)[..], &[Protocol::V1.alpn()]].concat();
        let dialer = Dialer::new(&protocols, url, self.ca_file.as_deref(), self.connect_timeout)?;
        Ok(ConnectionDriver::new(dialer, self.retry_window, self.name.clone()))
    }

    /// As `connect_lazy`, for a caller that knows the space and names the runtime.
    #[doc(hidden)]
    pub fn connect_later(
        self,
        url: SpaceUrl,
        welcome: Welcome,
        runtime: Handle,
    ) -> Result<Space, Error> {
        let session = self.driver(url.clone())?.start_unconnected(Some(welcome), &runtime);
        Ok(self.around(session, url, runtime))
    }

    /// Connects, as [`Space::connect`] does. Dropping the future leaves nothing behind.
    pub fn connect(self, url: impl AsRef<str>) -> Call<Space> {
        let url = url.as_ref().parse();
        Call::new(async move {
            let (runtime, url): (_, SpaceUrl) = (current_runtime()?, url?);
            let session = self.driver(url.clone())?.start().await?;
            let space = self.around(session, url, runtime);
            if let Some(partitions) = space.meet().await? {
                // One that is down must not keep a program from starting.
                let _ = timeout(
                    OTHER_PARTITIONS,
                    all_of(
                        partitions
                            .sessions()
                            .iter()
                            .map(|session| session.meet())
                            .collect::<Vec<_>>(),
                    ),
                )
                .await;
            }
            Ok(space)
        })
    }
}

impl Space {
    /// Connects to `space://TOKEN@HOST:PORT[,HOST:PORT…][?pin=SHA256]`.
    ///
    /// Dropping the future leaves nothing behind.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for a malformed URL, [`Error::Unreachable`] if nothing answers within
    /// 4 s, [`Error::Untrusted`] for a wrong pin or certificate, [`Error::Unauthorized`] for a
    /// wrong token, and [`Error::Protocol`] if the server speaks another version.
    pub fn connect(url: impl AsRef<str>) -> Call<Self> {
        Self::builder().connect(url)
    }

    /// Connects to the URL in the environment variable `SPACE_URL`, as [`connect`](Self::connect) does.
    ///
    /// It gives [`Error::Invalid`] if the variable is not set. Dropping the future leaves nothing behind.
    pub fn from_env() -> Call<Self> {
        match std::env::var("SPACE_URL") {
            Ok(url) => Self::connect(url),
            Err(_) => Call::new(async {
                Err(Error::invalid("SPACE_URL is not set; set it to the URL that the server gave"))
            }),
        }
    }

    /// Starts a connection with options.
    pub fn builder() -> SpaceBuilder {
        SpaceBuilder::default()
    }
}

fn current_runtime() -> Result<Handle, Error> {
    Handle::try_current().map_err(|_| Error::invalid("connecting needs a tokio runtime"))
}
