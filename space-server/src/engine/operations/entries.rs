//! Every change to an entry goes through here, so that those it concerns hear of it.

use space_core::ids::LeaseId;
use space_core::wire::{Grant, Span};
use space_core::{RawEntry, Removal};

use super::state::Engine;
use crate::engine::cost::Budget;
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::store::{Hold, Lineage, Locks, Slot};
use crate::engine::time::Time;

impl Engine {
    /// Writes an entry for which there is room.
    pub(super) fn add_entry(
        &mut self,
        entry: &RawEntry,
        lease: Span,
        delay: Span,
        under: Option<&Lineage>,
    ) -> Grant {
        let (grant, deadline) = self.grant(lease);
        if deadline > self.now {
            let due = (delay > Span::ZERO).then(|| self.now.after(delay));
            self.insert_entry(grant.id, entry, deadline, due, under);
        }
        grant
    }

    pub(super) fn insert_entry(
        &mut self,
        id: LeaseId,
        entry: &RawEntry,
        deadline: Time,
        due: Option<Time>,
        under: Option<&Lineage>,
    ) -> Slot {
        let slot =
            self.store.insert(id, entry, deadline, Locks::of_write(under, due), self.bulk_budget);
        self.totals.written += 1;
        for news in self.store.poll_news() {
            self.recorder.record(Urgency::Lazy, || news.into());
        }
        if let Some(writer) = under {
            let record = self.store.record(slot);
            self.transactions.add_entry(writer.own(), record, slot);
            self.transactions.add_growth(writer.path(), record.charge().cast_signed());
            // The rest of a batch has been committed already, and only waits to be announced.
            if self.transactions.releases().get(writer.own()).is_some() {
                self.store_entry(slot);
            }
        } else {
            self.recorder
                .record_all(Urgency::BeforeReplies, || Effect::of_entry(&self.store, slot));
        }
        self.announce(slot, under);
        self.registrations.note_availability(&self.store, slot, true);
        self.waiters.note_change(&self.store, slot);
        slot
    }

    /// Stores an uncommitted entry, since its transaction is committing or has been prepared.
    pub(super) fn store_entry(&mut self, slot: Slot) {
        if !self.store.record(slot).is_stored() {
            self.store.relock(slot, |locks| locks.is_write_stored = true);
            self.recorder
                .record_all(Urgency::BeforeReplies, || Effect::of_entry(&self.store, slot));
        }
    }

    pub(super) fn set_entry_deadline(&mut self, slot: Slot, deadline: Time, is_kept_alive: bool) {
        self.store.set_deadline(slot, deadline, is_kept_alive);
        let record = self.store.record(slot);
        if record.is_stored() {
            self.recorder
                .record(Urgency::BeforeReplies, || Effect::Renewed(record.serial, deadline));
        }
        if deadline <= self.now {
            self.end_lease(slot, Removal::Cancelled);
        }
    }

    pub(super) fn remove_entry(&mut self, slot: Slot, removal: Removal) {
        self.announce_removal(slot, removal);
        self.discard_entry(slot);
    }

    /// For an entry that was never committed, so that nobody need hear of its end.
    pub(super) fn discard_entry(&mut self, slot: Slot) {
        self.waiters.note_removal(&self.store, slot);
        let record = self.store.record(slot);
        if record.is_stored() {
            // A delivered entry is stored as taken already, and only its client could give it back.
            let was_delivered = matches!(record.hold(), Some(Hold::Delivered(_)));
            let urgency = if was_delivered { Urgency::Lazy } else { Urgency::BeforeReplies };
            self.recorder.record(urgency, || Effect::Removed(record.serial));
        }
        if let Some(locks) = record.locks() {
            for holder in locks.holders() {
                self.transactions.remove_entry(holder.own(), record.serial, slot);
            }
            if let Some(Hold::Offered(waiter)) = locks.hold {
                self.waiters.retry([waiter]);
            }
        }
        self.store.remove(slot);
    }

    /// Changes an entry's locks, and removes it if it then has no future. True if it is still there.
    pub(super) fn relock(&mut self, slot: Slot, change: impl FnOnce(&mut Locks)) -> bool {
        self.registrations.note_availability(&self.store, slot, false);
        let locks = self.store.record(slot).locks();
        let (must_announce, lapse) = locks.map_or((true, None), |locks| {
            (locks.writer.is_none() && !locks.is_lapse_announced, locks.lapse)
        });
        self.store.relock(slot, change);
        let record = self.store.record(slot);
        let is_over = record.deadline <= self.now || record.locks().is_some_and(Locks::cancels_out);
        if is_over && !matches!(record.hold(), Some(Hold::Delivered(_))) {
            match lapse {
                _ if !must_announce => {}
                Some(removal) => self.announce_removal(slot, removal),
                None => self.announce_expiry(slot),
            }
            self.discard_lapsed(slot, lapse.unwrap_or(Removal::Expired));
            return false;
        }
        self.waiters.note_change(&self.store, slot);
        true
    }

    /// A delivered entry outlasts its lease until it is settled, since its take may be sent again.
    pub(super) fn end_lease(&mut self, slot: Slot, cause: Removal) {
        // With the time stored, nothing that is seen to have expired by now can come back.
        self.recorder.raise(Urgency::BeforeReplies);
        match self.store.record(slot).hold() {
            Some(Hold::Delivered(_)) => {
                self.waiters.note_loss(&self.store, slot);
                self.store.hide_expired(slot, cause);
            }
            _ => {
                self.totals.expired += 1;
                match cause {
                    Removal::Expired => self.announce_expiry(slot),
                    _ => self.announce_removal(slot, cause),
                }
                self.discard_lapsed(slot, cause);
            }
        }
    }

    /// For an entry whose end has been announced. A running one holds its group until its transaction ends.
    fn discard_lapsed(&mut self, slot: Slot, cause: Removal) {
        if !self.store.record(slot).locks().is_some_and(Locks::holds_its_group) {
            return self.discard_entry(slot);
        }
        self.waiters.note_loss(&self.store, slot);
        self.store.hide_expired(slot, cause);
        self.store.relock(slot, |locks| locks.is_lapse_announced = true);
    }

    /// Removes a slice of the entries whose leases have ended, or as many as their listeners leave time for.
    pub(super) fn sweep_expired(&mut self) {
        let step = Budget::new(2 * self.pace().step);
        for slot in self.store.expired(self.now) {
            self.end_lease(slot, Removal::Expired);
            if self.registrations.following_removals() > 0 && step.is_spent() {
                return;
            }
        }
    }
}
