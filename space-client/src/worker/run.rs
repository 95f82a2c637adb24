//! Sets a worker up, and keeps its slots filled.

use std::future::pending;
use std::pin::pin;
use std::time::Duration;

use space_core::wire::Retries;
use space_core::{DeadLetter, Error, Template};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::attempt::{Attempt, JobError, JobSource, Phase};
use crate::builders::target::Alternatives;
use crate::call::{Call, Decode};
use crate::space::Space;
use crate::transaction::Transaction;

/// How long jobs that have been cut off may take to report that.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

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
    /// Takes the jobs that match this template too. The earliest of all comes first.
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

    /// How long running jobs may go on after the shutdown. The default is 30 s.
    pub fn grace(self, grace: Duration) -> Self {
        Self { grace, ..self }
    }

    /// As [`run_until`](Self::run_until), with no shutdown. Dropping the future aborts the running jobs.
    ///
    /// # Errors
    ///
    /// The same. It ends in no other way.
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
    /// cut off at the end of the [`grace`](Self::grace), or by dropping this future.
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
        let Self { space, templates, decode, concurrency, retries, lease, grace } = self;
        if concurrency == 0 || retries.max_attempts == 0 || lease == Some(Duration::ZERO) {
            return Err(Error::invalid(
                "a worker's concurrency, max_attempts and lease must be above zero",
            ));
        }
        let phase = watch::Sender::new(Phase::Taking);
        let source = JobSource::new(space, templates.0?, retries, lease, phase.subscribe());
        let (mut taking, mut running) = (JoinSet::new(), JoinSet::new());
        let mut start = |attempt: Attempt, running: &mut JoinSet<()>| {
            let work = attempt.start(decode, &mut handler);
            running.spawn(attempt.finish(work));
        };

        let mut shutdown = pin!(async { drop(shutdown.await) });
        let outcome = loop {
            // Takes follow the load. Were all slots to wait, the oldest worker would get every job.
            while taking.len() < (4 * running.len() + 1).min(concurrency - running.len()) {
                taking.spawn(source.clone().next_job());
            }
            tokio::select! {
                biased;
                () = &mut shutdown => break Ok(()),
                Some(_) = running.join_next() => {}
                Some(taken) = taking.join_next() => match taken.unwrap_or(Err(Error::Closed)) {
                    Ok(attempt) => attempt.into_iter().for_each(|attempt| start(attempt, &mut running)),
                    Err(error) => break Err(error),
                },
            }
        };

        phase.send_replace(Phase::Finishing);
        while let Some(taken) = taking.join_next().await {
            // A take that has returned counts as an attempt already.
            if let Ok(Ok(Some(attempt))) = taken {
                start(attempt, &mut running);
            }
        }
        let mut all_done = pin!(async { while running.join_next().await.is_some() {} });
        tokio::select! {
            () = &mut all_done => {}
            () = sleep(grace) => {
                phase.send_replace(Phase::CuttingOff);
                let _ = timeout(REPORT_TIMEOUT, all_done).await;
            }
        }
        outcome
    }
}
