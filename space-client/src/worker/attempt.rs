//! One attempt at one job, from its take to its commit or abort.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use space_core::condition::EncodedTemplate;
use space_core::text::printable;
use space_core::wire::{Action, CallOption, MAX_BLAME_BYTES, Op, Reply, Retries, Span};
use space_core::{Error, RawEntry};
use tokio::sync::watch;

use crate::call::{Decode, unexpected};
use crate::keep_alive::KeepAlive;
use crate::session::within_a_transaction;
use crate::space::Space;
use crate::transaction::{AbortUnlessEnded, Transaction};

/// Keeps takes that fail at once from being repeated in a tight loop.
const PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Taking,
    Finishing,
    CuttingOff,
}

/// Where a worker's jobs come from.
pub(super) struct JobSource {
    space: Space,
    templates: (EncodedTemplate, Vec<EncodedTemplate>),
    retries: Retries,
    lease: Option<Duration>,
    phase: watch::Receiver<Phase>,
}

pub(super) struct Attempt {
    job: RawEntry,
    txn: AbortUnlessEnded,
    _renewal: Option<KeepAlive>,
    source: Arc<JobSource>,
}

pub(super) struct JobFailure {
    error: String,
    kind: FailureKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FailureKind {
    Passing,
    /// The space was full, which is not the job's fault.
    NoRoom,
    /// Another attempt would be pointless.
    Final,
}

impl JobSource {
    pub fn new(
        space: Space,
        templates: (EncodedTemplate, Vec<EncodedTemplate>),
        retries: Retries,
        lease: Option<Duration>,
        phase: watch::Receiver<Phase>,
    ) -> Arc<Self> {
        Arc::new(Self { space, templates, retries, lease, phase })
    }

    /// `None` once the worker has stopped taking.
    pub async fn next_job(self: Arc<Self>) -> Result<Option<Attempt>, Error> {
        tokio::select! {
            biased;
            attempt = self.take_patiently() => attempt.map(Some),
            () = self.reached(Phase::Finishing) => Ok(None),
        }
    }

    async fn reached(&self, phase: Phase) {
        // An error means that the worker is gone, which is past every phase.
        let _ = self.phase.clone().wait_for(|now| *now >= phase).await;
    }

    async fn take_patiently(self: &Arc<Self>) -> Result<Attempt, Error> {
        let mut last_error = None;
        loop {
            match self.take().await {
                Err(
                    error @ (Error::Unreachable { .. }
                    | Error::OutcomeUnknown
                    | Error::Transaction(_)
                    | Error::Limit { .. }),
                ) if !matches!(&error, Error::Limit { name, .. } if matches!(&**name, "template_bytes" | "indexes" | "indexes_per_type")) =>
                {
                    if last_error.as_ref() != Some(&error) {
                        tracing::warn!(%error, "a worker cannot take a job; trying on");
                    }
                    last_error = Some(error);
                    tokio::time::sleep(PAUSE).await;
                }
                other => return other,
            }
        }
    }

    async fn take(self: &Arc<Self>) -> Result<Attempt, Error> {
        let txn = self
            .lease
            .into_iter()
            .fold(self.space.begin(), |begin, lease| begin.lease(lease))
            .await?;
        let renewal = self.lease.and_then(|_| txn.lease()).map(|lease| lease.renew_in_background());
        let take = Op::lookup(
            self.templates.clone(),
            Action::Work(self.retries),
            false,
            Span::FOREVER,
            Some(txn.id()),
        );
        match self.space.session().call(take).await? {
            Reply::Entry(job) => Ok(Attempt {
                job,
                txn: AbortUnlessEnded(txn),
                _renewal: renewal,
                source: Arc::clone(self),
            }),
            other => Err(unexpected(other)),
        }
    }
}

impl Attempt {
    /// Decodes the job, and calls the handler.
    pub fn start<T, F>(
        &self,
        decode: Decode<T>,
        handler: impl FnOnce(T, Transaction) -> F,
    ) -> Result<F, JobFailure> {
        let begin = || match decode(self.job.clone()) {
            Ok(job) => Ok(handler(job, self.txn.0.clone())),
            Err(error) => Err(JobFailure { error: error.to_string(), kind: FailureKind::Final }),
        };
        catch_unwind(AssertUnwindSafe(begin))
            .unwrap_or_else(|panic| Err(JobFailure::from_panic(&*panic)))
    }

    pub async fn finish(
        self,
        work: Result<impl Future<Output = Result<(), JobError>>, JobFailure>,
    ) {
        let result = tokio::select! {
            biased;
            result = async { within_a_transaction(pin!(without_unwinding(work?))).await } => result,
            () = self.source.reached(Phase::CuttingOff) => Err(JobFailure::passing("its worker shut down before it was done")),
        };
        let (txn, job) = (self.txn.0.clone(), self.job.type_name());
        let Err(JobFailure { mut error, kind }) = result else {
            if let Err(error) = txn.commit().await {
                tracing::warn!(job, %error, "a job's commit failed");
            }
            return;
        };
        tracing::warn!(job, error = printable(&error), "a job failed");
        error.truncate(error.floor_char_boundary(MAX_BLAME_BYTES));
        let blame =
            Op::Blame { error, is_final: kind == FailureKind::Final, under: Some(txn.id()) };
        let options =
            (kind == FailureKind::NoRoom).then_some(CallOption::LackedRoom).into_iter().collect();
        // If either call fails, the transaction has ended or its lease will end it.
        let _ = txn.space().session().call_with(blame, options).await;
        let _ = txn.abort().await;
    }
}

async fn without_unwinding(
    work: impl Future<Output = Result<(), JobError>>,
) -> Result<(), JobFailure> {
    let mut work = pin!(work);
    poll_fn(|context| {
        let poll = || work.as_mut().poll(context).map_err(|error| JobFailure::from_error(&*error));
        catch_unwind(AssertUnwindSafe(poll))
            .unwrap_or_else(|panic| Poll::Ready(Err(JobFailure::from_panic(&*panic))))
    })
    .await
}

impl JobFailure {
    fn passing(error: impl Into<String>) -> Self {
        Self { error: error.into(), kind: FailureKind::Passing }
    }

    fn from_error(error: &(dyn std::error::Error + 'static)) -> Self {
        let causes = || std::iter::successors(Some(error), |error| error.source());
        let is_full =
            |error: &Error| matches!(error, Error::Limit { name, .. } if name == "memory_bytes");
        let lacked_room = causes().filter_map(|cause| cause.downcast_ref()).any(is_full);
        Self {
            error: causes().map(ToString::to_string).collect::<Vec<_>>().join(": "),
            kind: if lacked_room { FailureKind::NoRoom } else { FailureKind::Passing },
        }
    }

    fn from_panic(panic: &(dyn Any + Send)) -> Self {
        let message = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or_else(|| panic.downcast_ref().copied());
        Self::passing(format!("the handler panicked: {}", message.unwrap_or("no message")))
    }
}

/// What a job's handler fails with. `?` makes one of any error.
pub type JobError = Box<dyn std::error::Error + Send + Sync>;
