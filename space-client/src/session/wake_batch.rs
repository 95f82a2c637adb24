//! Wakes many callers on a runtime with several threads.
//!
//! There, each task that is woken also rouses an idle thread, which steals that one task and goes back
//! to sleep. That costs two system calls for every few calls. tokio rouses only one thread for all that
//! is woken on behalf of `yield_now`, so this has it wake them there.

use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Wake, Waker};

use tokio::runtime::{Handle, RuntimeFlavor};

/// Fewer are woken at once, which is quicker for them.
const FEW: usize = 8;

/// A task that blocks its thread keeps tokio from waking them. So its owner must `flush` now and then.
#[derive(Debug, Default)]
pub(super) struct WakeBatch(Mutex<Vec<Waker>>);

impl WakeBatch {
    pub fn is_worthwhile(callers: usize) -> bool {
        callers >= FEW
            && Handle::try_current()
                .is_ok_and(|runtime| runtime.runtime_flavor() == RuntimeFlavor::MultiThread)
    }

    /// Takes all of the wakers, and has them woken in order once this thread has run what is ready.
    pub fn wake_soon(self: &Arc<Self>, wakers: &mut Vec<Waker>) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).append(wakers);
        let all = Waker::from(Arc::clone(self));
        _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&all));
    }

    pub fn flush(&self) {
        let wakers = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl Wake for WakeBatch {
    fn wake(self: Arc<Self>) {
        self.flush();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;
    use std::time::Duration;

    use space_core::ids::RequestId;
    use space_core::wire::{Op, Reply, ServerMessage};

    use super::*;
    use crate::session::Session;

    struct Caller(std::sync::mpsc::Sender<()>);

    impl Wake for Caller {
        fn wake(self: Arc<Self>) {
            self.0.send(()).unwrap();
        }
    }

    #[test]
    fn callers_are_woken_by_the_runtime_or_at_the_next_tick_if_its_thread_is_blocked() {
        for is_blocked in [false, true] {
            let runtime = tokio::runtime::Builder::new_multi_thread().build().unwrap();
            let (session, (wake, woken)) = (Arc::new(Session::default()), channel());
            let caller = Waker::from(Arc::new(Caller(wake)));
            let mut calls = Vec::from_iter((0..FEW).map(|_| Box::pin(session.call(Op::InDoubt))));
            for call in &mut calls {
                assert!(call.as_mut().poll(&mut Context::from_waker(&caller)).is_pending());
            }
            assert!(
                session.poll_outgoing(&Context::from_waker(&caller), &mut Vec::new()).is_ready()
            );

            let ((receive, received), (unblock, unblocked)) = (channel(), channel::<()>());
            let carried = Arc::clone(&session);
            runtime.spawn(async move {
                carried.receive(
                    (0..FEW as u64).map(|id| ServerMessage::Reply(RequestId(id), Reply::Done)),
                );
                receive.send(()).unwrap();
                _ = is_blocked.then(|| unblocked.recv());
            });
            received.recv().unwrap();
            if is_blocked {
                assert!(
                    woken.try_recv().is_err(),
                    "tokio no longer puts these off, so this gains nothing"
                );
                session.tick(u32::MAX);
            }
            (0..FEW).for_each(|_| woken.recv_timeout(Duration::from_secs(60)).unwrap());
            drop(unblock);
        }
    }
}
