//! Decides which waiters a change concerns, once the whole change has been made.

use super::store::locks::{Gate, Locks, Want};
use super::store::{Matches, Slot};
use super::waiters::Lane;
use super::watches::WatchKey;
use super::{Engine, WaiterId};

impl Engine {
    /// An entry is new, or its locks have changed.
    pub(super) fn note_change(&mut self, slot: Slot) {
        if !self.waiters.watches.is_empty() {
            self.waiters.changed.insert(self.store.record(slot).serial, slot);
            self.note_loss(slot);
        }
    }

    /// An entry may have stopped being a reason for an `if_exists` lookup to wait.
    pub(super) fn note_loss(&mut self, slot: Slot) {
        if self.waiters.if_exists > 0 {
            self.waiters.in_doubt.extend(self.waiters.watches.matching(&self.store.entry(slot)));
        }
    }

    /// Asks once for all `if_exists` waiters of a template whether any of them could have to give up.
    fn review(&mut self, watch: WatchKey) {
        if !self.waiters.watches.contains(watch)
            || self.waiters.lane(watch, Lane::IfExists).next().is_none()
        {
            return;
        }
        let mut lane = Lane::IfExists;
        let matches = self.store.matches(self.waiters.watches.template(watch), self.now);
        for locks in matches.iter().flat_map(Matches::locked) {
            // A locked match is worth waiting for, except to the family that has taken it.
            match locks.settled_taker().map(|taker| Lane::Family(taker.root())) {
                Some(family) if lane == Lane::IfExists || lane == family => lane = family,
                _ => return,
            }
        }
        let concerned: Vec<_> = self
            .waiters
            .lane(watch, lane)
            .filter(|id| self.waiters[*id].call.is_if_exists())
            .collect();
        self.waiters.to_retry.extend(concerned);
    }

    /// Hands out entries before any waiter may give up, so a take and its replacement act as one.
    pub(super) fn wake_waiters(&mut self) {
        loop {
            if let Some(serial) = self.transactions.to_advance.pop_first() {
                self.advance_transaction(serial);
            } else if let Some((serial, (slot, before))) =
                self.registrations.transitions.pop_first()
            {
                self.announce_transition(serial, slot, &before);
            } else if let Some((serial, slot)) = self.waiters.changed.pop_first() {
                if self
                    .store
                    .try_record(slot)
                    .is_some_and(|record| record.serial == serial && record.deadline > self.now)
                    && self.serve_waiters(slot)
                {
                    self.waiters.changed.insert(serial, slot);
                }
            } else if let Some(watch) = self.waiters.in_doubt.pop_first() {
                self.review(watch);
            } else if let Some(id) = self.waiters.to_retry.pop_first() {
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
        let locks = self.store.record(slot).locks();
        let peeks = [Want::Shared, Want::Committed, Want::Dirty]
            .map(|want| want.is_met_by(locks, None).then_some(want));
        if self.waiters.watches.is_empty() || peeks == [None; 3] {
            return false;
        }
        let watches = self.waiters.watches.matching(&self.store.entry(slot));
        let lanes = watches
            .iter()
            .flat_map(|watch| peeks.iter().flatten().map(|want| (*watch, Lane::Peek(*want))));
        let mut served: Vec<_> =
            lanes.flat_map(|(watch, lane)| self.waiters.lane(watch, lane)).collect();
        let locker = watches.iter().filter_map(|watch| self.oldest_locker(*watch, locks)).min();
        served.extend(locker);
        for id in served {
            let (call, under) = self.unpark(id);
            let outcome = self.hand_over(&call, slot, under.as_ref());
            self.conclude(call, outcome);
        }
        locker.is_some()
    }

    fn oldest_locker(&self, watch: WatchKey, locks: Option<&Locks>) -> Option<WaiterId> {
        let gates = locks.map_or([Gate::Anyone; 2], |locks| [locks.read_gate(), locks.take_gate()]);
        let oldest = [Want::Shared, Want::Sole].into_iter().zip(gates).filter_map(
            |(want, gate)| match gate {
                Gate::Anyone => self.waiters.lane(watch, Lane::Lock(want)).next(),
                Gate::Within(owner) => {
                    self.waiters.lane(watch, Lane::Family(owner.root())).find(|id| {
                        let waiter = &self.waiters[*id];
                        waiter.call.want() == want && owner.encloses(waiter.under.as_ref())
                    })
                }
                Gate::Nobody => None,
            },
        );
        oldest.min()
    }
}
