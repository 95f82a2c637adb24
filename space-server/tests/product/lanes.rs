//! Keeps tests that need much of the processor from starving each other and the rest.

use std::sync::{Condvar, Mutex};

use crate::support::{Done, Duration, PATIENCE, run_for};

pub struct Lanes {
    for_each_core: usize,
    in_use: Mutex<usize>,
    freed: Condvar,
}

/// For tests that keep a core busy.
pub static BUSY: Lanes = Lanes::new(1);
/// For tests of a cluster, which start many processes but mostly wait.
pub static CLUSTERS: Lanes = Lanes::new(2);

struct Lane<'a>(&'a Lanes);

impl Lanes {
    const fn new(for_each_core: usize) -> Self {
        Self { for_each_core, in_use: Mutex::new(0), freed: Condvar::new() }
    }

    pub fn run(&self, test: impl Future<Output = Done>) {
        self.run_for(PATIENCE, test);
    }

    /// The wait for a lane does not count against the patience.
    pub fn run_for(&self, patience: Duration, test: impl Future<Output = Done>) {
        let _lane = self.enter();
        run_for(patience, test);
    }

    fn enter(&self) -> Lane<'_> {
        let lanes =
            self.for_each_core * std::thread::available_parallelism().map_or(1, usize::from);
        *self.freed.wait_while(self.in_use.lock().unwrap(), |in_use| *in_use == lanes).unwrap() +=
            1;
        Lane(self)
    }
}

impl Drop for Lane<'_> {
    fn drop(&mut self) {
        *self.0.in_use.lock().unwrap() -= 1;
        self.0.freed.notify_one();
    }
}
