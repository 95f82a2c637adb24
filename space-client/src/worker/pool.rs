//! Keeps a worker's slots filled, and empties them at its shutdown.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use space_core::Error;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::attempt::Phase;
use super::job::Job;
use super::source::JobSource;

/// How long jobs that have been cut off may take to report that.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);
/// With this many takes waiting at each worker, the server deals a small burst out evenly.
const IDLE_TAKES: usize = 8;
/// More follow the load, since each costs the server a transaction.
const TAKES_FOR_EACH_JOB: usize = 4;

pub(super) struct Pool {
    pub source: Arc<JobSource>,
    pub phase: watch::Sender<Phase>,
    pub concurrency: usize,
    pub grace: Duration,
}

impl Pool {
    pub async fn run<F>(
        self,
        shutdown: impl Future,
        mut start: impl FnMut(Job) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let Self { source, phase, concurrency, grace } = self;
        let (mut taking, mut running) = (JoinSet::new(), JoinSet::new());
        let mut start = |taken| start(Job::new(taken, Arc::clone(&source)));
        let mut shutdown = pin!(async { drop(shutdown.await) });
        let outcome = loop {
            while taking.len()
                < (IDLE_TAKES + TAKES_FOR_EACH_JOB * running.len()).min(concurrency - running.len())
            {
                taking.spawn(Arc::clone(&source).next_job());
            }
            tokio::select! {
                biased;
                () = &mut shutdown => break Ok(()),
                Some(_) = running.join_next() => {}
                Some(taken) = taking.join_next() => match taken.unwrap_or(Err(Error::Closed)) {
                    Ok(taken) => taken.into_iter().for_each(|taken| drop(running.spawn(start(taken)))),
                    Err(error) => break Err(error),
                },
            }
        };

        phase.send_replace(Phase::Finishing);
        while let Some(taken) = taking.join_next().await {
            // A take that has returned counts as an attempt already.
            if let Ok(Ok(Some(taken))) = taken {
                running.spawn(start(taken));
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
