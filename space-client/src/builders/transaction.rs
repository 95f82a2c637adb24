//! Beginning and ending transactions.

use std::pin::pin;
use std::time::Duration;

use serde::Serialize;
use space_core::codec::{Value, encode};
use space_core::wire::{Op, Span};
use space_core::{AbortCause, Error, TransactionError, TransactionId};

use crate::call::Call;
use crate::random::random;
use crate::route::Target;
use crate::session::within_a_transaction;
use crate::transaction::{AbortUnlessEnded, Begun, Binding, Late, Transaction};

const ATTEMPTS: u32 = 10;
/// The pause after the first attempt is up to this long, and doubles each time.
const FIRST_PAUSE: Duration = Duration::from_millis(4);

/// A `begin`.
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Begin {
    target: Target,
    fixed_lease: Option<Duration>,
    within: Option<Result<Value, Error>>,
}

impl Begin {
    pub(crate) fn new(target: Target) -> Self {
        Self { target, fixed_lease: None, within: None }
    }

    /// Aborts the transaction after this long, instead of renewing it while it is held.
    pub fn lease(self, lease: Duration) -> Self {
        Self { fixed_lease: Some(lease), ..self }
    }

    /// Keeps the transaction to the entries with this routing value, so that it never needs a second partition.
    ///
    /// Its templates match only those, and a call about any other entry fails with [`Error::Invalid`], on a
    /// sole server too. Its children are kept in the same way. The value is given as to
    /// [`RawTemplate::field`](crate::RawTemplate::field).
    pub fn within(self, value: impl Serialize) -> Self {
        let mut encoded = Vec::new();
        let value =
            encode(&value, &mut encoded).map(|()| encoded[..].into()).map_err(Error::invalid);
        Self { within: Some(value), ..self }
    }

    under!();

    async fn run(self) -> Result<Transaction, Error> {
        let Self { target: Target { space, mut under, binding }, fixed_lease, within } = self;
        let mut within = within.transpose()?;
        match binding {
            Some(Binding::Late(parent)) => under = Some(parent.fix().id.clone()),
            Some(Binding::Within(outer)) if within.as_ref().is_some_and(|own| *own != *outer) => {
                return Err(Error::invalid("the parent was begun `within` another routing value"));
            }
            Some(Binding::Within(outer)) => within = Some(*outer),
            None => {}
        }
        let manager = match (space.meet().await?, &under, &within) {
            (None, ..) => space,
            (Some(_), Some(parent), _) => space.manager_of(parent),
            (Some(all), None, Some(value)) => space.through(all.session(all.map.owner_of(value))),
            (Some(all), None, None) => {
                // A fixed lease runs from now.
                if fixed_lease.is_none()
                    && let Some(late) = Box::pin(Late::new(&space, &all)).await?
                {
                    return Ok(Transaction::late(late));
                }
                space.through(all.first_reachable())
            }
        };
        Begun::at(manager, under, fixed_lease, within).await.map(Transaction::of)
    }
}

impl IntoFuture for Begin {
    type Output = Result<Transaction, Error>;
    type IntoFuture = Call<Transaction>;

    fn into_future(self) -> Call<Transaction> {
        Call::new(self.run())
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
        Call::new(async move { transaction.end(op(transaction.own_id(), wait)).await })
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
