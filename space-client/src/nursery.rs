//! Renews the leases of transactions. Most end long before their first renewal, and so must not
//! cost a task or a timer each.

use std::sync::{Mutex, PoisonError, Weak};
use std::time::Duration;

use crate::transaction::Shared;

/// The longest that a transaction lives before it gets a task that renews it.
const YOUTH: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(crate) struct Nursery {
    young: Mutex<Vec<Weak<Shared>>>,
}

impl Nursery {
    /// True if it was empty, so that `raise` must be started.
    pub fn add(&self, transaction: Weak<Shared>) -> bool {
        let mut young = self.young.lock().unwrap_or_else(PoisonError::into_inner);
        young.push(transaction);
        young.len() == 1
    }

    pub async fn raise(&self) {
        tokio::time::sleep(YOUTH).await;
        let young = std::mem::take(&mut *self.young.lock().unwrap_or_else(PoisonError::into_inner));
        young.iter().filter_map(Weak::upgrade).for_each(|transaction| transaction.start_renewing());
    }
}
