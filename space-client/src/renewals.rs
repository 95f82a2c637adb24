//! Renews the leases of transactions. Most end long before their first renewal, and so must not
//! cost a task or a timer each.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError, Weak};
use std::time::Duration;

/// The longest that a transaction lives before it gets a task that renews it.
const START_WITHIN: Duration = Duration::from_millis(20);

/// A transaction, as the queue sees it.
pub(crate) trait Renewed: Send + Sync {
    fn start_renewing(&self);
}

#[derive(Default)]
pub(crate) struct RenewalQueue {
    /// `None` unless `start_all` is under way.
    queued: Mutex<Option<VecDeque<Weak<dyn Renewed>>>>,
}

impl RenewalQueue {
    /// True if `start_all` must be started.
    pub fn add(&self, transaction: Weak<dyn Renewed>) -> bool {
        let mut queued = self.queued.lock().unwrap_or_else(PoisonError::into_inner);
        let is_first = queued.is_none();
        let queued = queued.get_or_insert_default();
        // One that has ended would keep its memory from being used again while that is still in the cache.
        while queued.pop_front_if(|oldest| oldest.strong_count() == 0).is_some() {}
        queued.push_back(transaction);
        is_first
    }

    pub async fn start_all(&self) {
        tokio::time::sleep(START_WITHIN).await;
        let queued =
            std::mem::take(&mut *self.queued.lock().unwrap_or_else(PoisonError::into_inner));
        queued
            .iter()
            .flatten()
            .filter_map(Weak::upgrade)
            .for_each(|transaction| transaction.start_renewing());
    }
}
