//! What the engine does when the wall clock has stepped, or the server has stalled.

use space_core::wire::Span;

use super::state::{Engine, Timer};
use crate::engine::persistence::{Effect, Format, Urgency};
use crate::engine::time::{ClockOffset, Time};
use crate::engine::waiting::Wait;

impl Engine {
    pub fn clock_offset(&self) -> ClockOffset {
        self.clock_offset
    }

    /// No deadline moves. The offset is stored, so that a later run can tell the step from downtime.
    pub fn handle_clock_step(&mut self, offset: ClockOffset) {
        self.clock_offset = offset;
        // The pages of one export or backup must not count by two clocks.
        self.store.views_mut().close_all();
        self.store_offset();
    }

    /// Allows effects of this format, since all who keep the journal can now read it.
    pub fn allow_format(&mut self, format: Format) {
        self.format = self.format.max(format);
        self.store_offset();
    }

    fn store_offset(&mut self) {
        let effect = Effect::ClockStepped(self.clock_offset);
        if self.clock_offset != self.stored_offset.unwrap_or_default()
            && effect.format() <= self.format
        {
            self.stored_offset = Some(self.clock_offset);
            self.recorder.record(Urgency::Always, || effect);
        }
    }

    /// The server has read nothing for `stall`, so renewals, pings and claims may be waiting for it. All that clients
    /// keep alive gets that time back, unless it has as much again to spare.
    ///
    /// This must come before any other input with the new time.
    pub fn handle_stall(&mut self, now: Time, stall: Span) {
        let horizon = now.after(stall);
        self.stalled_until = now;
        for (due, timer) in self.timers.until(horizon).collect::<Vec<_>>() {
            match timer {
                Timer::Transaction(serial) => {
                    self.set_transaction_deadline(serial, due.after(stall))
                }
                Timer::Registration(serial) => {
                    self.set_registration_deadline(serial, due.after(stall))
                }
                Timer::Waiter(id) if matches!(self.waiters[id].wait, Wait::Claim(_)) => {
                    self.timers.reschedule(due, due.after(stall), timer);
                    self.waiters.set_until(id, due.after(stall));
                }
                Timer::Waiter(_) | Timer::Completion(_) | Timer::Deadlocks => {}
            }
        }
        for (due, slot) in self.store.kept_alive_until(horizon).collect::<Vec<_>>() {
            // One that had ended before the stall may only be waiting to be swept.
            if due > self.now {
                self.set_entry_deadline(slot, due.after(stall), true);
            }
        }
        self.clients.remember_longer(horizon, stall);
        self.clients.excuse_silence(self.now, horizon, stall);
    }
}
