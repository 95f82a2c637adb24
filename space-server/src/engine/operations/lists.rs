//! Pages through match sets.

use space_core::RawEntry;
use space_core::ids::{LeaseId, Serial};
use space_core::wire::{CallOption, Failure, MessageFill, Reply};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::events::Changes;
use crate::engine::store::{BatchSearch, Lineage, Reach};
use crate::engine::waiting::Call;

impl Engine {
    /// A page depends only on its call, so sending that again neither skips nor repeats an entry. One
    /// that is asked for ahead says where it begins, so that its client can tell whether it fits.
    pub(super) fn next_page(
        &mut self,
        call: &Call,
        set: LeaseId,
        from: Serial,
        max: usize,
        under: Option<&Lineage>,
    ) -> CallResult {
        let templates = self
            .registrations
            .match_set(set, call.key.client)
            .filter(|_| !self.has_outlived_its_transaction(set.serial))
            .ok_or(Failure::UnknownLease)?;
        self.check_batch(&templates, max)?;
        let max = max.min(self.pace().slice);
        self.registrations.pass_list(set.serial, from);
        let is_onward = call.has(CallOption::Onward);
        let from = if is_onward { from.max(self.registrations[set.serial].paged_to) } else { from };
        let mut batch = BatchSearch::new(call.need().want, from..set.serial, max).into_page();
        if let Err(not_ready) = self.gather(call, &templates, under, &mut batch) {
            return Ok(not_ready.into());
        }
        let (entries, next) = match &self.registrations[set.serial].changes {
            Some(changes) => self.page_as_it_was(batch, changes, (max, call.need().reach))?,
            None => self.page_as_it_is(batch, under.filter(|_| !call.is_peek()))?,
        };
        self.registrations.note_page(set.serial, next);
        let next = (next < set.serial).then_some(next);
        Ok(Step::Answer(match is_onward {
            true => Reply::PageFrom(from, entries, next),
            false => Reply::Page(entries, next),
        }))
    }

    /// The entries of a batch that fit a page, and where the rest begins.
    fn page_as_it_is(
        &mut self,
        batch: BatchSearch,
        reader: Option<&Lineage>,
    ) -> Result<(Vec<RawEntry>, Serial), Failure> {
        let (mut slots, mut next) = self.one_message_of(batch);
        if let Some(reader) = reader {
            self.check_room_for_work()?;
            let locked = self
                .change_in_time(&slots, |this, slot| this.lock_for_reading(slot, reader, false));
            next = slots.get(locked).map_or(next, |slot| self.store.record(*slot).serial);
            slots.truncate(locked);
        }
        Ok((slots.into_iter().map(|slot| self.store.entry(slot)).collect(), next))
    }

    /// The entries that a batch would have had before the changes, and where the rest begins.
    fn page_as_it_was(
        &self,
        batch: BatchSearch,
        changes: &Changes,
        (max, reach): (usize, Reach),
    ) -> Result<(Vec<RawEntry>, Serial), Failure> {
        if changes.has_overflowed {
            return Err(Failure::limit("event_backlog_bytes", self.limits.event_backlog_bytes));
        }
        let still_there = batch.found.iter().filter(|(serial, _)| !changes.is_late(*serial));
        let gone = changes.gone(batch.serials.clone()).take(max + 1);
        let mut all: Vec<_> = still_there
            .map(|(serial, slot)| (*serial, Some(self.store.entry(*slot))))
            .chain(gone.map(|(serial, entry, was_delayed)| {
                (serial, (!was_delayed || reach == Reach::All).then(|| entry.clone()))
            }))
            .collect();
        all.sort_by_key(|(serial, _)| *serial);
        let (mut load, mut entries) = (MessageFill::default(), Vec::new());
        for (position, (serial, entry)) in all.into_iter().enumerate() {
            if position == max || entry.as_ref().is_some_and(|entry| !load.admit(entry)) {
                return Ok((entries, serial));
            }
            entries.extend(entry);
        }
        Ok((entries, batch.serials.end))
    }
}
