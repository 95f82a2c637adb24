//! Decides which registrations get an event for a change.

use smallvec::SmallVec;
use space_core::__private::{Change, Interest, Serial};
use space_core::RawEntry;

use super::Engine;
use super::registrations::{Audience, Topic};
use super::store::Slot;
use super::store::locks::{Gate, Lineage, Locks};

/// Who may read an entry, and who may take it. The inner `None` is everyone.
#[derive(Debug, Default)]
pub struct Reach([Option<Option<Lineage>>; 2]);

impl Reach {
    fn of(locks: Option<&Locks>) -> Self {
        let gates = locks.map_or([Gate::Anyone; 2], |locks| [locks.read_gate(), locks.take_gate()]);
        Self(gates.map(|gate| match gate {
            Gate::Anyone => Some(None),
            Gate::Within(owner) => Some(Some(owner.clone())),
            Gate::Nobody => None,
        }))
    }

    fn lets(&self, under: Option<&Lineage>) -> [bool; 2] {
        self.0.each_ref().map(|gate| {
            gate.as_ref()
                .is_some_and(|owner| owner.as_ref().is_none_or(|owner| owner.encloses(under)))
        })
    }
}

impl Engine {
    /// Tells of a new entry that has just become visible `within` a transaction, or to all.
    pub(super) fn announce(&mut self, slot: Slot, within: Option<&Lineage>) {
        if self.registrations.is_empty() || self.store.record(slot).due().is_some() {
            return;
        }
        let entry = self.store.entry(slot);
        for serial in self.audience(&entry, Topic::Writes, within) {
            if within
                .is_none_or(|within| within.encloses(self.registrations[serial].under.as_ref()))
            {
                self.push_event(serial, &entry, Change::Visible);
            }
        }
    }

    /// An entry is new, or its locks are about to change. Only the whole change is announced.
    pub(super) fn note_reach(&mut self, slot: Slot, is_new: bool) {
        if self.registrations.follow_reach() {
            let record = self.store.record(slot);
            let before =
                || (slot, if is_new { Reach::default() } else { Reach::of(record.locks()) });
            self.registrations.transitions.entry(record.serial).or_insert_with(before);
        }
    }

    pub(super) fn announce_transition(&mut self, serial: Serial, slot: Slot, before: &Reach) {
        let record = self
            .store
            .try_record(slot)
            .filter(|record| record.serial == serial && record.deadline > self.now);
        let Some(after) = record.map(|record| Reach::of(record.locks())) else { return };
        let Reach([Some(readers), _]) = &after else { return };
        let entry = self.store.entry(slot);
        for serial in self.audience(&entry, Topic::Reach, readers.as_ref()) {
            let registration = &self.registrations[serial];
            let under = registration.under.as_ref();
            match (before.lets(under), after.lets(under), registration.interest) {
                ([false, _], [true, _], _) => self.push_event(serial, &entry, Change::Visible),
                ([_, false], [_, true], Interest::Availability) => {
                    self.push_event(serial, &entry, Change::Takeable)
                }
                _ => {}
            }
        }
    }

    /// Each registration with a template that matches, once. With `within`, only those of its family.
    fn audience(
        &self,
        entry: &RawEntry,
        topic: Topic,
        within: Option<&Lineage>,
    ) -> SmallVec<[Serial; 4]> {
        let family = within.map(Lineage::root);
        let first = Audience { topic, family, registration: Serial::MIN };
        let last =
            Audience { topic, family: family.or(Some(Serial::MAX)), registration: Serial::MAX };
        let watches = &self.registrations.watches;
        let members = watches
            .matching(entry)
            .into_iter()
            .flat_map(|watch| watches.members(watch).range(first..=last));
        let mut serials: SmallVec<_> = members.map(|member| member.registration).collect();
        serials.sort_unstable();
        serials.dedup();
        serials
    }
}
