//! Tells the engine the time, and first of any step of the wall clock or stall of the server.

use std::time::Duration;

use space_core::wire::Span;

use super::clock::{Clock, wall_time};
use crate::engine::Engine;
use crate::engine::time::{ClockOffset, Time};

/// The engine is told the time at least this often, so a longer gap is a stall.
const TICK: Duration = Duration::from_millis(100);
const STALL: Duration = Duration::from_millis(200);
/// Shorter stalls are common on a busy machine.
const LOGGED_STALL: Duration = Duration::from_secs(2);

/// While the clock is stopped, the engine hears this often how much time has really passed.
const STOPPED_TICK: Duration = Duration::from_millis(5);

pub struct Timekeeper {
    clock: Clock,
    /// By the running clock.
    last_told: Time,
    /// Set if a test has stopped the clock.
    stopped_at: Option<Time>,
    /// How far tests have moved it on.
    skipped: Span,
}

impl Timekeeper {
    pub fn new(clock: Clock) -> Self {
        Self { clock, last_told: clock.now(), stopped_at: None, skipped: Span::ZERO }
    }

    pub fn stop(&mut self) {
        self.stopped_at = Some(self.clock.now());
    }

    /// The engine must have been told.
    pub fn skip(&mut self, span: Span) {
        self.skipped = Span(self.skipped.0.saturating_add(span.0));
    }

    pub fn now(&self) -> Time {
        self.stopped_at.unwrap_or_else(|| self.clock.now()).after(self.skipped)
    }

    /// When the engine is to be told the time, if it next needs that at `due`. Never later than
    /// `due`, not by a nanosecond: the driver would take that for a new, sooner timer, and spin.
    pub fn wake_for(&self, due: Time) -> Time {
        due.min(self.now().after(if self.stopped_at.is_some() { STOPPED_TICK } else { TICK }))
    }

    /// The time for the engine's next input.
    pub fn now_for(&mut self, engine: &mut Engine) -> Time {
        let now = self.clock.now();
        if let Some(stopped_at) = self.stopped_at {
            engine.follow_wall_clock(ClockOffset::between(wall_time(), stopped_at));
            if now >= self.last_told.after(STOPPED_TICK) {
                engine.handle_real_time(std::mem::replace(&mut self.last_told, now).until(now));
            }
            return self.now();
        }
        let gap = std::mem::replace(&mut self.last_told, now).until(now);
        if gap > STALL.into() {
            engine.handle_stall(now.after(self.skipped), gap);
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
        now.after(self.skipped)
    }
}
