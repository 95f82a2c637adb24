//! Once a whole change has been made, lets all go on whom it concerns.

use space_core::ids::Serial;

use super::state::Engine;
use crate::engine::cost::{Budget, spend};
use crate::engine::store::{Seeker, Slot};
use crate::engine::waiting::{Call, Chore, Review, WatchKey};

impl Engine {
    /// What it has no time for is put off.
    #[inline]
    pub(super) fn wake_waiters(&mut self) {
        if self.transactions.has_any_to_advance()
            || self.registrations.has_transitions()
            || self.waiters.has_next_chore()
        {
            self.do_chores();
        }
    }

    fn do_chores(&mut self) {
        let (step, mut has_begun) = (Budget::new(self.pace().step), false);
        loop {
            while let Some(serial) = self.transactions.pop_to_advance() {
                self.advance_transaction(serial);
            }
            self.announce_transitions();
            if std::mem::replace(&mut has_begun, true) && step.is_spent() {
                return self.waiters.put_off();
            }
            match self.waiters.next_chore() {
                None => return,
                Some(Chore::Show(serial, slot)) => self.serve_next_waiter(serial, slot),
                Some(Chore::Review(watch, review)) => self.review(watch, review),
                Some(Chore::Retry(id)) => self.resume(id),
                Some(Chore::MoveUp(id)) => {
                    let ((call, _), id) = (self.unpark(id), self.waiters.new_id());
                    self.run(Call { id, ..call });
                }
                Some(Chore::Done) => {}
            }
            spend(1);
        }
    }

    fn serve_next_waiter(&mut self, serial: Serial, slot: Slot) {
        if self.store.same_record(serial, slot).is_none_or(|record| record.deadline <= self.now) {
            return;
        }
        let Some(id) = self.waiters.next_served(&self.store, slot) else { return };
        self.waiters.show(serial, slot);
        // A match that comes first may not have been shown to it yet, or it may not have heard that its transaction has ended.
        if self.is_behind()
            || self.waiters[id].call.op.is_arranged()
            || self.waiters[id].under.as_ref().is_some_and(|under| !self.takes_work(under))
        {
            return self.resume(id);
        }
        let (call, under) = self.unpark(id);
        let outcome = self.hand_over(&call, slot, under.as_ref());
        self.conclude(call, outcome);
    }

    /// Asks once for all `if_exists` waiters of a template whether any of them could have to give up.
    fn review(&mut self, watch: WatchKey, review: Review) {
        let Review::LastLock(reach) = review else {
            return self.waiters.retry_reviewed(watch, review, None);
        };
        let (template, seeker) = (
            &self.waiters.template(watch).clone().into_plain(),
            Seeker { now: self.now, under: None, reach, has_ended: None },
        );
        // A locked match is worth waiting for, except to the family that has taken it.
        let taker = self.store.ask(template, seeker, |matches| {
            Ok(matches
                .find_locked(|_| true)?
                .map(|locks| locks.settled_taker().map(|taker| taker.root())))
        });
        match taker {
            Ok(Some(None)) => {}
            Ok(Some(family)) => self.waiters.retry_reviewed(watch, review, family),
            Ok(None) | Err(_) => self.waiters.retry_reviewed(watch, review, None),
        }
    }
}
