//! The engine's clock: the wall clock once, and a monotonic one from then on.

use std::time::{Duration, Instant, SystemTime};

use crate::engine::time::Time;

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: Time,
    started: Instant,
}

impl Clock {
    pub fn start() -> Self {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { origin: Time(0).after(wall), started: Instant::now() }
    }

    pub fn now(&self) -> Time {
        self.origin.after(self.started.elapsed())
    }

    pub fn until(&self, time: Time) -> Duration {
        self.now().until(time).into()
    }
}
