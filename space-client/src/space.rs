//! The handle to a space.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use space_core::{Error, SpaceId, TransactionId};
use tokio::runtime::Handle;

use crate::builders::{Call, Target};
use crate::session::Session;
use crate::task::Task;
use crate::{SpaceBuilder, Transaction};

/// A connection to a space.
///
/// Clones share the connection, and any number of calls can be under way on it at once. It
/// reconnects by itself, and each call takes effect once. It is driven by a task on the tokio
/// runtime that made it.
#[derive(Clone)]
pub struct Space(Arc<Client>);

struct Client {
    session: Arc<Session>,
    runtime: Handle,
    retry_window: Duration,
}

impl Drop for Client {
    fn drop(&mut self) {
        self.session.begin_close();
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

    /// The identity of the space.
    pub fn id(&self) -> SpaceId {
        self.session().space_id()
    }

    /// A handle to a transaction that was begun elsewhere. Dropping it does not abort.
    pub fn transaction(&self, id: TransactionId) -> Transaction {
        Transaction::borrowed(self.clone(), id)
    }

    /// Closes the connection for all clones. Call it before the program exits.
    ///
    /// Takes that have not returned are given back, transactions that this client began
    /// are aborted, and waiting calls fail with [`Error::Closed`]. If the server is out of reach,
    /// this gives up after 5 s. If the future is dropped, closing goes on in the background, as it
    /// does when the last handle is dropped.
    pub async fn close(&self) {
        self.session().begin_close();
        self.session().ended().await;
    }

    /// Wraps a session whose transport is the caller's business.
    #[doc(hidden)]
    pub fn from_session(session: Arc<Session>, runtime: Handle, retry_window: Duration) -> Self {
        Self(Arc::new(Client { session, runtime, retry_window }))
    }

    pub(crate) fn retry_window(&self) -> Duration {
        self.0.retry_window
    }

    pub(crate) fn session(&self) -> &Session {
        &self.0.session
    }

    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        Task(self.0.runtime.spawn(work))
    }

    pub(crate) fn target(&self) -> Target {
        Target { space: self.clone(), under: None }
    }
}

impl fmt::Debug for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Space({})", self.id())
    }
}
