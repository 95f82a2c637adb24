//! Calls that write, take or remove many entries.

use space_core::Removal;
use space_core::condition::EncodedTemplate;
use space_core::ids::Serial;
use space_core::wire::{CallOption, Failure, MAX_BATCH, MessageFill, Reply, Writing};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::clients::Liveness;
use crate::engine::cost::{Budget, spend};
use crate::engine::ending::Ending;
use crate::engine::ids::ClientKey;
use crate::engine::store::{BatchSearch, Lineage, NotReady, Slot, Want};
use crate::engine::time::Time;
use crate::engine::transactions::{Holdings, Release};
use crate::engine::waiting::{Call, Wait};

impl Engine {
    pub(super) fn write_all(
        &mut self,
        client: ClientKey,
        writes: &[Writing],
        under: Option<&Lineage>,
    ) -> CallResult {
        writes.iter().try_for_each(|writing| self.check_delay(writing.lease, writing.delay))?;
        self.make_room(|| writes.iter().map(|writing| &writing.entry), 0, under)?;
        let mut writer = under.cloned();
        let add = |Writing { entry, lease, delay }: &Writing| {
            self.announce_the_rest_later_if_busy(client, &mut writer);
            self.add_entry(entry, *lease, *delay, writer.as_ref())
        };
        Ok(Step::Changed(Reply::AllWritten(writes.iter().map(add).collect())))
    }

    /// Very many listeners can make a batch too much for one step. Its other entries are then written
    /// as if by a transaction that has just committed.
    pub(super) fn announce_the_rest_later_if_busy(
        &mut self,
        client: ClientKey,
        writer: &mut Option<Lineage>,
    ) {
        let is_busy = || {
            self.bulk_budget.is_spent() || self.registrations.work_to_announce() > self.pace().call
        };
        if writer.is_none() && !self.registrations.is_empty() && is_busy() {
            self.announce_transitions();
            let (lineage, moment) = (
                Lineage::new(None, self.new_id().serial),
                self.registrations.next_moment(self.now),
            );
            let release = Release::new(lineage.clone(), Ending::Committed, Holdings::default());
            self.transactions.put_off_release(Release { moment, writer: Some(client), ..release });
            *writer = Some(lineage);
        }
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
        if let Err(not_ready) = self.gather(call, templates, under, &mut batch) {
            return Ok(not_ready.into());
        }
        let (mut slots, _) = self.one_message_of(batch);
        match (slots.first(), self.clients[call.key.client].liveness(self.now)) {
            (None, _) if deadline > self.now => Ok(Step::Wait(Wait::Match, deadline)),
            (None, _) => Ok(Step::Answer(Reply::Nothing)),
            (Some(_), Liveness::Active) if !call.has(CallOption::Bell) => {
                let taken = self.change_in_time(&slots, |this, slot| {
                    // Their removal is announced all at once, when the client acknowledges them.
                    spend(this.registrations.following_removals());
                    this.hold_for_delivery(call, slot, under)
                });
                slots.truncate(taken);
                Ok(Step::DeliveredMany(slots))
            }
            (Some(first), _) => self.hand_over(call, *first, under),
        }
    }

    pub(super) fn remove_matches(
        &mut self,
        call: &Call,
        before: Option<Serial>,
        under: Option<&Lineage>,
    ) -> CallResult {
        // Without an end, steady writers could keep the removal going for ever.
        let before = before.unwrap_or(self.next_serial);
        let mut batch =
            BatchSearch::new(Want::Sole, Serial::MIN..before, self.pace().slice).into_page();
        if let Err(not_ready) = self.gather(call, call.op.templates(), under, &mut batch) {
            return Ok(not_ready.into());
        }
        let slots: Vec<_> = batch.found.iter().map(|(_, slot)| *slot).collect();
        let removed = self.change_in_time(&slots, |this, slot| {
            this.take_at_once(slot, under, Removal::Taken, false)
        });
        let more = (batch.serials.end < before || removed < slots.len()).then_some(before);
        Ok(Step::Changed(Reply::Removed(removed as u64, more)))
    }

    /// Finds a batch, and checks that no call must go before this one.
    pub(super) fn gather(
        &mut self,
        call: &Call,
        templates: &[EncodedTemplate],
        under: Option<&Lineage>,
        batch: &mut BatchSearch,
    ) -> Result<(), NotReady> {
        match call.op.is_arranged() {
            true => batch.found = self.foremost(call, batch.max, under)?,
            false => self.search(templates, call.need().reach, under, |store, seeker| {
                store.gather(templates, seeker, batch)
            })?,
        }
        let has_turn =
            call.is_peek() || batch.found.iter().all(|(_, slot)| self.has_turn(call, *slot));
        if has_turn { Ok(()) } else { Err(NotReady) }
    }

    /// Changes the first of the entries, and as many more as there is time for. Gives how many.
    pub(super) fn change_in_time(
        &mut self,
        slots: &[Slot],
        mut change: impl FnMut(&mut Self, Slot),
    ) -> usize {
        let budget = Budget::new(self.pace().call);
        let is_last = |slot: &Slot| {
            change(self, *slot);
            budget.is_spent()
        };
        slots.iter().position(is_last).map_or(slots.len(), |last| last + 1)
    }

    pub(super) fn check_batch(
        &self,
        templates: &[EncodedTemplate],
        max: usize,
    ) -> Result<(), Failure> {
        if templates.is_empty() || max == 0 {
            return Err(Failure::Invalid(
                "a batch needs a template, and a limit of at least 1".to_owned(),
            ));
        }
        self.store.check_room_for_indexes(templates)
    }

    /// The entries that fit one reply, and where the rest begins.
    pub(super) fn one_message_of(&self, batch: BatchSearch) -> (Vec<Slot>, Serial) {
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
