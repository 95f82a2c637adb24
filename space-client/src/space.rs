//! The handle to a space.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use space_core::__private::{Op, ParticipantName, Reply};
use space_core::{Error, InDoubt, SpaceId, TransactionId, Verdict};
use tokio::runtime::Handle;

use crate::builders::{Call, Target, unexpected};
use crate::nursery::Nursery;
use crate::session::Session;
use crate::task::Task;
use crate::transaction::Shared;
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
    nursery: Arc<Nursery>,
    /// The task that answers for each participant's name, and which enrolment it belongs to.
    attendants: Mutex<HashMap<ParticipantName, (usize, Task<()>)>>,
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

    /// The identity of the space.
    pub fn id(&self) -> SpaceId {
        self.session().welcome().space
    }

    /// A handle to a transaction that was begun elsewhere. Dropping it does not abort.
    pub fn transaction(&self, id: TransactionId) -> Transaction {
        Transaction::borrowed(self.clone(), id)
    }

    /// The transactions that wait here for word from another space or a participant, oldest first,
    /// and at most 4,096. Most are there only for a moment. Dropping the future changes nothing.
    pub fn in_doubt(&self) -> Call<Vec<InDoubt>> {
        let space = self.clone();
        Call::new(async move {
            match space.session().call(Op::InDoubt).await? {
                Reply::InDoubt(doubts) => Ok(doubts),
                other => Err(unexpected(other)),
            }
        })
    }

    /// Ends a transaction that is [in doubt](Self::in_doubt) here, without waiting for the other side.
    ///
    /// **If the other side has decided otherwise, the transaction ends up half done**, and entries
    /// are lost or doubled. Do this only when that side is gone for good. If the future is dropped,
    /// it may still happen.
    pub fn force(&self, transaction: &TransactionId, verdict: Verdict) -> Call<()> {
        let (space, op) = (self.clone(), Op::Force { transaction: transaction.clone(), verdict });
        Call::new(async move { space.session().call(op).await.map(drop) })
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
        Self(Arc::new(Client {
            session,
            runtime,
            retry_window,
            nursery: Arc::default(),
            attendants: Mutex::default(),
        }))
    }

    pub(crate) fn retry_window(&self) -> Duration {
        self.0.retry_window
    }

    #[doc(hidden)]
    pub async fn __call(&self, op: Op) -> Result<Reply, Error> {
        self.session().call(op).await
    }

    #[doc(hidden)]
    pub fn __entry_bytes(&self) -> usize {
        self.session().welcome().entry_bytes
    }

    /// Lets `enrolment` answer for `name`, unless it does already.
    pub(crate) fn attend<F: Future<Output = ()> + Send + 'static>(
        &self,
        name: &ParticipantName,
        enrolment: usize,
        serve: impl FnOnce() -> F,
    ) {
        let mut attendants = self.0.attendants.lock().unwrap_or_else(PoisonError::into_inner);
        if attendants.get(name).is_none_or(|(current, _)| *current != enrolment) {
            attendants.insert(name.clone(), (enrolment, self.spawn(serve())));
        }
    }

    pub(crate) fn session(&self) -> &Arc<Session> {
        &self.0.session
    }

    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        Task(self.0.runtime.spawn(work))
    }

    pub(crate) fn renew_soon(&self, transaction: Weak<Shared>) {
        if self.0.nursery.add(transaction) {
            let nursery = Arc::clone(&self.0.nursery);
            self.0.runtime.spawn(async move { nursery.raise().await });
        }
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
