//! Enrols an application's resource, and joins it to transactions.

use std::fmt;
use std::sync::Arc;

use space_core::wire::{CrashCount, Op, Order, ParticipantName, Reply};
use space_core::{AbortCause, Error, TransactionError, TransactionId, Vote};

use super::resource::{ErasedParticipant, Participant};
use super::responder::Responder;
use crate::call::{Call, unexpected};
use crate::space::Space;
use crate::transaction::Transaction;

/// A [`Participant`] under the name by which managers know it. Make one for each resource, and
/// pass it to [`Transaction::join`].
///
/// It answers a manager from the first `join` or [`attend`](Self::attend) until that `Space` closes,
/// even if this handle is dropped.
#[derive(Clone)]
pub struct Enrolment {
    responder: Arc<Responder>,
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
        let erased: ErasedParticipant = Box::new(move |id, order| {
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
        let responder = Arc::new(Responder::new(ParticipantName::own(name)?, erased));
        Ok(Self { responder, crash_count: CrashCount(crash_count.into()), can_nest })
    }

    /// Answers this space's calls from now on, in place of any other enrolment of the same name.
    ///
    /// Call it at start-up for each manager that the resource uses. Before joining a child, call it
    /// for the ancestors' managers too.
    pub fn attend(&self, manager: &Space) {
        self.responder.attend(manager);
    }

    /// Names the transactions that the resource had prepared when it last stopped.
    ///
    /// Each gets `commit` or `abort` as soon as its manager is attended and has decided (TX.2.8.1).
    pub fn recover(&self, prepared: impl IntoIterator<Item = TransactionId>) {
        self.responder.recover(prepared);
    }
}

impl fmt::Debug for Enrolment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Enrolment").field("name", &self.responder.name).finish_non_exhaustive()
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
        let (space, id, Enrolment { responder, crash_count, can_nest }) =
            (self.space().clone(), self.id(), enrolment.clone());
        Call::new(async move {
            if id.parent().is_some() && !can_nest {
                return Err(TransactionError::CannotNest.into());
            }
            if responder.has_given_up(&id) {
                return Err(TransactionError::cannot_join(AbortCause::ManagerLost).into());
            }
            if space.meet().await?.is_some() {
                space.manager_of(&id).session().meet().await?;
            }
            responder.attend(&space);
            let managers: Vec<_> = id.managers().map(|manager| responder.session(manager).ok_or(manager)).collect::<Result<_, _>>().map_err(|manager| {
                TransactionError::cannot_join(format_args!(
                    "the space {manager} manages it or an ancestor; call `attend` on the enrolment with a connection to that space"
                ))
            })?;
            let participants = vec![(responder.name.clone(), crash_count)];
            match managers[managers.len() - 1]
                .call(Op::Join { transaction: id.clone(), participants })
                .await?
            {
                Reply::Done => responder.watch(id),
                other => return Err(unexpected(other)),
            }
            Ok(())
        })
    }
}
