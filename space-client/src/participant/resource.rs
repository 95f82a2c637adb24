//! What an application's resource must do to take part in transactions.

use std::pin::Pin;
use std::sync::Arc;

use space_core::wire::Order;
use space_core::{TransactionId, Vote};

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

    /// Decides the outcome, as the only participant with anything at server_holds.
    ///
    /// If this is repeated for a transaction that has committed, it should say [`Vote::Committed`],
    /// or [`prepare`](Self::prepare) should. [`Vote::Unknown`] leaves the caller of `commit` with
    /// [`Error::OutcomeUnknown`](crate::Error::OutcomeUnknown).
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
pub(super) type ErasedParticipant = Box<dyn Fn(TransactionId, Order) -> Answer + Send + Sync>;
