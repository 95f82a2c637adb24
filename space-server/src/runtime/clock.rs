//! The engine's clock: the wall clock once, and a monotonic one from then on.

use std::time::{Duration, Instant, SystemTime};

use crate::engine::Time;

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: Time,
    started: Instant,
}

impl Clock {
    /// Starts at the wall clock's time, or at `floor` if the wall clock has been set back.
    pub fn start(floor: Time) -> Self {
        Self { origin: wall_time().max(floor), started: Instant::now() }
    }

    pub fn now(&self) -> Time {
        self.origin.after(self.started.elapsed())
    }

    pub fn until(&self, time: Time) -> Duration {
        self.now().until(time).into()
    }
}

pub fn wall_time() -> Time {
    Time(0).after(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}
