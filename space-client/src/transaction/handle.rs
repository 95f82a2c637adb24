//! The handle to a transaction.

use std::fmt;
use std::sync::Arc;

use space_core::codec::Value;
use space_core::wire::{MAX_BATCH, Op, Reply};
use space_core::{Error, InDoubt, TransactionId, TransactionState, Verdict};

use super::begun::Begun;
use super::late::Late;
use crate::call::{Call, unexpected};
use crate::lease::Lease;
use crate::partitions::all_of;
use crate::space::Space;

/// A group of operations that happen all together or not at all.
///
/// It offers the same operations as [`Space`]. Clones share the transaction, and dropping the last
/// clone of the handle that `begin` gave aborts it.
#[derive(Clone)]
pub struct Transaction(Kind);

#[derive(Clone)]
enum Kind {
    Begun(Arc<Begun>),
    Late(Arc<LateOwner>),
}

/// Calls share the `Late` too, but must not keep the transaction alive.
struct LateOwner(Arc<Late>);

impl Drop for LateOwner {
    fn drop(&mut self) {
        self.0.abort_in_background();
    }
}

/// What ties a transaction's calls to a partition.
#[derive(Clone, Debug)]
pub(crate) enum Binding {
    /// The first of them chooses it.
    Late(Arc<Late>),
    /// All must have this routing value.
    Within(Box<Value>),
}

impl Transaction {
    pub(crate) fn of(begun: Arc<Begun>) -> Self {
        Self(Kind::Begun(begun))
    }

    pub(crate) fn late(late: Arc<Late>) -> Self {
        Self(Kind::Late(Arc::new(LateOwner(late))))
    }

    /// It chooses a partition now, if it has not yet.
    fn begun(&self) -> &Begun {
        match &self.0 {
            Kind::Begun(begun) => begun,
            Kind::Late(owner) => owner.0.fix(),
        }
    }

    fn begun_so_far(&self) -> Option<&Begun> {
        match &self.0 {
            Kind::Begun(begun) => Some(begun),
            Kind::Late(owner) => owner.0.chosen().map(Arc::as_ref),
        }
    }

    /// What its calls are under, as far as that is known, and how they are tied.
    #[inline]
    pub(crate) fn binding(&self) -> (Option<TransactionId>, Option<Binding>) {
        match (self.begun_so_far(), &self.0) {
            (None, Kind::Late(owner)) => (None, Some(Binding::Late(Arc::clone(&owner.0)))),
            _ => (
                Some(self.own_id()),
                self.begun().within.clone().map(Box::new).map(Binding::Within),
            ),
        }
    }

    /// The id, with which another process can work under this transaction.
    ///
    /// In a space with partitions, ask after its first call. Before that, this makes it choose a partition
    /// now, and so do `lease` and `state`. Its commit may then need two phases.
    pub fn id(&self) -> TransactionId {
        let id = self.own_id();
        if self.space().session().has_named_tokens() { id.showing_key() } else { id }
    }

    /// The same, for a call.
    pub(crate) fn own_id(&self) -> TransactionId {
        self.begun().id.clone()
    }

    /// The lease as it was first granted. A handle from [`Space::transaction`] has none.
    pub fn lease(&self) -> Option<Lease> {
        self.begun().lease.clone()
    }

    /// Asks where the transaction stands. Dropping the future changes nothing.
    pub fn state(&self) -> Call<TransactionState> {
        let (manager, transaction) = (self.manager(), self.id());
        Call::new(async move {
            match manager.session().call(Op::State { transaction }).await? {
                Reply::State(state) => Ok(state),
                other => Err(unexpected(other)),
            }
        })
    }

    pub(crate) fn space(&self) -> &Space {
        match &self.0 {
            Kind::Begun(begun) => &begun.space,
            Kind::Late(owner) => &owner.0.space,
        }
    }

    pub(crate) fn manager(&self) -> Space {
        self.begun().manager()
    }

    /// Whether this program has committed or aborted it.
    pub(crate) fn has_ended_here(&self) -> bool {
        self.begun_so_far().is_some_and(Begun::has_ended)
    }

    /// For its commit or abort. If the future is dropped, that may still happen.
    pub(crate) async fn end(&self, op: Op) -> Result<(), Error> {
        match self.manager().session().call(op).await? {
            Reply::Done => {
                self.begun().mark_ended();
                Ok(())
            }
            other => Err(unexpected(other)),
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.begun_so_far() {
            Some(begun) => write!(f, "Transaction({})", begun.id),
            None => f.write_str("Transaction(in no partition yet)"),
        }
    }
}

/// The user's code may have left a clone somewhere, so dropping the handle is not enough.
pub(crate) struct AbortUnlessEnded(pub Transaction);

impl Drop for AbortUnlessEnded {
    fn drop(&mut self) {
        match &self.0.0 {
            Kind::Begun(begun) => begun.abort_in_background(),
            Kind::Late(owner) => owner.0.abort_in_background(),
        }
    }
}

impl Space {
    /// A handle to a transaction that was begun elsewhere. Dropping it does not abort.
    pub fn transaction(&self, id: TransactionId) -> Transaction {
        Transaction::of(Begun::borrowed(self.clone(), id))
    }

    /// The transactions that wait here for word from another space or a participant, oldest first,
    /// and at most 4,096. Most are there only for a moment. Dropping the future changes nothing.
    pub fn in_doubt(&self) -> Call<Vec<InDoubt>> {
        let space = self.clone();
        Call::new(async move {
            let ask = |(_, part): (_, Space)| async move {
                match part.session().call(Op::InDoubt).await? {
                    Reply::InDoubt(doubts) => Ok(doubts),
                    other => Err(unexpected(other)),
                }
            };
            let mut doubts =
                all_of(space.__parts().await?.into_iter().map(ask).collect::<Vec<_>>())
                    .await?
                    .concat();
            doubts.sort_by_key(|doubt| std::cmp::Reverse(doubt.age));
            doubts.truncate(MAX_BATCH);
            Ok(doubts)
        })
    }

    /// Ends a transaction that is [in doubt](Self::in_doubt) here, without waiting for the other side.
    ///
    /// **If the other side has decided otherwise, the transaction ends up half done**, and entries
    /// are lost or doubled. Do this only when that side is gone for good. If the future is dropped,
    /// it may still happen.
    pub fn force(&self, transaction: &TransactionId, verdict: Verdict) -> Call<()> {
        let (space, op) = (self.clone(), Op::Force { transaction: transaction.clone(), verdict });
        Call::new(async move {
            // It is in doubt in some of the partitions, and the one that is gone for good may be another.
            let mut refusal = None;
            let mut parts = space.__parts().await?;
            if parts.iter().any(|(_, part)| part.session().was_last_heard()) {
                parts.retain(|(_, part)| part.session().was_last_heard());
            }
            let mut is_forced = false;
            for (_, part) in parts {
                match part.session().call(op.clone()).await {
                    Ok(_) => is_forced = true,
                    Err(error @ (Error::Invalid { .. } | Error::Transaction(_))) => {
                        refusal = refusal.or(Some(error))
                    }
                    Err(error) => return Err(error),
                }
            }
            refusal.filter(|_| !is_forced).map_or(Ok(()), Err)
        })
    }
}
