//! Calls that write, take, read or remove many entries.

use std::time::Duration;

use space_core::condition::EncodedTemplate;
use space_core::ids::{LeaseId, Serial};
use space_core::wire::{Failure, MAX_BATCH, MessageFill, Reply, Span, Writing};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::clients::Liveness;
use crate::engine::store::{BatchSearch, Lineage, SLICE, Slot, Want};
use crate::engine::time::Time;
use crate::engine::waiting::{Call, Wait};

impl Engine {
    pub(super) fn write_all(&mut self, writes: &[Writing], under: Option<&Lineage>) -> CallResult {
        for Writing { lease, delay, .. } in writes {
            let lease = Span::min(*lease, self.limits.lease.into());
            if *delay > Span::ZERO && lease <= *delay && lease != Span::FOREVER {
                return Err(Failure::Invalid(format!(
                    "the entry would never be seen: its lease of {:?}, which starts with the write and is capped by the server's `lease` limit, must be longer than its delay of {:?}",
                    Duration::from(lease),
                    Duration::from(*delay)
                )));
            }
        }
        self.store.make_room(|| writes.iter().map(|writing| &writing.entry), &self.limits)?;
        let add = |Writing { entry, lease, delay }: &Writing| {
            self.add_entry(entry, *lease, *delay, under)
        };
        Ok(Step::Changed(Reply::AllWritten(writes.iter().map(add).collect())))
    }

    pub(super) fn take_many(
        &mut self,
        call: &Call,
        max: usize,
        deadline: Time,
        under: Option<&Lineage>,
    ) -> CallResult {
        let templates = call.op.templates();
        self.check_batch(templates, max)?;
        let mut batch = BatchSearch::new(Want::Sole, Serial::MIN..Serial::MAX, max.min(MAX_BATCH));
        if let Err(not_ready) = self.store.gather(templates, under, self.now, &mut batch) {
            return Ok(not_ready.into());
        }
        let (slots, _) = self.one_message_of(batch);
        match (slots.first(), self.clients[call.key.client].liveness(self.now)) {
            (None, _) if deadline > self.now => Ok(Step::Wait(Wait::Match, deadline)),
            (None, _) => Ok(Step::Answer(Reply::Nothing)),
            (Some(_), Liveness::Active) => {
                slots.iter().for_each(|slot| self.hold_for_delivery(call.key, *slot, under, None));
                Ok(Step::DeliveredMany(slots))
            }
            (Some(first), _) => self.hand_over(call, *first, under),
        }
    }

    /// A page depends only on its call, so sending that again neither skips nor repeats an entry.
    pub(super) fn next_page(
        &mut self,
        call: &Call,
        set: LeaseId,
        from: Serial,
        max: usize,
        under: Option<&Lineage>,
    ) -> CallResult {
        let templates =
            self.registrations.match_set(set, call.key.client).ok_or(Failure::UnknownLease)?;
        self.check_batch(&templates, max)?;
        let mut batch =
            BatchSearch::new(Want::Shared, from..set.serial, max.min(SLICE)).into_page();
        if let Err(not_ready) = self.store.gather(&templates, under, self.now, &mut batch) {
            return Ok(not_ready.into());
        }
        let (slots, next) = self.one_message_of(batch);
        if let Some(reader) = under {
            slots.iter().for_each(|slot| self.lock_for_reading(*slot, reader, false));
        }
        let entries = slots.into_iter().map(|slot| self.store.entry(slot)).collect();
        Ok(Step::Answer(Reply::Page(entries, (next < set.serial).then_some(next))))
    }

    pub(super) fn remove_matches(
        &mut self,
        call: &Call,
        before: Option<Serial>,
        under: Option<&Lineage>,
    ) -> CallResult {
        // Without an end, steady writers could keep the removal going for ever.
        let before = before.unwrap_or(self.next_serial);
        let mut batch = BatchSearch::new(Want::Sole, Serial::MIN..before, SLICE);
        if let Err(not_ready) = self.store.gather(call.op.templates(), under, self.now, &mut batch)
        {
            return Ok(not_ready.into());
        }
        batch.found.iter().for_each(|(_, slot)| self.take_at_once(*slot, under, false));
        let more = (batch.serials.end < before).then_some(before);
        Ok(Step::Changed(Reply::Removed(batch.found.len() as u64, more)))
    }

    fn check_batch(&self, templates: &[EncodedTemplate], max: usize) -> Result<(), Failure> {
        if templates.is_empty() || max == 0 {
            return Err(Failure::Invalid(
                "a batch needs a template, and a limit of at least 1".to_owned(),
            ));
        }
        self.store.check_room_for_indexes(templates)
    }

    /// The entries that fit one reply, and where the rest begins.
    fn one_message_of(&self, batch: BatchSearch) -> (Vec<Slot>, Serial) {
        let (mut load, mut slots) = (MessageFill::default(), Vec::with_capacity(batch.found.len()));
        for (serial, slot) in batch.found {
            if !self.store.load(slot, &mut load) {
                return (slots, serial);
            }
            slots.push(slot);
        }
        (slots, batch.serials.end)
    }
}
