//! The handle to a space.

use std::collections::HashMap;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, PoisonError, RwLock, Weak};
use std::time::Duration;

use space_core::routing::PartitionMap;
use space_core::wire::{CallOption, Op, ParticipantName, Reply};
use space_core::{Error, SpaceId, TransactionId};
use tokio::runtime::Handle;

use crate::partitions::{Dial, Partitions, Rules};
use crate::renewals::{RenewalQueue, Renewed};
use crate::session::{Session, Spread};
use crate::task::Task;

/// A connection to a space.
///
/// Clones share the connection, and any number of calls can be under way on it at once. It
/// reconnects by itself, and each call takes effect once. It is driven by a task on the tokio
/// runtime that made it.
#[derive(Clone)]
pub struct Space {
    client: Arc<Client>,
    /// Set in a handle that stands for one partition. No program gets such a one.
    part: Option<Arc<Session>>,
}

struct Client {
    /// With the server that the URL names.
    session: Arc<Session>,
    /// `None` for a client that keeps to that server, even if it is a partition.
    dial: AssertUnwindSafe<Option<Dial>>,
    partitions: RwLock<Option<Arc<Partitions>>>,
    rules: Rules,
    runtime: Handle,
    retry_window: Duration,
    renewals: Arc<RenewalQueue>,
    /// The task that answers a session for each participant's name, and which enrolment it belongs to.
    responders: Mutex<HashMap<(ParticipantName, usize), Responder>>,
}

type Responder = (usize, Task<()>);

impl Client {
    /// Those that there are so far.
    fn sessions(&self) -> Vec<Arc<Session>> {
        let partitions = self.partitions.read().unwrap_or_else(PoisonError::into_inner);
        partitions
            .as_ref()
            .map_or_else(|| vec![Arc::clone(&self.session)], |all| all.sessions().to_vec())
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.sessions().iter().for_each(|session| session.begin_close());
    }
}

impl Space {
    /// The identity of the space. After `connect_lazy` it is all zeros until a server has answered.
    pub fn id(&self) -> SpaceId {
        match self.session().spread() {
            Spread::Partition(map, _) if self.part.is_none() && self.client.dial.is_some() => {
                map.home()
            }
            _ => self.session().welcome().map_or(SpaceId(0), |welcome| welcome.space),
        }
    }

    /// Whether a server is answering, for a health check. It does not wait.
    ///
    /// It is false while the client connects or reconnects, and after a close. Asking has the
    /// client check, so a server that has gone silent shows within 2 s and a few round trips.
    /// In a space with partitions, all must be answering.
    pub fn is_connected(&self) -> bool {
        let silent = self.parts().iter().filter(|part| !part.session().is_connected()).count();
        silent == 0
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
        self.client.session.begin_close();
        let sessions = self.client.sessions();
        sessions.iter().for_each(|session| session.begin_close());
        for session in &sessions {
            session.ended().await;
        }
        if sessions.iter().all(|session| session.is_close_confirmed()) {
            Ok(())
        } else {
            Err(Error::OutcomeUnknown)
        }
    }

    /// Wraps a session whose transport is the caller's business.
    #[doc(hidden)]
    pub fn from_session(
        session: Arc<Session>,
        dial: Option<Dial>,
        runtime: Handle,
        retry_window: Duration,
    ) -> Self {
        let client = Client {
            session,
            dial: AssertUnwindSafe(dial),
            partitions: RwLock::default(),
            rules: Rules::default(),
            runtime,
            retry_window,
            renewals: Arc::default(),
            responders: Mutex::default(),
        };
        Self { client: Arc::new(client), part: None }
    }

    pub(crate) fn retry_window(&self) -> Duration {
        self.client.retry_window
    }

    #[doc(hidden)]
    pub async fn __call(&self, op: Op) -> Result<Reply, Error> {
        self.__call_with(op, Vec::new()).await
    }

    #[doc(hidden)]
    pub async fn __call_with(&self, op: Op, mut options: Vec<CallOption>) -> Result<Reply, Error> {
        options.extend(self.as_part());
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
        let mut responders = self.client.responders.lock().unwrap_or_else(PoisonError::into_inner);
        let key = (name.clone(), Arc::as_ptr(self.session()).addr());
        if responders.get(&key).is_none_or(|(current, _)| *current != enrolment) {
            responders.insert(key, (enrolment, self.spawn(serve())));
        }
    }

    pub(crate) fn session(&self) -> &Arc<Session> {
        self.part.as_ref().unwrap_or(&self.client.session)
    }

    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        Task(self.client.runtime.spawn(work))
    }

    pub(crate) fn spawn_detached(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.client.runtime.spawn(work);
    }

    pub(crate) fn renew_soon(&self, transaction: Weak<dyn Renewed>) {
        if self.client.renewals.add(transaction) {
            let renewals = Arc::clone(&self.client.renewals);
            self.client.runtime.spawn(async move { renewals.start_all().await });
        }
    }
}

/// Its partitions.
impl Space {
    /// Whether all calls go to the one session that there is.
    #[inline]
    pub(crate) fn is_direct(&self) -> bool {
        self.client.session.is_sole() || self.client.dial.is_none()
    }

    pub(crate) fn has_met(&self) -> bool {
        self.client.session.spread() != Spread::Unknown
    }

    /// Waits until it is known whether there are any. Dropping the future changes nothing.
    pub(crate) async fn meet(&self) -> Result<Option<Arc<Partitions>>, Error> {
        if self.is_direct() {
            return Ok(None);
        }
        self.client.session.meet().await?;
        self.partitions()
    }

    /// As far as it is known. The first call after a new map starts the sessions.
    pub(crate) fn partitions(&self) -> Result<Option<Arc<Partitions>>, Error> {
        let Client { session, dial, partitions, rules, .. } = &*self.client;
        let (Spread::Partition(map, own), Some(dial)) = (session.spread(), &dial.0) else {
            return Ok(None);
        };
        let current = |known: &Option<Arc<Partitions>>| {
            known.clone().filter(|known| Arc::ptr_eq(&known.map, &map))
        };
        if let found @ Some(_) = current(&partitions.read().unwrap_or_else(PoisonError::into_inner))
        {
            return Ok(found);
        }
        let mut known = partitions.write().unwrap_or_else(PoisonError::into_inner);
        if current(&known).is_none() {
            if !session.is_open() {
                return Err(Error::Closed);
            }
            let old =
                known.replace(Arc::new(Partitions::new(Arc::clone(&map), own, session, dial)?));
            let old = old.iter().flat_map(|old| old.sessions());
            old.filter(|old| !Arc::ptr_eq(old, session)).for_each(|old| old.begin_close());
            rules.forget();
        }
        Ok(known.clone())
    }

    /// A handle for each that is known, or else this one.
    pub(crate) fn parts(&self) -> Vec<Self> {
        match self.partitions() {
            Ok(Some(all)) => all.sessions().iter().map(|session| self.through(session)).collect(),
            _ => vec![self.clone()],
        }
    }

    /// Each partition with its id, or else this space. Such a handle is good only for `__call`.
    #[doc(hidden)]
    pub async fn __parts(&self) -> Result<Vec<(SpaceId, Self)>, Error> {
        let Some(all) = self.meet().await? else { return Ok(vec![(self.id(), self.clone())]) };
        let parts = all.map.partitions().iter().zip(all.sessions());
        Ok(parts.map(|(partition, session)| (partition.space, self.through(session))).collect())
    }

    #[doc(hidden)]
    pub async fn __map(&self) -> Result<Option<Arc<PartitionMap>>, Error> {
        Ok(self.meet().await?.map(|all| Arc::clone(&all.map)))
    }

    /// What tells its partition that others are asked too.
    pub(crate) fn as_part(&self) -> Option<CallOption> {
        let part = self.part.as_ref()?;
        self.client
            .partitions
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .as_ref()?
            .id_of(part)
            .map(CallOption::Part)
    }

    pub(crate) fn rules(&self) -> &Rules {
        &self.client.rules
    }

    pub(crate) fn through(&self, partition: &Arc<Session>) -> Self {
        Self { client: Arc::clone(&self.client), part: Some(Arc::clone(partition)) }
    }

    pub(crate) fn is_part(&self) -> bool {
        self.part.is_some()
    }

    pub(crate) fn whole(&self) -> Self {
        Self { client: Arc::clone(&self.client), part: None }
    }

    pub(crate) fn manager_of(&self, transaction: &TransactionId) -> Self {
        match self.partitions() {
            Ok(Some(all)) => self.through(all.session(all.manager(transaction.manager()))),
            _ => self.clone(),
        }
    }

    pub(crate) fn is_same_client(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.client, &other.client)
    }

    /// Runs `then` once a server has answered, unless the last handle is dropped first.
    pub(crate) fn once_met(&self, then: impl FnOnce(Self) + Send + 'static) {
        let (client, session) = (Arc::downgrade(&self.client), Arc::clone(&self.client.session));
        self.client.runtime.spawn(async move {
            while session.meet().await.is_err() && session.is_open() {
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
            client
                .upgrade()
                .filter(|_| session.is_open())
                .map(|client| then(Self { client, part: None }))
        });
    }
}

impl fmt::Debug for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Space({})", self.id())
    }
}
