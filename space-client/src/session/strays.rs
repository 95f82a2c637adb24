//! Warns of a call that was made on the space where the transaction was meant, and now waits for it.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::time::{Duration, Instant};

use space_core::ids::RequestId;
use space_core::wire::{Op, Span};

const PATIENCE: Duration = Duration::from_secs(5);

thread_local!(static IS_WITHIN: Cell<bool> = const { Cell::new(false) });

/// Runs the work of a transaction, which cannot end before the calls that this work makes.
pub(crate) fn within_a_transaction<F: Future>(
    mut work: Pin<&mut F>,
) -> impl Future<Output = F::Output> {
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            IS_WITHIN.set(self.0);
        }
    }

    poll_fn(move |context| {
        let _restore = Restore(IS_WITHIN.replace(true));
        work.as_mut().poll(context)
    })
}

/// Calls outside any transaction that such work has made, and that can wait for ever.
#[derive(Debug, Default)]
pub(super) struct Strays(Vec<RequestId>);

impl Strays {
    #[inline]
    pub fn note(&mut self, id: RequestId, op: &Op) {
        let waits = op.timeout() == Some(Span::FOREVER) || matches!(op, Op::WriteUnless { .. });
        if waits && op.under().is_none() && IS_WITHIN.get() {
            self.0.push(id);
        }
    }

    /// `waits_since` gives `None` for a call that has been answered.
    pub fn check(&mut self, waits_since: impl Fn(RequestId) -> Option<Instant>) {
        let mut is_stuck = false;
        self.0.retain(|id| {
            let is_overdue = waits_since(*id).map(|since| since.elapsed() > PATIENCE);
            is_stuck |= is_overdue == Some(true);
            is_overdue == Some(false)
        });
        if is_stuck {
            tracing::warn!(
                "a call on the `Space` has waited for {PATIENCE:?} inside a transaction's closure. It is no part of that transaction, so it waits for ever for an entry that the transaction holds or has written; make it on the transaction instead"
            );
        }
    }
}
