//! Pages through match sets.

use space_core::RawEntry;
use space_core::ids::{LeaseId, Serial};
use space_core::wire::{Failure, MessageFill, Reply};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::events::Changes;
use crate::engine::store::{BatchSearch, Lineage, Reach};
use crate::engine::waiting::Call;

impl Engine {
    /// A page depends only on its call, so sending that again neither skips nor repeats an entry.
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
        let mut batch = BatchSearch::new(call.need().want, from..set.serial, max).into_page();
        if let Err(not_ready) = self.gather(call, &templates, under, &mut batch) {
            return Ok(not_ready.into());
        }
        if let Some(changes) = &self.registrations[set.serial].changes {
            let (entries, next) = self.page_as_it_was(batch, changes, (max, call.need().reach))?;
            return Ok(Step::Answer(Reply::Page(entries, (next < set.serial).then_some(next))));
        }
        let (mut slots, mut next) = self.one_message_of(batch);
        if let Some(reader) = under.filter(|_| !call.is_peek()) {
            self.check_room_for_work()?;
            let locked = self
                .change_in_time(&slots, |this, slot| this.lock_for_reading(slot, reader, false));
            next = slots.get(locked).map_or(next, |slot| self.store.record(*slot).serial);
            slots.truncate(locked);
        }
        let entries = slots.into_iter().map(|slot| self.store.entry(slot)).collect();
        Ok(Step::Answer(Reply::Page(entries, (next < set.serial).then_some(next))))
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
