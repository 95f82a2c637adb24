//! Sets a worker up, and runs it with one of the kinds of handler.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use space_core::wire::{CallOption, Retries, WorkerId};
use space_core::{DeadLetter, Error, Template};
use tokio::sync::watch;

use super::attempt::{Attempt, Phase};
use super::blocking::{Results, run_on_a_thread};
use super::failure::JobError;
use super::pool::Pool;
use super::source::JobSource;
use crate::builders::target::Alternatives;
use crate::call::{Call, Decode};
use crate::space::Space;
use crate::transaction::Transaction;

/// Runs a handler on each entry that matches a template. [`Space::worker`] makes one.
#[derive(Debug)]
#[must_use = "a worker does nothing until it is run"]
pub struct Worker<T> {
    space: Space,
    templates: Alternatives,
    decode: Decode<T>,
    concurrency: usize,
    retries: Retries,
    lease: Option<Duration>,
    timeout: Option<Duration>,
    grace: Duration,
}

impl Space {
    /// Starts to set up a worker for the entries that match the template.
    pub fn worker<T: Template>(&self, template: T) -> Worker<T::Output> {
        Worker {
            space: self.clone(),
            templates: Alternatives::new(&template),
            decode: T::__decode,
            concurrency: 1,
            retries: Retries { max_attempts: 5, backoff: Duration::from_secs(1).into() },
            lease: None,
            timeout: None,
            grace: Duration::from_secs(30),
        }
    }

    /// Takes the earliest matching [`DeadLetter`] and writes its job again, in one step.
    ///
    /// Gives the letter, or `None` if there is none. The job goes last in line, with no attempts
    /// and the default lease. If the future is dropped, both happen or neither does.
    pub fn put_back(&self, letter: impl Template<Output = DeadLetter>) -> Call<Option<DeadLetter>> {
        let take = self.take_if_exists(letter);
        Call::new(self.transact(|txn| async move {
            let Some(letter) = take.under(&txn).await? else { return Ok(None) };
            txn.write(&letter.entry).await?;
            Ok(Some(letter))
        }))
    }
}

impl<T> Worker<T> {
    /// Takes the jobs that match this template too. The earliest of all comes first, unless all have the same order.
    pub fn or(self, template: impl Template<Output = T>) -> Self {
        Self { templates: self.templates.and(&template), ..self }
    }

    /// Runs up to this many jobs at once. The default is 1.
    pub fn concurrency(self, concurrency: usize) -> Self {
        Self { concurrency, ..self }
    }

    /// Makes a job a [`DeadLetter`] once this many attempts have failed. The default is 5.
    pub fn max_attempts(mut self, max_attempts: u32) -> Self {
        self.retries.max_attempts = max_attempts;
        self
    }

    /// Keeps a job out of sight this long after its first failure. The default is 1 s.
    ///
    /// The delay doubles with each failure up to 10 minutes, and up to a quarter is added to it.
    pub fn backoff(mut self, first_delay: Duration) -> Self {
        self.retries.backoff = first_delay.into();
        self
    }

    /// How long a worker that has died or stalled keeps its jobs. The default is 9 s.
    ///
    /// It does not limit how long a job runs, since the lease is renewed meanwhile.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: Some(lease), ..self }
    }

    /// Drops a handler that has run for this long, which counts as a failed attempt. The default is no limit.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// How long running jobs may go on after the shutdown. The default is 30 s.
    pub fn grace(self, grace: Duration) -> Self {
        Self { grace, ..self }
    }

    /// As [`run_until`](Self::run_until), with no shutdown. Dropping the future aborts the running jobs.
    ///
    /// # Errors
    ///
    /// Those of `run_until`. It ends in no other way.
    pub async fn run<F>(self, handler: impl FnMut(T, Transaction) -> F) -> Result<(), Error>
    where
        F: Future<Output = Result<(), JobError>> + Send + 'static,
    {
        self.run_until(pending::<()>(), handler).await
    }

    /// Handles jobs until `shutdown` ends, and then lets the running ones finish.
    ///
    /// A job's transaction commits if the handler returns `Ok`, so what it writes there appears
    /// exactly once. An error or a panic aborts it, and counts as a failed attempt. So does being
    /// cut off at the end of the [`grace`](Self::grace), or by dropping this future. A handler is
    /// dropped if its transaction ends from outside, since another worker then gets the job.
    ///
    /// # Errors
    ///
    /// Only those that waiting cannot cure: a setting of zero or a bad template, a refused token or
    /// certificate, or a closed `Space`. It outlasts a server that is out of reach for any time.
    pub async fn run_until<F>(
        self,
        shutdown: impl Future,
        mut handler: impl FnMut(T, Transaction) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), JobError>> + Send + 'static,
    {
        self.work(false, shutdown, |job, attempt| handler(job, Transaction::clone(&attempt))).await
    }

    /// As [`run_until`](Self::run_until), also for what dropping the future does, but each handler gets
    /// a clone of `state` and an [`Attempt`], and may fail with any error, such as that of `anyhow`.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// use space_client::{Attempt, Entry, Error, Space};
    ///
    /// #[derive(Entry)]
    /// struct Email {
    ///     to: String,
    /// }
    ///
    /// # struct Mailer;
    /// async fn send(mailer: Arc<Mailer>, email: Email, attempt: Attempt) -> Result<(), Error> {
    ///     if email.to.is_empty() {
    ///         return attempt.give_up("it has no address").await;
    ///     }
    ///     Ok(())
    /// }
    ///
    /// # async fn run(space: Space, shutdown: impl Future) -> Result<(), Error> {
    /// space.worker(Email::template()).run_with(Arc::new(Mailer), shutdown, send).await
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`run_until`](Self::run_until), and [`Error::Protocol`] if the server is too old.
    pub async fn run_with<S, F, E>(
        self,
        state: S,
        shutdown: impl Future,
        mut handler: impl FnMut(S, T, Attempt) -> F,
    ) -> Result<(), Error>
    where
        S: Clone + Send + 'static,
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<JobError> + 'static,
    {
        self.work(true, shutdown, move |job, attempt| handler(state.clone(), job, attempt)).await
    }

    /// As [`run_until`](Self::run_until), also for what dropping the future does, but for a handler that
    /// computes or blocks. It runs on tokio's blocking threads, where it cannot keep leases from being renewed.
    ///
    /// It returns `()`, or entries that are written with the job's commit: an array, an `Option` or a `Vec`.
    /// A thread cannot be stopped. After a timeout it runs on and keeps its slot, and its result is thrown away.
    /// A grouped job fails only once its thread has returned, so that its group still runs one job at a time.
    ///
    /// A `Result` inside the `Ok` does not compile, since its error would be lost:
    ///
    /// ```compile_fail,E0277
    /// # use space_client::prelude::*;
    /// # #[derive(Entry)]
    /// # struct Tile {}
    /// # async fn work(space: Space, render: fn(Tile) -> Result<Tile, Error>) -> Result<(), Error> {
    /// let worker = space.worker(Tile::template());
    /// worker.run_blocking(async {}, move |tile| Ok::<_, Error>(render(tile))).await
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of `run_until`.
    pub async fn run_blocking<R, E>(
        self,
        shutdown: impl Future,
        handler: impl Fn(T) -> Result<R, E> + Send + Sync + 'static,
    ) -> Result<(), Error>
    where
        T: Send + 'static,
        R: Results,
        E: Into<JobError>,
    {
        let handler: Arc<dyn Fn(T) -> Result<_, JobError> + Send + Sync> =
            Arc::new(move |job| Ok(handler(job).map_err(Into::into)?.into_entries()?));
        let on_a_thread = |job, attempt| {
            let handler = Arc::clone(&handler);
            run_on_a_thread(attempt, move || handler(job))
        };
        self.work(false, shutdown, on_a_thread).await
    }

    async fn work<F, E>(
        self,
        needs_job: bool,
        shutdown: impl Future,
        mut handler: impl FnMut(T, Attempt) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<JobError> + 'static,
    {
        static WORKERS: AtomicU32 = AtomicU32::new(0);
        let Self { space, templates, decode, concurrency, retries, lease, timeout, grace } = self;
        if concurrency == 0
            || retries.max_attempts == 0
            || [lease, timeout].contains(&Some(Duration::ZERO))
        {
            return Err(Error::invalid(
                "a worker's concurrency, max_attempts and lease must be above zero, and so must its timeout",
            ));
        }
        let (phase, id) =
            (watch::Sender::new(Phase::Taking), WorkerId(WORKERS.fetch_add(1, Ordering::Relaxed)));
        let source = Arc::new(JobSource {
            space,
            templates: templates.0?,
            option: CallOption::Worker { id, needs_job },
            retries,
            lease,
            timeout,
            phase: phase.subscribe(),
            too_new: Default::default(),
            team: Default::default(),
            slots: Default::default(),
        });
        let pool = Pool { source, phase, concurrency, grace };
        pool.run(shutdown, move |job| job.start(decode, &mut handler)).await
    }
}
