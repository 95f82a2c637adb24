//! The leases that this client is renewing, which a server asks for before it skips time.

use std::collections::BTreeMap;

use space_core::ids::LeaseId;
use space_core::wire::MAX_BATCH;

/// Each with the number of its guards.
#[derive(Debug, Default)]
pub(super) struct KeptAlive(BTreeMap<LeaseId, usize>);

impl KeptAlive {
    pub fn add(&mut self, lease: LeaseId) {
        *self.0.entry(lease).or_default() += 1;
    }

    pub fn remove(&mut self, lease: LeaseId) {
        let others = self.0.remove(&lease).filter(|guards| *guards > 1);
        self.0.extend(others.map(|guards| (lease, guards - 1)));
    }

    /// The last batch is never full.
    pub fn in_batches(&self) -> Vec<Vec<LeaseId>> {
        let mut leases = self.0.keys().copied();
        (0..=self.0.len() / MAX_BATCH).map(|_| leases.by_ref().take(MAX_BATCH).collect()).collect()
    }
}
