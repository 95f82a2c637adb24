//! Once a whole change has been made, lets all go on whom it concerns.

use super::state::Engine;
use crate::engine::store::{Matches, Slot};
use crate::engine::waiting::{Lane, WatchKey};

impl Engine {
    /// Asks once for all `if_exists` waiters of a template whether any of them could have to give up.
    fn review(&mut self, watch: WatchKey) {
        let mut lane = Lane::IfExists;
        let matches = self.store.matches(self.waiters.template(watch), self.now);
        for locks in matches.iter().flat_map(Matches::locked) {
            // A locked match is worth waiting for, except to the family that has taken it.
            match locks.settled_taker().map(|taker| Lane::Family(taker.root())) {
                Some(family) if lane == Lane::IfExists || lane == family => lane = family,
                _ => return,
            }
        }
        self.waiters.retry_if_exists(watch, lane);
    }

    /// Hands out entries before any waiter may give up, so a take and its replacement act as one.
    pub(super) fn wake_waiters(&mut self) {
        loop {
            if let Some(serial) = self.transactions.pop_to_advance() {
                self.advance_transaction(serial);
            } else if let Some((serial, (slot, before))) = self.registrations.pop_transition() {
                self.announce_transition(serial, slot, &before);
            } else if let Some((serial, slot)) = self.waiters.pop_changed() {
                if self
                    .store
                    .try_record(slot)
                    .is_some_and(|record| record.serial == serial && record.deadline > self.now)
                    && self.serve_waiters(slot)
                {
                    self.waiters.show_again(serial, slot);
                }
            } else if let Some(watch) = self.waiters.pop_to_review() {
                self.review(watch);
            } else if let Some(id) = self.waiters.pop_retry() {
                if self.waiters.get(id).is_some() {
                    self.resume(id);
                }
            } else {
                return;
            }
        }
    }

    /// Serves all who only look at the entry, then the oldest who would lock it. True if there was one.
    fn serve_waiters(&mut self, slot: Slot) -> bool {
        let (lookers, locker) = self.waiters.served_by(&self.store, slot);
        for id in lookers.into_iter().chain(locker) {
            let (call, under) = self.unpark(id);
            let outcome = self.hand_over(&call, slot, under.as_ref());
            self.conclude(call, outcome);
        }
        locker.is_some()
    }
}
