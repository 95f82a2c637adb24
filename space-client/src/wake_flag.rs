//! Spares a task that waits for several things from polling those that have not woken it.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

/// Stands between a task and one thing that it waits for.
#[derive(Debug, Default)]
pub struct WakeFlag(Option<(Arc<Relay>, Waker)>);

#[derive(Debug)]
struct Relay {
    is_due: AtomicBool,
    task: Waker,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_due.store(true, SeqCst);
        self.task.wake_by_ref();
    }
}

impl WakeFlag {
    /// Calls `poll`, unless that was pending the last time and has not woken this task since.
    #[inline]
    pub fn poll<T>(
        &mut self,
        context: &Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let (relay, waker) = match &mut self.0 {
            Some(known) if known.0.task.will_wake(context.waker()) => known,
            other => other.insert(relay_to(context.waker())),
        };
        if !relay.is_due.load(SeqCst) {
            return Poll::Pending;
        }
        relay.is_due.store(false, SeqCst);
        let polled = poll(&mut Context::from_waker(waker));
        if polled.is_ready() {
            relay.is_due.store(true, SeqCst);
        }
        polled
    }
}

/// The same future, but polled only when it has woken its task. Dropping this changes nothing.
pub fn when_woken<F: Future>(mut future: Pin<&mut F>) -> impl Future<Output = F::Output> {
    let mut flag = WakeFlag::default();
    poll_fn(move |context| flag.poll(context, |context| future.as_mut().poll(context)))
}

#[cold]
fn relay_to(task: &Waker) -> (Arc<Relay>, Waker) {
    let relay = Arc::new(Relay { is_due: true.into(), task: task.clone() });
    (Arc::clone(&relay), relay.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_polls_only_after_a_wake_a_result_or_a_move_to_another_task() {
        let [(first, in_first), (_, in_second)] = [(); 2].map(|()| relay_to(Waker::noop()));
        let mut flag = WakeFlag::default();
        let mut poll = |task: &Waker, result: Poll<()>| {
            let mut given = None;
            _ = flag.poll(&Context::from_waker(task), |context| {
                given = Some(context.waker().clone());
                result
            });
            given
        };
        let waker = poll(&in_first, Poll::Pending).unwrap();
        assert!(poll(&in_first, Poll::Pending).is_none());
        first.is_due.store(false, SeqCst);
        waker.wake();
        assert!(first.is_due.load(SeqCst), "the task is woken");
        assert!(poll(&in_first, Poll::Ready(())).is_some());
        assert!(poll(&in_first, Poll::Pending).is_some());
        assert!(poll(&in_second, Poll::Pending).is_some());
        assert!(poll(&in_second, Poll::Pending).is_none());
    }
}
