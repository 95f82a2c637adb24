//! Beginning and ending transactions.

use std::pin::pin;
use std::time::{Duration, Instant};

use space_core::wire::{CallOption, Grant, Op, Reply, Span};
use space_core::{AbortCause, Error, TransactionError, TransactionId};

use super::target::Target;
use crate::call::{Call, unexpected};
use crate::lease::Lease;
use crate::random::random;
use crate::session::within_a_transaction;
use crate::transaction::{AbortUnlessEnded, Transaction};

/// The lease of a transaction that is renewed while it is held, and so about how long the locks
/// of a killed client last.
pub(crate) const HELD_LEASE: Duration = Duration::from_secs(9);

const ATTEMPTS: u32 = 10;
/// The pause after the first attempt is up to this long, and doubles each time.
const FIRST_PAUSE: Duration = Duration::from_millis(4);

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
                        space
                            .session()
                            .call_with(
                                Op::Begin { lease, under },
                                Vec::from_iter(fixed_lease.map(|_| CallOption::FixedLease)),
                            )
                            .await?,
                    ) {
                        (asked, Reply::Begun(id, duration)) => {
                            let grant = Grant { id: id.lease(), duration };
                            (id, grant, asked)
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
            match transaction.space().session().call(op(transaction.own_id(), wait)).await? {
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
    match within_a_transaction(pin!(work(guard.0.clone()))).await {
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

pub(crate) async fn transact_retrying<T, E, F>(
    target: Target,
    mut work: impl FnMut(Transaction) -> F,
) -> Result<T, E>
where
    F: Future<Output = Result<T, E>>,
    E: From<Error>,
{
    let mut attempt = 1;
    loop {
        let guard = AbortUnlessEnded(Begin::new(target.clone()).await?);
        let commit = || guard.0.clone().commit();
        let (error, is_passing) = match within_a_transaction(pin!(work(guard.0.clone()))).await {
            Ok(value) => match commit().await {
                Ok(()) => return Ok(value),
                Err(error) => (error.clone().into(), has_passing_cause(&error)),
            },
            // The work's error may be of any type. Once the abort is certain, a commit only tells its cause.
            Err(error) => {
                let is_aborted = guard.0.clone().abort().await.is_ok();
                (
                    error,
                    is_aborted && commit().await.is_err_and(|refusal| has_passing_cause(&refusal)),
                )
            }
        };
        if !is_passing || attempt == ATTEMPTS {
            return Err(error);
        }
        drop((error, guard));
        let [scatter] = random();
        tokio::time::sleep(FIRST_PAUSE * (1 << (attempt - 1)) * u32::from(scatter) / 255).await;
        attempt += 1;
    }
}

/// Whether a commit's error says that the transaction has aborted through no fault of its work.
fn has_passing_cause(error: &Error) -> bool {
    use AbortCause::{Deadlock, ParticipantCrashed, Restart};
    matches!(
        error,
        Error::Transaction(TransactionError::CannotCommit {
            cause: Deadlock | Restart | ParticipantCrashed,
            ..
        })
    )
}
