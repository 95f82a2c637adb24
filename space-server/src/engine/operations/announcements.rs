//! Decides which registrations get an event for a change.

use space_core::ids::Serial;
use space_core::wire::Change;
use space_core::{RawEntry, Removal};

use super::state::Engine;
use crate::engine::ending::Ending;
use crate::engine::events::{Availability, ListChange, Moment, Subject};
use crate::engine::store::{Lineage, Slot};

impl Engine {
    /// Tells of a new entry that has just become visible `within` a transaction, or to all.
    pub(super) fn announce(&mut self, slot: Slot, within: Option<&Lineage>) {
        if self.registrations.is_empty() || self.store.record(slot).due().is_some() {
            return;
        }
        let entry = self.store.entry(slot);
        for serial in self.registrations.audience(&entry, Subject::Writes, within) {
            if within
                .is_none_or(|within| within.encloses(self.registrations[serial].under.as_ref()))
            {
                self.push_event(serial, &entry, Change::Visible);
            }
        }
    }

    /// Tells of an entry that is about to go, unless it was never committed.
    #[inline]
    pub(super) fn announce_removal(&mut self, slot: Slot, removal: Removal) {
        if self.registrations.following_removals() == 0
            || self
                .store
                .record(slot)
                .locks()
                .is_some_and(|locks| locks.writer.is_some() || locks.is_lapse_announced)
        {
            return;
        }
        let entry = self.store.entry(slot);
        for serial in self.registrations.audience(&entry, Subject::Removals, None) {
            self.push_event(serial, &entry, Change::Removed(removal));
        }
        let was_delayed = self.store.record(slot).due().is_some();
        self.tell_snapshots(slot, |entry| ListChange::Removed {
            entry: entry.clone(),
            was_delayed,
        });
    }

    #[inline]
    pub(super) fn tell_snapshots(&mut self, slot: Slot, change: impl Fn(&RawEntry) -> ListChange) {
        if self.registrations.following_removals() == 0 {
            return;
        }
        let (serial, entry) = (self.store.record(slot).serial, self.store.entry(slot));
        for list in self.registrations.audience(&entry, Subject::Snapshots, None) {
            self.registrations.note_list_change(
                list,
                (serial, change(&entry)),
                self.cause,
                &self.limits,
            );
        }
    }

    /// The same, as of the moment at which its lease ended, or a commit before that removed it.
    pub(super) fn announce_expiry(&mut self, slot: Slot) {
        if self.registrations.following_removals() == 0 {
            return;
        }
        let record = self.store.record(slot);
        let taken = record.locks().and_then(|locks| {
            let release = self.transactions.releases().get(locks.taker.as_ref()?.own())?;
            (release.ending == Ending::Committed && release.moment.time() < record.deadline)
                .then(|| (release.moment, locks.removal()))
        });
        let (moment, removal) =
            taken.unwrap_or((Moment::of_delay(record.deadline, record.serial), Removal::Expired));
        let outer = self.cause.replace(moment);
        self.announce_removal(slot, removal);
        self.cause = outer;
    }

    /// Tells of the changes in who may have an entry, since this was last called.
    #[inline]
    pub(super) fn announce_transitions(&mut self) {
        while let Some((serial, (slot, before))) = self.registrations.pop_transition() {
            self.announce_transition(serial, slot, &before);
        }
    }

    fn announce_transition(&mut self, serial: Serial, slot: Slot, before: &Availability) {
        let record =
            self.store.same_record(serial, slot).filter(|record| record.deadline > self.now);
        let Some(after) = record.map(|record| Availability::of(record.locks())) else { return };
        let Some(readers) = after.readers() else { return };
        let entry = self.store.entry(slot);
        for serial in self.registrations.audience(&entry, Subject::Availability, readers) {
            let registration = &self.registrations[serial];
            let under = registration.under.as_ref();
            if let Some(change) = after.change_from(before, under, registration.interest) {
                self.push_event(serial, &entry, change);
            }
        }
    }
}
