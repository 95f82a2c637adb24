//! What a slot waits for beside its job. These outlast the job, since they are dear to set up.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::sync::watch;

use super::attempt::Phase;
use crate::alarm::Alarm;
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
            alarm: Alarm::new(),
            finishing: milestone(Phase::Finishing),
            cutting_off: milestone(Phase::CuttingOff),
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
