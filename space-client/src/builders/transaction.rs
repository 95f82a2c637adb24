//! Beginning and ending transactions.

use std::time::{Duration, Instant};

use space_core::wire::{Grant, Op, Reply, Span};
use space_core::{Error, TransactionId};

use super::target::Target;
use crate::call::{Call, unexpected};
use crate::lease::Lease;
use crate::transaction::{AbortUnlessEnded, Transaction};

/// The lease of a transaction that is renewed while it is held, and so about how long the locks
/// of a killed client last.
const HELD_LEASE: Duration = Duration::from_secs(9);

/// A `begin`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Begin {
    target: Target,
    fixed_lease: Option<Duration>,
}

impl Begin {
    pub(crate) fn new(target: Target) -> Self {
        Self { target, fixed_lease: None }
    }

    /// Aborts the transaction after this long, instead of renewing it while it is held.
    pub fn lease(self, lease: Duration) -> Self {
        Self { fixed_lease: Some(lease), ..self }
    }

    under!();
}

impl IntoFuture for Begin {
    type Output = Result<Transaction, Error>;
    type IntoFuture = Call<Transaction>;

    fn into_future(self) -> Call<Transaction> {
        let Self { target: Target { space, under }, fixed_lease } = self;
        Call::new(async move {
            let lease = fixed_lease.unwrap_or(HELD_LEASE).into();
            let is_plain = under.is_none() && fixed_lease.is_none();
            let (id, grant, asked) =
                match is_plain.then(|| space.session().take_reserved(lease)).flatten() {
                    Some((manager, grant, now)) => {
                        (TransactionId::new(manager, grant.id, None), grant, now)
                    }
                    None => match (
                        Instant::now(),
                        space.session().call(Op::Begin { lease, under }).await?,
                    ) {
                        (asked, Reply::Begun(id, duration)) => {
                            (id.clone(), Grant { id: id.lease(), duration }, asked)
                        }
                        (_, other) => return Err(unexpected(other)),
                    },
                };
            Ok(Transaction::created(id, Lease::new(space, grant, asked), fixed_lease.is_none()))
        })
    }
}

/// A `commit` or an `abort`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Finish {
    transaction: Transaction,
    op: fn(TransactionId, Option<Span>) -> Op,
    wait: Option<Span>,
}

impl Finish {
    pub(crate) fn commit(transaction: Transaction) -> Self {
        Self { transaction, op: |transaction, wait| Op::Commit { transaction, wait }, wait: None }
    }

    pub(crate) fn abort(transaction: Transaction) -> Self {
        Self { transaction, op: |transaction, wait| Op::Abort { transaction, wait }, wait: None }
    }

    /// Also waits, up to this long, until every participant has acted on the outcome (TX.2.5).
    ///
    /// If one has not, the result is `TimeoutExpired`, which says what the outcome is. The space
    /// that manages a transaction has always acted before it answers.
    pub fn wait(self, limit: Duration) -> Self {
        Self { wait: Some(limit.into()), ..self }
    }
}

impl IntoFuture for Finish {
    type Output = Result<(), Error>;
    type IntoFuture = Call<()>;

    fn into_future(self) -> Call<()> {
        let Self { transaction, op, wait } = self;
        Call::new(async move {
            match transaction.space().session().call(op(transaction.id(), wait)).await? {
                Reply::Done => {
                    transaction.mark_ended();
                    Ok(())
                }
                other => Err(unexpected(other)),
            }
        })
    }
}

impl Transaction {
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
