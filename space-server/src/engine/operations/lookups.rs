//! Reads, takes and updates: finding an entry, and what is then done with it.

use space_core::Removal;
use space_core::codec::Values;
use space_core::wire::{Action, CallOption, Failure, Op, Reply, ServerMessage};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::clients::Liveness;
use crate::engine::store::{Hold, Lineage, Need, NotReady, Priority, Slot, Want};
use crate::engine::time::Time;
use crate::engine::waiting::{Call, Wait};

impl Engine {
    pub(super) fn look_up(
        &mut self,
        call: &Call,
        deadline: Time,
        under: Option<&Lineage>,
    ) -> CallResult {
        let is_bell = call.has(CallOption::Bell);
        if call.op.action() == Some(Action::ReadExclusive) && under.is_none() && !is_bell {
            return Err(Failure::Invalid(
                "an exclusive read needs a transaction to hold its lock".to_owned(),
            ));
        }
        if call.retries().is_some()
            && under.is_none_or(|under| under.parent().is_some())
            && !is_bell
        {
            return Err(Failure::Invalid(
                "a job is taken under a top-level transaction".to_owned(),
            ));
        }
        if let Op::LookupAny { templates, .. } = &call.op {
            self.check_batch(templates, 1)?;
        }
        let (may_wait, or_write) = (deadline > self.now, call.has(CallOption::OrWrite));
        let found = self.find(call, or_write || may_wait && call.is_if_exists(), under);
        match (found, call.seen.as_deref().filter(|_| !is_bell)) {
            (Err(not_ready), _) => Ok(not_ready.into()),
            (Ok((Some(slot), _)), seen)
                if seen.is_none_or(|(serial, _)| self.store.record(slot).serial <= *serial) =>
            {
                self.hand_over(call, slot, under)
            }
            (Ok(_), Some((_, entry))) => Ok(Step::Answer(Reply::Entry(entry.clone()))),
            (Ok((_, has_locked)), None) if may_wait && (has_locked || !call.is_if_exists()) => {
                Ok(Step::Wait(Wait::Match, deadline))
            }
            (Ok((_, false)), None)
                if or_write && let Op::Update { entry, lease, .. } = &call.op =>
            {
                self.write(call, entry, *lease, under)
            }
            (Ok(_), None) => Ok(Step::Answer(Reply::Nothing)),
        }
    }

    /// The first match that the call may have. Failing that, and if it `minds_locks`: whether any is locked.
    #[inline]
    fn find(
        &mut self,
        call: &Call,
        minds_locks: bool,
        under: Option<&Lineage>,
    ) -> Result<(Option<Slot>, bool), NotReady> {
        let (templates, Need { want, reach }) = (call.op.templates(), call.need());
        let minds_locks = minds_locks && matches!(want, Want::Shared | Want::Sole);
        if call.op.is_arranged() {
            let first = self.foremost(call, 1, under)?.first().map(|(_, slot)| *slot);
            return Ok((
                first,
                first.is_none() && minds_locks && self.has_locked_match(call, under)?,
            ));
        }
        let (mut earliest, mut has_locked) = (None, false);
        self.search(templates, reach, under, |store, seeker| {
            store.ask_each(templates, seeker, |matches| {
                let first = matches.first(want)?;
                earliest = earliest.into_iter().chain(first).min();
                has_locked =
                    has_locked || earliest.is_none() && minds_locks && matches.has_locked()?;
                Ok(())
            })
        })?;
        Ok((earliest.map(|(_, slot)| slot), has_locked))
    }

    /// Gives a call a match that it may have, or holds back if its client may be dead.
    pub(super) fn hand_over(
        &mut self,
        call: &Call,
        slot: Slot,
        under: Option<&Lineage>,
    ) -> CallResult {
        if call.has(CallOption::Bell) {
            return Ok(self.ring(call, slot));
        } else if !call.is_peek() && !self.has_turn(call, slot) {
            return Ok(NotReady.into());
        }
        let action = match &call.op {
            Op::Lookup { action, .. } | Op::LookupAny { action, .. } if !call.is_peek() => *action,
            Op::TakeMany { .. } => Action::Take,
            Op::Update { entry, lease, .. } => {
                let delay = self.delay_of(&call.options, *lease)?;
                self.make_room(|| [entry].into_iter(), self.store.record(slot).charge(), under)?;
                let old = self.store.entry(slot);
                self.take_at_once(slot, under, Removal::Replaced, call.op.is_grouped());
                return Ok(Step::Changed(Reply::Updated(
                    old,
                    self.add_entry(entry, *lease, delay, under),
                )));
            }
            _ => return Ok(Step::Answer(Reply::Entry(self.store.entry(slot)))),
        };
        if call.retries().is_some_and(|retries| self.retire_if_spent(slot, retries)) {
            // Very many spent jobs may follow this one, so the lookup yields to other calls first.
            return Ok(Step::Wait(Wait::Backlog, Time::NEVER));
        } else if call.retries().is_some() && self.put_off_if_suspect(call.key.client, slot) {
            return Ok(Step::GiveWay);
        }
        Ok(match (self.clients[call.key.client].liveness(self.now), action, under) {
            (Liveness::Silent, ..) => Step::Wait(Wait::SignOfLife, Time::NEVER),
            (_, Action::Read | Action::ReadExclusive, Some(reader)) => {
                self.check_room_for_work()?;
                self.lock_for_reading(slot, reader, action == Action::ReadExclusive);
                Step::Answer(Reply::Entry(self.store.entry(slot)))
            }
            (Liveness::Quiet, ..) => {
                self.output.push((call.key.client, ServerMessage::Offer(call.key.request)));
                let lapses = self.clients.note_offer(call.key, self.now);
                self.set_aside(call, slot, lapses)
            }
            (Liveness::Active, ..) if matches!(call.op, Op::TakeMany { .. }) => {
                // It gathers more only when the other waiters have been shown the rest of this change.
                self.waiters.retry([call.id]);
                self.set_aside(call, slot, Time::NEVER)
            }
            (Liveness::Active, ..) => self.deliver(call, slot, under),
        })
    }

    fn ring(&self, call: &Call, slot: Slot) -> Step {
        let entry = self.store.entry(slot);
        let priority = call.op.templates().first().and_then(|template| {
            let (field, order) = template.order()?;
            let value = Values(entry.body()).nth(entry.shape().position(field)?)?;
            Some(Priority::of(order, entry.body(), value))
        });
        Step::Answer(Reply::Rank(priority.unwrap_or(Priority::LAST).prefix()))
    }

    fn set_aside(&mut self, call: &Call, slot: Slot, until: Time) -> Step {
        #[cfg(test)]
        self.note(super::state::Note::SetAside(call.key, self.store.entry(slot)));
        self.relock(slot, |locks| locks.hold = Some(Hold::Offered(call.id)));
        Step::Wait(Wait::Claim(slot), until)
    }

    pub(super) fn lock_for_reading(&mut self, slot: Slot, reader: &Lineage, is_exclusive: bool) {
        self.transactions.add_entry(reader.own(), self.store.record(slot), slot);
        self.relock(slot, |locks| locks.add_reader(reader, is_exclusive));
    }

    /// Takes an entry that cannot be given back.
    pub(super) fn take_at_once(
        &mut self,
        slot: Slot,
        under: Option<&Lineage>,
        removal: Removal,
        is_in_turn: bool,
    ) {
        self.totals.taken += 1;
        let Some(taker) = under else { return self.remove_entry(slot, removal) };
        let record = self.store.record(slot);
        self.transactions.add_entry(taker.own(), record, slot);
        self.transactions.add_growth(taker.path(), -record.charge().cast_signed());
        self.relock(slot, |locks| {
            (locks.taker, locks.replaced) = (Some(taker.clone()), removal == Removal::Replaced);
            locks.is_taken_in_turn = is_in_turn;
        });
    }
}
