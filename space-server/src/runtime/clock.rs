//! The engine's clock. It reads the wall clock at its start, and runs steadily from then on.

use std::time::{Duration, SystemTime};

use crate::engine::time::{ClockOffset, Time};

/// A smaller step of the wall clock is not worth a word, and shifts a deadline by no more.
const STEP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: Time,
    started: Duration,
}

impl Clock {
    pub fn starting_at(origin: Time) -> Self {
        Self { origin, started: uptime() }
    }

    pub fn now(&self) -> Time {
        self.origin.after(uptime().saturating_sub(self.started))
    }

    /// The wall clock's offset, if it is no longer the `known` one. `now` has just been read.
    pub fn find_step(&self, now: Time, known: ClockOffset) -> Option<ClockOffset> {
        let differs =
            |offset: &ClockOffset| Duration::from_nanos(offset.0.abs_diff(known.0)) > STEP;
        Some(ClockOffset::between(wall_time(), now)).filter(differs)?;
        // A pause between the two readings would look the same.
        let (before, wall, after) = (self.now(), wall_time(), self.now());
        Some(ClockOffset::between(wall, after))
            .filter(|offset| differs(offset) && after < before.after(STEP / 10))
    }
}

pub fn wall_time() -> Time {
    Time(0).after(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

/// Counts a suspend too, since that time has really passed.
#[cfg(target_os = "linux")]
fn uptime() -> Duration {
    Duration::try_from(rustix::time::clock_gettime(rustix::time::ClockId::Boottime))
        .unwrap_or_default()
}

/// Where this leaves a suspend out, that counts as a step of the wall clock.
#[cfg(not(target_os = "linux"))]
fn uptime() -> Duration {
    static START: std::sync::LazyLock<std::time::Instant> =
        std::sync::LazyLock::new(std::time::Instant::now);
    START.elapsed()
}
