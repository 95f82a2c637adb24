//! What a handler is given beside its job.

use std::convert::Infallible;
use std::fmt::{self, Display};
use std::ops::Deref;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::{oneshot, watch};

use super::failure::{Failure, FailureKind};
use crate::call::Call;
use crate::operations::{Operations, Sealed};
use crate::route::Target;
use crate::transaction::Transaction;

/// How far a worker has got with shutting down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Taking,
    Finishing,
    CuttingOff,
}

impl Phase {
    pub async fn reached(self, mut phase: watch::Receiver<Self>) {
        // An error means that the worker is gone, which is past every phase.
        let _ = phase.wait_for(|now| *now >= self).await;
    }
}

/// One attempt at one job. [`Worker::run_with`](crate::Worker::run_with) gives one to each handler.
///
/// It dereferences to the job's [`Transaction`], so what is written on it appears with the job's
/// success, or not at all. Clones share the attempt.
#[derive(Clone)]
pub struct Attempt(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub txn: Transaction,
    /// `None` if the server is too old to say.
    pub number: Option<u32>,
    pub max_attempts: u32,
    pub phase: watch::Receiver<Phase>,
    /// Set if the handler has ended the attempt itself.
    pub verdict: OnceLock<Failure>,
    /// Set if a thread works on the job. It closes when that is done.
    pub thread: std::sync::Mutex<Option<oneshot::Receiver<Infallible>>>,
}

impl Attempt {
    /// Which attempt this is, from 1. Snoozed ones do not count.
    pub fn number(&self) -> u32 {
        self.0.number.unwrap_or(1)
    }

    /// Whether the job becomes a dead letter if this attempt fails.
    pub fn is_last(&self) -> bool {
        self.number() >= self.0.max_attempts
    }

    /// Ends when the worker begins to shut down, so that a long job can stop at a good point.
    ///
    /// Dropping the future changes nothing.
    pub fn stopping(&self) -> impl Future<Output = ()> + Send + use<> {
        Phase::Finishing.reached(self.0.phase.clone())
    }

    /// Undoes this attempt at no cost, and has the job come back after `delay`: for a rate limit, or a shutdown.
    ///
    /// The job keeps its place, so its group waits for it. What the handler returns afterwards does
    /// not matter. If the future is dropped after its first poll, the job is snoozed when the handler ends.
    pub fn snooze(&self, delay: Duration) -> Call<()> {
        self.conclude(Failure {
            error: "it was snoozed".to_owned(),
            kind: FailureKind::Snoozed(delay),
        })
    }

    /// Undoes this attempt, and makes the job a dead letter now, with this as its error.
    ///
    /// What the handler returns afterwards does not matter. If the future is dropped after its first
    /// poll, the job is given up when the handler ends.
    pub fn give_up(&self, error: impl Display) -> Call<()> {
        self.conclude(Failure { error: error.to_string(), kind: FailureKind::Final })
    }

    fn conclude(&self, verdict: Failure) -> Call<()> {
        let shared = Arc::clone(&self.0);
        Call::new(async move {
            let first = shared.verdict.get_or_init(|| verdict).clone();
            first.report(shared.txn.clone()).await
        })
    }
}

impl Deref for Attempt {
    type Target = Transaction;

    fn deref(&self) -> &Transaction {
        &self.0.txn
    }
}

impl Operations for Attempt {}

impl Sealed for Attempt {
    fn __target(&self) -> Target {
        self.0.txn.target()
    }
}

impl fmt::Debug for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Attempt({} under {})", self.number(), self.id())
    }
}
