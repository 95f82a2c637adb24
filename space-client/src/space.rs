//! The handle to a space.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use space_core::wire::{CallOption, Op, ParticipantName, Reply};
use space_core::{Error, SpaceId};
use tokio::runtime::Handle;

use crate::renewals::{RenewalQueue, Renewed};
use crate::session::Session;
use crate::task::Task;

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
    renewals: Arc<RenewalQueue>,
    /// The task that answers for each participant's name, and which enrolment it belongs to.
    responders: Mutex<HashMap<ParticipantName, (usize, Task<()>)>>,
}

impl Drop for Client {
    fn drop(&mut self) {
        self.session.begin_close();
    }
}

impl Space {
    /// The identity of the space. After `connect_lazy` it is all zeros until a server has answered.
    pub fn id(&self) -> SpaceId {
        self.session().welcome().map_or(SpaceId(0), |welcome| welcome.space)
    }

    /// Whether a server is answering, for a health check. It does not wait.
    ///
    /// It is false while the client connects or reconnects, and after a close. Asking has the
    /// client check, so a server that has gone silent shows within 2 s and a few round trips.
    pub fn is_connected(&self) -> bool {
        self.session().is_connected()
    }

    /// Closes the connection for all clones. Call it before the program exits.
    ///
    /// Takes that have not returned are given back, transactions that this client began are
    /// aborted, and waiting calls fail with [`Error::Closed`]. It waits as long as data is moving,
    /// and gives up after 5 s of silence, or somewhat more on a slow link. It then logs a warning
    /// where [`try_close`](Self::try_close) would give an error. If the future is dropped, closing
    /// goes on in the background, as it does when the last handle is dropped.
    pub async fn close(&self) {
        if self.try_close().await.is_err() {
            tracing::warn!(
                "closed before the server confirmed a give-back or an abort: an entry that was being taken may be lost, and locks last until their leases end"
            );
        }
    }

    /// As [`close`](Self::close), but says whether the server has confirmed it. If the future is
    /// dropped, closing goes on in the background.
    ///
    /// # Errors
    ///
    /// [`Error::OutcomeUnknown`] if a give-back or an abort was not confirmed. An entry that a
    /// dropped take had got may then be lost, and a transaction keeps its locks until its lease ends.
    pub async fn try_close(&self) -> Result<(), Error> {
        self.session().begin_close();
        self.session().ended().await;
        if self.session().is_close_confirmed() { Ok(()) } else { Err(Error::OutcomeUnknown) }
    }

    /// Wraps a session whose transport is the caller's business.
    #[doc(hidden)]
    pub fn from_session(session: Arc<Session>, runtime: Handle, retry_window: Duration) -> Self {
        Self(Arc::new(Client {
            session,
            runtime,
            retry_window,
            renewals: Arc::default(),
            responders: Mutex::default(),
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
    pub async fn __call_with(&self, op: Op, options: Vec<CallOption>) -> Result<Reply, Error> {
        self.session().call_with(op, options).await
    }

    #[doc(hidden)]
    pub fn __entry_bytes(&self) -> usize {
        self.session().welcome().map_or(0, |welcome| welcome.entry_bytes)
    }

    /// Lets `enrolment` answer for `name`, unless it does already.
    pub(crate) fn attend<F: Future<Output = ()> + Send + 'static>(
        &self,
        name: &ParticipantName,
        enrolment: usize,
        serve: impl FnOnce() -> F,
    ) {
        let mut responders = self.0.responders.lock().unwrap_or_else(PoisonError::into_inner);
        if responders.get(name).is_none_or(|(current, _)| *current != enrolment) {
            responders.insert(name.clone(), (enrolment, self.spawn(serve())));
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

    pub(crate) fn renew_soon(&self, transaction: Weak<dyn Renewed>) {
        if self.0.renewals.add(transaction) {
            let renewals = Arc::clone(&self.0.renewals);
            self.0.runtime.spawn(async move { renewals.start_all().await });
        }
    }
}

impl fmt::Debug for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Space({})", self.id())
    }
}
