//! A timer for deadlines that move much more often than they pass.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::time::{Instant, Sleep, sleep_until};

use crate::wake_flag::WakeFlag;

/// Setting tokio's timer takes a lock, and can take a system call. So a deadline that has moved
/// later is let ring too early, and only then set again.
#[derive(Debug)]
pub(crate) struct Alarm {
    sleep: Pin<Box<Sleep>>,
    rung: WakeFlag,
}

impl Alarm {
    pub fn new() -> Self {
        Self { sleep: Box::pin(sleep_until(Instant::now())), rung: WakeFlag::default() }
    }

    pub fn poll_until(&mut self, context: &Context<'_>, deadline: Instant) -> Poll<()> {
        loop {
            if self.sleep.deadline() <= deadline {
                ready!(self.rung.poll(context, |context| self.sleep.as_mut().poll(context)));
                if self.sleep.deadline() == deadline {
                    return Poll::Ready(());
                }
            }
            self.sleep.as_mut().reset(deadline);
            self.rung = WakeFlag::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn it_rings_at_the_last_deadline_whichever_way_that_has_moved() {
        for [first, last] in [[10, 30], [30, 10]].map(|pair| pair.map(Duration::from_secs)) {
            let (mut alarm, start) = (Alarm::new(), Instant::now());
            let early = poll_fn(|context| Poll::Ready(alarm.poll_until(context, start + first)));
            assert!(early.await.is_pending());
            poll_fn(|context| alarm.poll_until(context, start + last)).await;
            assert_eq!(start.elapsed().as_secs(), last.as_secs());
        }
    }
}
