//! The listener's end of a registration.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};
use space_core::ids::LeaseId;
use space_core::wire::{Change, Op, Reply};
use space_core::{Error, RawEntry, Removal, SpaceId};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::call::{Decode, unexpected};
use crate::lease::Lease;
use crate::route::Registration;
use crate::task::Task;

/// Events are fetched ahead of the listener up to this many bytes. The server keeps a backlog too.
const BUFFER_BYTES: usize = 4 << 20;

/// Charged for each event beside its entry's bytes.
const EVENT_OVERHEAD: usize = 128;

/// Tells one registration from all others on its space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RegistrationId(LeaseId);

/// News of a matching entry.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event<T> {
    /// The entry as it was written. Someone may have taken it since.
    pub entry: T,
    /// False for a removal, and for an `availability` event about an entry that could be read all
    /// along, and can now be taken too.
    pub became_visible: bool,
    /// How the entry went, in an event of `removals`. `None` in any other.
    pub removal: Option<Removal>,
    /// Rises by one with each event, and by more only after [`Error::Missed`].
    pub sequence: u64,
    /// The registration that the event belongs to.
    pub id: RegistrationId,
    /// The space that it comes from.
    pub source: SpaceId,
    /// The bytes that were given when registering.
    pub handback: Option<Arc<[u8]>>,
}

/// With each event goes how far its sequence number is past that of its partition's last.
type Fetched = (Result<(u64, RawEntry, Change), Error>, Option<OwnedSemaphorePermit>);

/// The events of one registration, in order. Dropping this cancels the registration.
///
/// It never falls silent. It yields [`Error::Missed`] where events may have been lost, and
/// [`Error::Unusable`] for an entry that does not decode, and goes on after both. Any other error
/// is its last item.
#[must_use = "dropping this cancels the registration"]
pub struct Events<T> {
    fetched: mpsc::UnboundedReceiver<Fetched>,
    ended: bool,
    decode: Decode<T>,
    registration: Registration,
    source: SpaceId,
    handback: Option<Arc<[u8]>>,
    sequence: u64,
    _fetchers: Vec<Task<()>>,
}

impl<T> Events<T> {
    pub(crate) fn start(
        registration: Registration,
        decode: Decode<T>,
        handback: Option<Arc<[u8]>>,
    ) -> Self {
        let (sender, fetched) = mpsc::unbounded_channel();
        let room = Arc::new(Semaphore::new(BUFFER_BYTES));
        let start =
            |part: &Lease| part.space.spawn(fetch(part.clone(), sender.clone(), Arc::clone(&room)));
        let (fetchers, source) =
            (registration.parts().map(start).collect(), registration.lease().space.whole().id());
        Self {
            fetched,
            ended: false,
            decode,
            registration,
            source,
            handback,
            sequence: 0,
            _fetchers: fetchers,
        }
    }

    /// Waits for the next event. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<Event<T>, Error>> {
        poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }

    /// The id that each of its events carries.
    pub fn id(&self) -> RegistrationId {
        RegistrationId(self.registration.lease().id)
    }

    /// The registration's lease, as it was first granted.
    pub fn lease(&self) -> Lease {
        self.registration.lease().clone()
    }
}

async fn fetch(lease: Lease, listener: mpsc::UnboundedSender<Fetched>, room: Arc<Semaphore>) {
    let deliver = async |item, bytes: usize| {
        let permit = Arc::clone(&room)
            .acquire_many_owned((bytes + EVENT_OVERHEAD).min(BUFFER_BYTES) as u32)
            .await;
        // A listener that is gone has aborted this task too.
        let _ = listener.send((item, permit.ok()));
    };
    let (mut from, mut last) = (1, 0);
    loop {
        let (first, entries) =
            match lease.space.session().call(Op::NextEvents { registration: lease.id, from }).await
            {
                Ok(Reply::Events(first, entries)) if first >= from => (first, entries),
                other => {
                    return deliver(Err(other.map_or_else(|error| error, unexpected)), 0).await;
                }
            };
        if first > from {
            deliver(Err(Error::Missed), 0).await;
        }
        from = first;
        for (entry, change) in entries {
            let bytes = entry.body().len();
            deliver(Ok((from - std::mem::replace(&mut last, from), entry, change)), bytes).await;
            from = from.saturating_add(1);
        }
    }
}

impl<T> Stream for Events<T> {
    type Item = Result<Event<T>, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.ended {
            return Poll::Ready(None);
        }
        // The channel closes without a last error only if the runtime has stopped.
        let fetched = ready!(self.fetched.poll_recv(context))
            .map_or(Err(Error::Closed), |(item, _room)| item);
        self.ended = fetched.as_ref().is_err_and(|error| *error != Error::Missed);
        if self.ended {
            self.registration.end();
        }
        Poll::Ready(Some(fetched.and_then(|(step, entry, change)| {
            self.sequence = self.sequence.saturating_add(step);
            let entry = (self.decode)(entry)?;
            Ok(Event {
                entry,
                became_visible: change == Change::Visible,
                removal: if let Change::Removed(removal) = change { Some(removal) } else { None },
                sequence: self.sequence,
                id: self.id(),
                source: self.source,
                handback: self.handback.clone(),
            })
        })))
    }
}

impl<T> FusedStream for Events<T> {
    fn is_terminated(&self) -> bool {
        self.ended
    }
}

impl<T> Drop for Events<T> {
    fn drop(&mut self) {
        self.registration.end();
    }
}

impl<T> fmt::Debug for Events<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").field("lease", self.registration.lease()).finish_non_exhaustive()
    }
}
