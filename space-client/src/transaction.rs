//! The handle to a transaction.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use space_core::__private::{Op, Reply};
use space_core::{Error, TransactionId, TransactionState};

use crate::builders::{Begin, Call, Finish, Target, unexpected};
use crate::{KeepAlive, Lease, Space};

/// A group of operations that happen all together or not at all.
///
/// It offers the same operations as [`Space`]. Clones share the transaction, and dropping the last
/// clone of the handle that `begin` gave aborts it.
#[derive(Clone)]
pub struct Transaction(Arc<Shared>);

pub(crate) struct Shared {
    space: Space,
    id: TransactionId,
    /// Only the creator's handle has the lease.
    lease: Option<Lease>,
    renewal: OnceLock<KeepAlive>,
    ended: AtomicBool,
}

impl Shared {
    pub fn start_renewing(&self) {
        if let Some(lease) = self.lease.as_ref().filter(|_| !self.ended.load(Ordering::Relaxed)) {
            self.renewal.get_or_init(|| lease.keep_alive());
        }
    }

    fn abort_in_background(&self) {
        if !self.ended.swap(true, Ordering::Relaxed) {
            self.space.session().detach(Op::Abort { transaction: self.id.clone(), wait: None });
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.lease.is_some() {
            self.abort_in_background();
        }
    }
}

impl Transaction {
    pub(crate) fn created(id: TransactionId, lease: Lease, is_renewed: bool) -> Self {
        let shared = Arc::new(Shared {
            space: lease.space.clone(),
            id,
            lease: Some(lease),
            renewal: OnceLock::new(),
            ended: false.into(),
        });
        if is_renewed {
            shared.space.renew_soon(Arc::downgrade(&shared));
        }
        Self(shared)
    }

    pub(crate) fn borrowed(space: Space, id: TransactionId) -> Self {
        Self(Arc::new(Shared {
            space,
            id,
            lease: None,
            renewal: OnceLock::new(),
            ended: false.into(),
        }))
    }

    /// The id, with which another process can work under this transaction.
    pub fn id(&self) -> TransactionId {
        self.0.id.clone()
    }

    /// The lease as it was first granted. A handle from [`Space::transaction`] has none.
    pub fn lease(&self) -> Option<Lease> {
        self.0.lease.clone()
    }

    /// Makes all its work happen, or, for a child, hands the work and its locks to the parent.
    ///
    /// Children that are still active are aborted, and calls that still wait under it fail. If the
    /// future is dropped, the commit may still happen, and this handle is dropped with it.
    pub fn commit(self) -> Finish {
        Finish::commit(self)
    }

    /// Undoes all its work and that of its descendants.
    ///
    /// If the future is dropped, this handle is dropped, with the usual effect.
    pub fn abort(self) -> Finish {
        Finish::abort(self)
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

    pub(crate) fn mark_ended(&self) {
        self.0.ended.store(true, Ordering::Relaxed);
        self.0.renewal.get().into_iter().for_each(KeepAlive::stop);
    }

    pub(crate) fn target(&self) -> Target {
        Target { space: self.space().clone(), under: Some(self.id()) }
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

pub(crate) async fn transact<T, E, F>(
    begin: Begin,
    work: impl FnOnce(Transaction) -> F,
) -> Result<T, E>
where
    F: Future<Output = Result<T, E>>,
    E: From<Error>,
{
    let guard = AbortUnlessEnded(begin.await?);
    match work(guard.0.clone()).await {
        Ok(value) => {
            guard.0.clone().commit().await?;
            Ok(value)
        }
        Err(error) => {
            // The caller's error matters more than a failed abort, which the lease makes up for.
            let _ = guard.0.clone().abort().await;
            Err(error)
        }
    }
}
