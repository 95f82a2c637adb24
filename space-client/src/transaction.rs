//! The handle to a transaction.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use space_core::wire::{Op, Reply};
use space_core::{InDoubt, TransactionId, TransactionState, Verdict};

use crate::call::{Call, unexpected};
use crate::keep_alive::KeepAlive;
use crate::lease::Lease;
use crate::renewals::Renewed;
use crate::space::Space;

/// A group of operations that happen all together or not at all.
///
/// It offers the same operations as [`Space`]. Clones share the transaction, and dropping the last
/// clone of the handle that `begin` gave aborts it.
#[derive(Clone)]
pub struct Transaction(Arc<TransactionInner>);

struct TransactionInner {
    space: Space,
    id: TransactionId,
    /// Only the creator's handle has the lease.
    lease: Option<Lease>,
    renewal: OnceLock<KeepAlive>,
    ended: AtomicBool,
}

impl TransactionInner {
    fn abort_in_background(&self) {
        let (session, abort) =
            (self.space.session(), || Op::Abort { transaction: self.id.clone(), wait: None });
        if !self.ended.swap(true, Ordering::Relaxed)
            && session.detach(abort())
            && self.lease.is_some()
        {
            session.note_transaction_ended();
        }
    }
}

impl Drop for TransactionInner {
    fn drop(&mut self) {
        if self.lease.is_some() {
            self.abort_in_background();
        }
    }
}

impl Transaction {
    pub(crate) fn created(id: TransactionId, lease: Lease, is_renewed: bool) -> Self {
        let shared = Arc::new(TransactionInner {
            space: lease.space.clone(),
            id: lease.space.session().add_key(id),
            lease: Some(lease),
            renewal: OnceLock::new(),
            ended: false.into(),
        });
        shared.space.session().note_transaction_begun();
        if is_renewed {
            shared.space.renew_soon(Arc::<TransactionInner>::downgrade(&shared));
        }
        Self(shared)
    }

    pub(crate) fn borrowed(space: Space, id: TransactionId) -> Self {
        Self(Arc::new(TransactionInner {
            space,
            id,
            lease: None,
            renewal: OnceLock::new(),
            ended: false.into(),
        }))
    }

    /// The id, with which another process can work under this transaction.
    pub fn id(&self) -> TransactionId {
        let id = self.0.id.clone();
        if self.0.space.session().has_named_tokens() { id.showing_key() } else { id }
    }

    /// The same, for a call.
    pub(crate) fn own_id(&self) -> TransactionId {
        self.0.id.clone()
    }

    /// The lease as it was first granted. A handle from [`Space::transaction`] has none.
    pub fn lease(&self) -> Option<Lease> {
        self.0.lease.clone()
    }

    /// Asks where the transaction stands. Dropping the future changes nothing.
    pub fn state(&self) -> Call<TransactionState> {
        let (space, transaction) = (self.space().clone(), self.id());
        Call::new(async move {
            match space.session().call(Op::State { transaction }).await? {
                Reply::State(state) => Ok(state),
                other => Err(unexpected(other)),
            }
        })
    }

    pub(crate) fn space(&self) -> &Space {
        &self.0.space
    }

    /// Whether this program has committed or aborted it.
    pub(crate) fn has_ended_here(&self) -> bool {
        self.0.ended.load(Ordering::Relaxed)
    }

    pub(crate) fn mark_ended(&self) {
        if !self.0.ended.swap(true, Ordering::Relaxed) && self.0.lease.is_some() {
            self.space().session().note_transaction_ended();
        }
        self.0.renewal.get().into_iter().for_each(KeepAlive::stop);
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Transaction({})", self.0.id)
    }
}

/// The user's code may have left a clone somewhere, so dropping the handle is not enough.
pub(crate) struct AbortUnlessEnded(pub Transaction);

impl Drop for AbortUnlessEnded {
    fn drop(&mut self) {
        self.0.0.abort_in_background();
    }
}

impl Space {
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
}

impl Renewed for TransactionInner {
    fn start_renewing(&self) {
        if let Some(lease) = self.lease.as_ref().filter(|_| !self.ended.load(Ordering::Relaxed)) {
            self.renewal.get_or_init(|| lease.renew_in_background());
        }
    }
}
