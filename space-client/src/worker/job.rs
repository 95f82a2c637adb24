//! Runs one job that has been taken, up to its commit or abort.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::{Arc, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use space_core::text::printable;
use space_core::wire::Op;
use space_core::{Error, LeaseId, RawEntry};
use tokio::time::Instant;
use tracing::field::display;
use tracing::{Instrument, Span};

use super::attempt::{Attempt, Phase, Shared};
use super::failure::{Failure, FailureKind, JobError};
use super::signals::{Signals, unless};
use super::source::{JobSource, Next, Taken, unless_finishing};
use super::watchdog::{Stop, Watchdog};
use crate::call::Decode;
use crate::keep_alive::KeepAlive;
use crate::session::within_a_transaction;
use crate::transaction::AbortUnlessEnded;
use crate::transaction::HELD_LEASE;

/// A commit that takes longer, as one that waits for a participant may, no longer keeps the next job from other workers.
const SLOW_COMMIT: Duration = Duration::from_secs(1);

pub(super) struct Job {
    entry: RawEntry,
    id: Option<LeaseId>,
    attempt: Attempt,
    source: Arc<JobSource>,
    _guards: (AbortUnlessEnded, Option<Box<KeepAlive>>),
}

impl Drop for Job {
    fn drop(&mut self) {
        self.source.slots.end_job();
    }
}

pub(super) struct Started<F> {
    job: Job,
    /// Boxed, since moving it again and again would be much of a short job's cost.
    work: Result<Pin<Box<F>>, Failure>,
    span: Span,
}

impl<F: Future<Output = Result<(), E>>, E: Into<JobError>> Started<F> {
    /// Also takes the next job for its slot.
    pub async fn finish(self, source: &JobSource, signals: &mut Signals) -> Next {
        let Self { job, work, span } = self;
        if job.run(work, signals).instrument(span.clone()).await {
            return commit_and_take(pin!(job.commit(span)), source, signals).await;
        }
        drop(job);
        match source.begin_take_after_a_job(true) {
            true => source.next_job(signals).await,
            false => Ok(None),
        }
    }
}

/// The take goes out with the commit, which saves a round trip. It is accepted only after the commit's
/// answer, so until then dropping it costs its job nothing.
async fn commit_and_take(
    mut commit: Pin<&mut impl Future<Output = ()>>,
    source: &JobSource,
    signals: &mut Signals,
) -> Next {
    let is_over = poll_once(commit.as_mut()).await.is_ready();
    if source.begin_take_after_a_job(is_over) {
        let (mut take, slow) = (pin!(source.take()), Instant::now() + SLOW_COMMIT);
        let early = poll_once(take.as_mut()).await;
        let is_slow = |context: &Context<'_>| signals.alarm.poll_until(context, slow);
        if is_over || unless(commit.as_mut(), is_slow).await.is_some() {
            return match early {
                Poll::Ready(taken) => taken.map(Some),
                Poll::Pending => unless_finishing(take, signals).await,
            };
        }
        source.slots.give_up_take();
    }
    if !is_over {
        commit.await;
    }
    Ok(None)
}

impl Job {
    pub fn new(Taken { entry, details, txn, renewal }: Taken, source: Arc<JobSource>) -> Self {
        source.slots.begin_job();
        let attempt = Attempt(Arc::new(Shared {
            txn: txn.0.clone(),
            number: details.map(|(_, number)| number),
            max_attempts: source.retries.max_attempts,
            phase: source.phase.clone(),
            verdict: Default::default(),
            thread: Default::default(),
        }));
        let id = details.map(|(id, _)| LeaseId::__new(id));
        Self { entry, id, attempt, source, _guards: (txn, renewal) }
    }

    /// Decodes the job, and calls the handler.
    pub fn start<T, F>(
        self,
        decode: Decode<T>,
        handler: impl FnOnce(T, Attempt) -> F,
    ) -> Started<F> {
        let (job, id, attempt) =
            (self.entry.type_name(), self.id.map(display), self.attempt.0.number);
        let span = tracing::info_span!("job", job, id, attempt);
        let begin = || match decode(self.entry.clone()) {
            Ok(job) => Ok(Box::pin(handler(job, self.attempt.clone()))),
            Err(error) => Err(self.undecodable(&error)),
        };
        let work = span
            .in_scope(|| catch_unwind(AssertUnwindSafe(begin)))
            .unwrap_or_else(|panic| Err(Failure::from_panic(&*panic)));
        Started { job: self, work, span }
    }

    fn undecodable(&self, error: &Error) -> Failure {
        let kind = match error {
            Error::Unusable(unusable) if unusable.__has_unknown_variant() && self.id.is_some() => {
                let (delay, is_first) = self.source.leave_to_newer_workers();
                if is_first {
                    tracing::warn!(job = self.entry.type_name(), %error, "a job has a variant that this program lacks; such jobs are left for a newer worker");
                }
                FailureKind::Snoozed(delay)
            }
            _ => FailureKind::Final,
        };
        Failure { error: error.to_string(), kind }
    }

    /// True if it is to be committed. Otherwise it has been dealt with.
    async fn run<E: Into<JobError>>(
        &self,
        work: Result<Pin<Box<impl Future<Output = Result<(), E>>>>, Failure>,
        signals: &mut Signals,
    ) -> bool {
        let result = match work {
            Ok(work) => self.supervise(work, signals).await,
            Err(failure) => Some(Err(failure)),
        };
        match self.attempt.0.verdict.get().cloned().map(Err).or(result) {
            Some(Ok(())) => true,
            other => {
                Box::pin(self.fail(other.and_then(Result::err))).await;
                false
            }
        }
    }

    /// There is no failure if its transaction has ended from outside.
    async fn fail(&self, failure: Option<Failure>) {
        let (job, id, attempt) = (self.entry.type_name(), self.id, self.attempt.0.number);
        match failure {
            None => tracing::warn!(
                job,
                id = id.map(display),
                attempt,
                "a job was stopped, since its transaction has ended"
            ),
            Some(failure) => {
                if let Some(fate) = self.fate_after(failure.kind) {
                    tracing::warn!(
                        job,
                        id = id.map(display),
                        attempt,
                        error = printable(&failure.error),
                        "a job failed{fate}"
                    );
                }
                if self.source.templates.0.grouping().is_some() {
                    // The group's next attempt must not run beside a thread that has timed out.
                    self.until_its_thread_returns().await;
                }
                if !self.attempt.has_ended_here() {
                    // If this fails, the transaction has ended or its lease will end it.
                    let _ = failure.report(self.attempt.0.txn.clone()).await;
                }
            }
        }
        // A thread cannot be stopped, so it keeps its slot. Otherwise threads that hang would pile up.
        self.until_its_thread_returns().await;
    }

    async fn commit(self, span: Span) {
        let txn = &self.attempt.0.txn;
        if let Err(error) = txn.end(Op::Commit { transaction: txn.own_id(), wait: None }).await {
            let (job, id, attempt) =
                (self.entry.type_name(), self.id.map(display), self.attempt.0.number);
            span.in_scope(|| tracing::warn!(job, id, attempt, %error, "a job's commit failed"));
        }
    }

    async fn until_its_thread_returns(&self) {
        let thread = self.attempt.0.thread.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(thread) = thread {
            tokio::select! {
                _ = thread => {}
                () = Phase::CuttingOff.reached(self.source.phase.clone()) => {}
            }
        }
    }

    /// `None` if its transaction has ended first.
    async fn supervise<E: Into<JobError>>(
        &self,
        mut work: Pin<Box<impl Future<Output = Result<(), E>>>>,
        Signals { alarm, cutting_off, .. }: &mut Signals,
    ) -> Option<Result<(), Failure>> {
        let JobSource { lease, timeout, .. } = *self.source;
        let mut watchdog = Watchdog::new(&self.attempt, lease.unwrap_or(HELD_LEASE), timeout);
        let mut work = pin!(within_a_transaction(work.as_mut()));
        let passing = |error: String| Some(Err(Failure::passing(error)));
        poll_fn(|context| {
            let handler = |context: &mut Context<'_>| without_unwinding(work.as_mut(), context);
            match watchdog.poll(context, alarm, handler) {
                Poll::Ready(Ok(result)) => Poll::Ready(Some(result)),
                Poll::Ready(Err(Stop::Ended)) => Poll::Ready(None),
                Poll::Ready(Err(Stop::TimedOut(timeout))) => {
                    Poll::Ready(passing(format!("it timed out after {timeout:?}")))
                }
                Poll::Pending => cutting_off
                    .poll(context)
                    .map(|()| passing("its worker shut down before it was done".to_owned())),
            }
        })
        .await
    }

    /// The end of a sentence for the log. `None` if it is no failure.
    fn fate_after(&self, failure: FailureKind) -> Option<&'static str> {
        Some(match failure {
            FailureKind::Snoozed(_) => return None,
            FailureKind::NoRoom => ", and waits until the space has room",
            FailureKind::Passing if self.attempt.0.number.is_none() => "",
            FailureKind::Passing if !self.attempt.is_last() => ", and will be tried again",
            FailureKind::Passing | FailureKind::Final => ", and becomes a dead letter",
        })
    }
}

fn poll_once<F: Future>(mut work: Pin<&mut F>) -> impl Future<Output = Poll<F::Output>> {
    poll_fn(move |context| Poll::Ready(work.as_mut().poll(context)))
}

fn without_unwinding<E: Into<JobError>>(
    work: Pin<&mut impl Future<Output = Result<(), E>>>,
    context: &mut Context<'_>,
) -> Poll<Result<(), Failure>> {
    let poll = || work.poll(context).map_err(|error| Failure::from_error(&*error.into()));
    catch_unwind(AssertUnwindSafe(poll))
        .unwrap_or_else(|panic| Poll::Ready(Err(Failure::from_panic(&*panic))))
}
