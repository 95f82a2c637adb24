//! Keeps a worker's slots filled, and empties them at its shutdown.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use space_core::Error;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::attempt::Phase;
use super::failure::JobError;
use super::job::{Job, Started};
use super::signals::Signals;
use super::source::{JobSource, Taken};

/// How long jobs that have been cut off may take to report that.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

/// A job, and the slot that waits to run it.
type Arrival<F> = (Taken, oneshot::Sender<Started<F>>);

pub(super) struct Pool {
    pub source: Arc<JobSource>,
    pub phase: watch::Sender<Phase>,
    pub concurrency: usize,
    pub grace: Duration,
}

impl Pool {
    pub async fn run<F, E>(
        self,
        shutdown: impl Future,
        mut start: impl FnMut(Job) -> Started<F>,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<JobError> + 'static,
    {
        let Self { source, phase, concurrency, grace } = self;
        let (mut slots, (to_pool, mut arrivals)) = (JoinSet::new(), mpsc::unbounded_channel());
        let mut start = |(taken, slot): Arrival<F>| {
            _ = slot.send(start(Job::new(taken, Arc::clone(&source))));
        };
        let (mut shutdown, mut batch) = (pin!(async { drop(shutdown.await) }), Vec::new());
        let outcome = loop {
            while slots.len() < concurrency && source.slots.begin_take(0) {
                slots.spawn(fill_slot(Arc::clone(&source), to_pool.clone()));
            }
            tokio::select! {
                biased;
                () = &mut shutdown => break Ok(()),
                1.. = arrivals.recv_many(&mut batch, concurrency) => batch.drain(..).for_each(&mut start),
                Some(ended) = slots.join_next() => match ended {
                    Ok(Ok(())) => {}
                    // A handler can panic as it is dropped. That has aborted its job.
                    Err(failure) if failure.is_panic() => {}
                    Ok(Err(error)) => break Err(error),
                    Err(_) => break Err(Error::Closed),
                },
            }
        };

        phase.send_replace(Phase::Finishing);
        drop(to_pool);
        // A take that has returned counts as an attempt already. The channel closes with the last slot.
        let mut all_done = pin!(async {
            while let Some(arrival) = arrivals.recv().await {
                start(arrival);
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

/// Does one job after another for as long as they are wanted. Only the pool can call the handler.
async fn fill_slot<F, E>(
    source: Arc<JobSource>,
    pool: mpsc::UnboundedSender<Arrival<F>>,
) -> Result<(), Error>
where
    F: Future<Output = Result<(), E>>,
    E: Into<JobError>,
{
    let mut signals = Signals::new(&source.phase);
    let mut next = source.next_job(&mut signals).await?;
    while let Some(taken) = next {
        let (slot, started) = oneshot::channel();
        // If the pool is gone, that drops both.
        _ = pool.send((taken, slot));
        next = started.await.map_err(|_| Error::Closed)?.finish(&source, &mut signals).await?;
    }
    Ok(())
}
