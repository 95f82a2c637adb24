//! Tells the engine the time, and first of any step of the wall clock or stall of the server.

use std::time::Duration;

use super::clock::Clock;
use crate::engine::Engine;
use crate::engine::time::Time;

/// The engine is told the time at least this often, so a longer gap is a stall.
pub const TICK: Duration = Duration::from_millis(100);
const STALL: Duration = Duration::from_millis(200);
/// Shorter stalls are common on a busy machine.
const LOGGED_STALL: Duration = Duration::from_secs(2);

pub struct Timekeeper {
    pub clock: Clock,
    last_told: Time,
}

impl Timekeeper {
    pub fn new(clock: Clock) -> Self {
        Self { clock, last_told: clock.now() }
    }

    /// The time for the engine's next input.
    pub fn now_for(&mut self, engine: &mut Engine) -> Time {
        let now = self.clock.now();
        let gap = std::mem::replace(&mut self.last_told, now).until(now);
        if gap > STALL.into() {
            engine.handle_stall(now, gap);
        }
        if gap > LOGGED_STALL.into() {
            let stall = Duration::from(gap);
            tracing::warn!(
                "the server stalled for {stall:.1?}; transactions and leases that are kept alive get that time back"
            );
        }
        if let Some(offset) = self.clock.find_step(now, engine.clock_offset()) {
            let step = offset.0.saturating_sub(engine.clock_offset().0);
            let (seconds, way) =
                (step.unsigned_abs() as f64 / 1e9, if step > 0 { "ahead of" } else { "behind" });
            tracing::warn!(
                "the wall clock has stepped: it is {seconds:.0} s {way} the space's last reading. Leases and delays keep their length, and times of day follow the clock. If the clock is wrong, set it right; nothing else is needed"
            );
            engine.handle_clock_step(offset);
        }
        now
    }
}
