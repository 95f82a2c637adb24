//! Drops a handler whose transaction has ended, since another worker may be running its job by then.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::{Duration, Instant};

use space_core::{Error, TransactionState};
use tokio::time::sleep;

use super::attempt::Attempt;
use crate::call::Call;

/// The bounds of the time between two questions to the server.
const PERIOD: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));

/// Runs the work, unless the transaction ends first and the work has not ended it. Gives `None` then.
pub(super) async fn while_it_lasts<F: Future>(
    attempt: &Attempt,
    lease: Duration,
    mut work: Pin<&mut F>,
) -> Option<F::Output> {
    let (period, began) = ((lease / 3).clamp(PERIOD.0, PERIOD.1), Instant::now());
    let mut tick = pin!(sleep(period));
    // A stall of this length may have cost the lease.
    let stall = period.saturating_add(lease / 3);
    let (mut last_polled, mut last_confirmed, mut is_in_doubt) = (began, began, false);
    let mut question: Option<Call<TransactionState>> = None;
    poll_fn(|context| {
        let now = Instant::now();
        let gap = now - std::mem::replace(&mut last_polled, now);
        if gap > stall {
            tracing::warn!("a job was held up for {gap:.1?}: the process was paused, or all threads of its runtime were blocked");
            (question, is_in_doubt) = (Some(attempt.state()), true);
        }
        if let Some(Poll::Ready(answer)) = question.as_mut().map(|question| Pin::new(question).poll(context)) {
            (question, is_in_doubt) = (None, false);
            let has_ended = match answer {
                Ok(TransactionState::Aborted) | Err(Error::Transaction(_)) => true,
                Ok(_) => {
                    last_confirmed = now;
                    false
                }
                Err(_) => now - last_confirmed > lease,
            };
            if has_ended && !attempt.has_ended_here() && attempt.0.verdict.get().is_none() {
                return Poll::Ready(None);
            }
        }
        if !is_in_doubt {
            let poll = work.as_mut().poll(context);
            if now.elapsed() > stall {
                tracing::warn!("a job's handler has blocked its thread for {:.1?}, which keeps leases from being renewed; use `run_blocking` for such work", now.elapsed());
            }
            if let Poll::Ready(output) = poll {
                return Poll::Ready(Some(output));
            }
        }
        if tick.as_mut().poll(context).is_ready() {
            tick.set(sleep(period));
            question.get_or_insert_with(|| attempt.state());
            context.waker().wake_by_ref();
        }
        Poll::Pending
    })
    .await
}
