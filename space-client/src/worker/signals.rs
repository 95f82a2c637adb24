//! What a slot waits for beside its job. These outlast the job, since they are dear to set up.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::sync::watch;
use tokio::time::{Instant, Sleep, sleep_until};

use super::attempt::Phase;
use crate::wake_flag::WakeFlag;

pub(super) struct Signals {
    pub alarm: Alarm,
    pub finishing: Milestone,
    pub cutting_off: Milestone,
}

impl Signals {
    pub fn new(phase: &watch::Receiver<Phase>) -> Self {
        let milestone = |wanted: Phase| Milestone {
            wait: Some(Box::pin(wanted.reached(phase.clone()))),
            changed: WakeFlag::default(),
        };
        Self {
            alarm: Alarm {
                sleep: Box::pin(sleep_until(Instant::now())),
                rung: WakeFlag::default(),
            },
            finishing: milestone(Phase::Finishing),
            cutting_off: milestone(Phase::CuttingOff),
        }
    }
}

/// A timer that is set again only when it has rung too early, which most jobs do not last to see.
pub(super) struct Alarm {
    sleep: Pin<Box<Sleep>>,
    rung: WakeFlag,
}

impl Alarm {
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

/// A phase of the shutdown.
pub(super) struct Milestone {
    /// `None` once it is reached.
    wait: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    changed: WakeFlag,
}

impl Milestone {
    pub fn poll(&mut self, context: &Context<'_>) -> Poll<()> {
        if let Some(wait) = &mut self.wait {
            ready!(self.changed.poll(context, |context| wait.as_mut().poll(context)));
            self.wait = None;
        }
        Poll::Ready(())
    }
}

/// Runs the work, unless `stop` is ready while it is not.
pub(super) fn unless<F: Future>(
    mut work: Pin<&mut F>,
    mut stop: impl FnMut(&Context<'_>) -> Poll<()>,
) -> impl Future<Output = Option<F::Output>> {
    std::future::poll_fn(move |context| match work.as_mut().poll(context) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => stop(context).map(|()| None),
    })
}
