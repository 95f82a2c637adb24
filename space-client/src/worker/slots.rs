//! Decides how many of a worker's slots without a job have a take waiting at the server.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// With this many takes waiting at each worker, the server deals a small burst out evenly.
const IDLE_TAKES: usize = 8;
/// More follow the load, since each costs the server a transaction.
const TAKES_FOR_EACH_JOB: usize = 4;

#[derive(Default)]
pub(super) struct Slots {
    taking: AtomicUsize,
    running: AtomicUsize,
}

impl Slots {
    /// True if another take is wanted, which is then counted. So many running jobs are `ending`.
    pub fn begin_take(&self, ending: usize) -> bool {
        let wanted = IDLE_TAKES + TAKES_FOR_EACH_JOB * (self.running.load(Relaxed) - ending);
        self.taking
            .fetch_update(Relaxed, Relaxed, |taking| (taking < wanted).then_some(taking + 1))
            .is_ok()
    }

    pub fn give_up_take(&self) {
        self.taking.fetch_sub(1, Relaxed);
    }

    pub fn begin_job(&self) {
        self.taking.fetch_sub(1, Relaxed);
        self.running.fetch_add(1, Relaxed);
    }

    pub fn end_job(&self) {
        self.running.fetch_sub(1, Relaxed);
    }
}
