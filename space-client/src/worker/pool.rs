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
use super::source::{JobSource, Next};

/// How long jobs that have been cut off may take to report that.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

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
        F: Future<Output = Next> + Send + 'static,
    {
        let Self { source, phase, concurrency, grace } = self;
        // Each runs a job, and then takes the next one, or does only one of these.
        let mut busy = JoinSet::new();
        let mut start = |taken| {
            source.slots.begin_job();
            start(Job::new(taken, Arc::clone(&source)))
        };
        let mut shutdown = pin!(async { drop(shutdown.await) });
        let outcome = loop {
            while busy.len() < concurrency && source.slots.begin_take() {
                let source = Arc::clone(&source);
                busy.spawn(async move { source.next_job().await });
            }
            tokio::select! {
                biased;
                () = &mut shutdown => break Ok(()),
                Some(next) = busy.join_next() => match next.unwrap_or(Err(Error::Closed)) {
                    Ok(taken) => taken.into_iter().for_each(|taken| drop(busy.spawn(start(taken)))),
                    Err(error) => break Err(error),
                },
            }
        };

        phase.send_replace(Phase::Finishing);
        let mut all_done = pin!(async {
            while let Some(next) = busy.join_next().await {
                // A take that has returned counts as an attempt already.
                if let Ok(Ok(Some(taken))) = next {
                    busy.spawn(start(taken));
                }
            }
        });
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
