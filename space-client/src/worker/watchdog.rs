//! Stops a handler that has timed out, or whose transaction has ended, since another worker may be
//! running its job by then.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use space_core::{Error, TransactionState};
use tokio::time::Instant;

use super::attempt::Attempt;
use crate::alarm::Alarm;
use crate::call::Call;

/// The bounds of the time between two questions to the server.
const PERIOD: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));

pub(super) enum Stop {
    TimedOut(Duration),
    /// Its transaction has ended, and not through the handler.
    Ended,
}

pub(super) struct Watchdog<'a> {
    attempt: &'a Attempt,
    lease: Duration,
    period: Duration,
    /// A stall of this length may have cost the lease.
    stall: Duration,
    timeout: Option<(Duration, Instant)>,
    /// `None` before the first poll, which spares that a look at the clock.
    last_polled: Option<Instant>,
    last_confirmed: Instant,
    next_question: Instant,
    question: Option<Box<Call<TransactionState>>>,
    /// Whether the handler must wait for the answer.
    is_in_doubt: bool,
}

impl<'a> Watchdog<'a> {
    pub fn new(attempt: &'a Attempt, lease: Duration, timeout: Option<Duration>) -> Self {
        let (third, now) = (lease / 3, Instant::now());
        let period = third.clamp(PERIOD.0, PERIOD.1);
        Self {
            attempt,
            lease,
            period,
            stall: period.saturating_add(third),
            timeout: timeout.and_then(|timeout| Some((timeout, now.checked_add(timeout)?))),
            last_polled: None,
            last_confirmed: now,
            next_question: now + period,
            question: None,
            is_in_doubt: false,
        }
    }

    pub fn poll<T>(
        &mut self,
        context: &mut Context<'_>,
        alarm: &mut Alarm,
        handler: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Result<T, Stop>> {
        let now = self.last_polled.map_or(self.last_confirmed, |_| Instant::now());
        let gap = now - self.last_polled.replace(now).unwrap_or(now);
        if gap > self.stall {
            tracing::warn!(
                "a job was held up for {gap:.1?}: the process was paused, or all threads of its runtime were blocked"
            );
            (self.question, self.is_in_doubt) = (Some(Box::new(self.attempt.state())), true);
        }
        if self.has_ended(context, now) {
            return Poll::Ready(Err(Stop::Ended));
        }
        if !self.is_in_doubt {
            let (poll, took) = (handler(context), now.elapsed());
            if took > self.stall {
                tracing::warn!(
                    "a job's handler has blocked its thread for {took:.1?}, which keeps leases from being renewed; use `run_blocking` for such work"
                );
            }
            if poll.is_ready() {
                return poll.map(Ok);
            }
        }
        if let Some((timeout, end)) = self.timeout.filter(|(_, end)| *end <= self.next_question) {
            return alarm.poll_until(context, end).map(|()| Err(Stop::TimedOut(timeout)));
        }
        ready!(alarm.poll_until(context, self.next_question));
        self.next_question = Instant::now() + self.period;
        self.question.get_or_insert_with(|| Box::new(self.attempt.state()));
        context.waker().wake_by_ref();
        Poll::Pending
    }

    fn has_ended(&mut self, context: &mut Context<'_>, now: Instant) -> bool {
        let Some(question) = &mut self.question else { return false };
        let Poll::Ready(answer) = Pin::new(question).poll(context) else { return false };
        (self.question, self.is_in_doubt) = (None, false);
        let has_ended = match answer {
            Ok(TransactionState::Aborted) | Err(Error::Transaction(_)) => true,
            Ok(_) => {
                self.last_confirmed = now;
                false
            }
            Err(_) => now - self.last_confirmed > self.lease,
        };
        has_ended && !self.attempt.has_ended_here() && self.attempt.0.verdict.get().is_none()
    }
}
