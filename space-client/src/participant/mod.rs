//! An application's own resource as a participant in transactions.

mod attendance;

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use space_core::__private::{CrashCount, Op, Order, ParticipantName, Reply};
use space_core::{AbortCause, Error, TransactionError, TransactionId, Vote};

use crate::builders::{Call, unexpected};
use crate::{Space, Transaction};
use attendance::Attendance;

/// Why a participant cannot answer now. It is asked again a second later.
pub type ParticipantError = Box<dyn std::error::Error + Send + Sync>;

/// A resource that commits or aborts together with the spaces in a transaction (TX.2.6).
///
/// Any call may be repeated, also after a crash, and may name a transaction that the resource does
/// not know. Calls about one top-level transaction and its descendants come one at a time. A
/// call's future is dropped only if its `Space` closes, which is like a crash.
pub trait Participant: Send + Sync + 'static {
    /// Votes. Before it says [`Vote::Prepared`] of a top-level transaction, it must have stored the
    /// id, and all that it needs to commit or abort later. Of a transaction that it has no record
    /// of, it must say [`Vote::Unknown`]: it may have lost work, or have committed already.
    fn prepare(
        &self,
        id: &TransactionId,
    ) -> impl Future<Output = Result<Vote, ParticipantError>> + Send;

    /// Rolls forward what it has prepared. A child's work becomes part of `id.parent()`.
    ///
    /// A top-level commit must be synced before this returns `Ok`, as the manager then forgets it.
    fn commit(
        &self,
        id: &TransactionId,
    ) -> impl Future<Output = Result<(), ParticipantError>> + Send;

    /// Rolls back the transaction, prepared or not. This can come as soon as it has joined.
    fn abort(
        &self,
        id: &TransactionId,
    ) -> impl Future<Output = Result<(), ParticipantError>> + Send;

    /// Decides the outcome, as the only participant with anything at stake.
    ///
    /// If this is repeated for a transaction that has committed, it should say [`Vote::Committed`],
    /// or [`prepare`](Self::prepare) should. [`Vote::Unknown`] leaves the caller of `commit` with
    /// [`Error::OutcomeUnknown`].
    fn prepare_and_commit(
        &self,
        id: &TransactionId,
    ) -> impl Future<Output = Result<Vote, ParticipantError>> + Send {
        async move {
            match self.prepare(id).await? {
                Vote::Prepared => self.commit(id).await.map(|()| Vote::Committed),
                other => Ok(other),
            }
        }
    }

    /// Whether it can join nested transactions. If not, that gives `CannotNest` (TX.3.4).
    fn can_nest(&self) -> bool {
        false
    }
}

impl<P: Participant> Participant for Arc<P> {
    fn prepare(
        &self,
        id: &TransactionId,
    ) -> impl Future<Output = Result<Vote, ParticipantError>> + Send {
        P::prepare(self, id)
    }

    fn commit(
        &self,
        id: &TransactionId,
    ) -> impl Future<Output = Result<(), ParticipantError>> + Send {
        P::commit(self, id)
    }

    fn abort(
        &self,
        id: &TransactionId,
    ) -> impl Future<Output = Result<(), ParticipantError>> + Send {
        P::abort(self, id)
    }

    fn prepare_and_commit(
        &self,
        id: &TransactionId,
    ) -> impl Future<Output = Result<Vote, ParticipantError>> + Send {
        P::prepare_and_commit(self, id)
    }

    fn can_nest(&self) -> bool {
        P::can_nest(self)
    }
}

type Answer = Pin<Box<dyn Future<Output = Result<Vote, ParticipantError>> + Send>>;

/// A participant with its type erased.
type Obey = Box<dyn Fn(TransactionId, Order) -> Answer + Send + Sync>;

/// A [`Participant`] under the name by which managers know it. Make one for each resource, and
/// pass it to [`Transaction::join`].
///
/// It answers a manager from the first `join` or [`attend`](Self::attend) until that `Space` closes,
/// even if this handle is dropped.
#[derive(Clone)]
pub struct Enrolment {
    attendance: Arc<Attendance>,
    crash_count: CrashCount,
    can_nest: bool,
}

impl Enrolment {
    /// Enrols a resource under a name.
    ///
    /// `name` must stay the same through the resource's restarts, and no other resource may have it.
    ///
    /// `crash_count` must change whenever the resource loses work that it has not prepared, as at
    /// each start of the program. The start time will do.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] unless the name has 1 to 255 bytes and no control characters.
    pub fn new(name: &str, crash_count: u64, participant: impl Participant) -> Result<Self, Error> {
        let (can_nest, participant) = (participant.can_nest(), Arc::new(participant));
        let obey: Obey = Box::new(move |id, order| {
            let participant = Arc::clone(&participant);
            Box::pin(async move {
                match order {
                    Order::Prepare => participant.prepare(&id).await,
                    Order::Commit => participant.commit(&id).await.map(|()| Vote::Committed),
                    Order::Abort(_) => participant.abort(&id).await.map(|()| Vote::Aborted),
                    Order::PrepareAndCommit => participant.prepare_and_commit(&id).await,
                }
            })
        });
        let attendance = Arc::new(Attendance::new(ParticipantName::own(name)?, obey));
        Ok(Self { attendance, crash_count: CrashCount(crash_count.into()), can_nest })
    }

    /// Answers this space's calls from now on, in place of any other enrolment of the same name.
    ///
    /// Call it at start-up for each manager that the resource uses. Before joining a child, call it
    /// for the ancestors' managers too.
    pub fn attend(&self, manager: &Space) {
        self.attendance.attend(manager);
    }

    /// Names the transactions that the resource had prepared when it last stopped.
    ///
    /// Each gets `commit` or `abort` as soon as its manager is attended and has decided (TX.2.8.1).
    pub fn recover(&self, prepared: impl IntoIterator<Item = TransactionId>) {
        self.attendance.recover(prepared);
    }
}

impl fmt::Debug for Enrolment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Enrolment").field("name", &self.attendance.name).finish_non_exhaustive()
    }
}

impl Transaction {
    /// Makes an application's resource a participant (TX.2.3). Joining again changes nothing.
    ///
    /// Let the resource note the transaction first, and join before it does work that only `abort`
    /// would undo. If the future is dropped, the resource may still have joined.
    ///
    /// # Errors
    ///
    /// [`TransactionError::CannotNest`] for a child, unless the participant can nest.
    /// [`TransactionError::CrashCount`] if it has joined with another crash count, which aborts the
    /// transaction. [`TransactionError::CannotJoin`] if the transaction is not active, or if the
    /// enrolment does not attend its manager and those of its ancestors.
    pub fn join(&self, enrolment: &Enrolment) -> Call<()> {
        let (space, id, Enrolment { attendance, crash_count, can_nest }) =
            (self.space().clone(), self.id(), enrolment.clone());
        Call::new(async move {
            if id.parent().is_some() && !can_nest {
                return Err(TransactionError::CannotNest.into());
            }
            if attendance.has_given_up(&id) {
                return Err(TransactionError::cannot_join(AbortCause::ManagerLost).into());
            }
            attendance.attend(&space);
            let managers: Vec<_> = id.managers().map(|manager| attendance.session(manager).ok_or(manager)).collect::<Result<_, _>>().map_err(|manager| {
                TransactionError::cannot_join(format_args!(
                    "the space {manager} manages it or an ancestor; call `attend` on the enrolment with a connection to that space"
                ))
            })?;
            let participants = vec![(attendance.name.clone(), crash_count)];
            match managers[managers.len() - 1]
                .call(Op::Join { transaction: id.clone(), participants })
                .await?
            {
                Reply::Done => attendance.watch(id),
                other => return Err(unexpected(other)),
            }
            Ok(())
        })
    }
}
