//! Reads, takes and updates: finding an entry, and what is then done with it.

use std::time::Duration;

use space_core::condition::EncodedTemplate;
use space_core::wire::{Action, Failure, Op, Reply, ServerMessage, Span};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::clients::Liveness;
use crate::engine::store::{Hold, Lineage, Slot, Want};
use crate::engine::time::Time;
use crate::engine::waiting::{Call, Wait};

/// How long an entry stays set aside for a client that does not claim it.
const OFFER: Duration = Duration::from_secs(1);

impl Engine {
    pub(super) fn look_up(
        &mut self,
        call: &Call,
        template: &EncodedTemplate,
        deadline: Time,
        under: Option<&Lineage>,
    ) -> CallResult {
        if matches!(call.op, Op::Lookup { action: Action::ReadExclusive, under: None, .. }) {
            return Err(Failure::Invalid(
                "an exclusive read needs a transaction to hold its lock".to_owned(),
            ));
        }
        if call.retries().is_some() && under.is_none_or(|under| under.parent().is_some()) {
            return Err(Failure::Invalid(
                "a job is taken under a top-level transaction".to_owned(),
            ));
        }
        let want = call.want();
        let search = self
            .store
            .matches(template, self.now)
            .and_then(|matches| Ok((matches.first(want, under)?, matches)));
        let matches = match search {
            Ok((Some(slot), _)) => return self.hand_over(call, slot, under),
            Ok((None, matches)) => matches,
            Err(not_ready) => return Ok(not_ready.into()),
        };
        let may_come = || {
            matches!(want, Want::Shared | Want::Sole)
                && matches.locked().any(|locks| !locks.is_gone_for(under))
        };
        if deadline > self.now && (!call.is_if_exists() || may_come()) {
            Ok(Step::Wait(Wait::Match, deadline))
        } else {
            Ok(Step::Answer(Reply::Nothing))
        }
    }

    /// Gives a call a match that it may have, or holds back if its client may be dead.
    pub(super) fn hand_over(
        &mut self,
        call: &Call,
        slot: Slot,
        under: Option<&Lineage>,
    ) -> CallResult {
        let action = match &call.op {
            Op::Lookup { action, .. } if !call.is_peek() => *action,
            Op::TakeMany { .. } => Action::Take,
            Op::Update { entry, lease, .. } => {
                self.store.make_room(|| [entry].into_iter(), &self.limits)?;
                let old = self.store.entry(slot);
                self.take_at_once(slot, under, true);
                return Ok(Step::Changed(Reply::Updated(
                    old,
                    self.add_entry(entry, *lease, Span::ZERO, under),
                )));
            }
            _ => return Ok(Step::Answer(Reply::Entry(self.store.entry(slot)))),
        };
        if call.retries().is_some_and(|retries| self.make_dead_letter_if_spent(slot, retries)) {
            // Very many spent jobs may follow this one, so the lookup yields to other calls first.
            return Ok(Step::Wait(Wait::Store, Time::NEVER));
        }
        Ok(match (self.clients[call.key.client].liveness(self.now), action, under) {
            (Liveness::Silent, ..) => Step::Wait(Wait::SignOfLife, Time::NEVER),
            (_, Action::Read | Action::ReadExclusive, Some(reader)) => {
                self.lock_for_reading(slot, reader, action == Action::ReadExclusive);
                Step::Answer(Reply::Entry(self.store.entry(slot)))
            }
            (Liveness::Quiet, ..) => {
                self.output.push((call.key.client, ServerMessage::Offer(call.key.request)));
                self.set_aside(call, slot)
            }
            (Liveness::Active, ..) if matches!(call.op, Op::TakeMany { .. }) => {
                // It gathers more only when the other waiters have been shown the rest of this change.
                self.waiters.retry([call.id]);
                self.set_aside(call, slot)
            }
            (Liveness::Active, ..) => self.deliver(call, slot, under),
        })
    }

    fn set_aside(&mut self, call: &Call, slot: Slot) -> Step {
        self.relock(slot, |locks| locks.hold = Some(Hold::Offered(call.id)));
        Step::Wait(Wait::Claim(slot), self.now.after(OFFER))
    }

    pub(super) fn lock_for_reading(&mut self, slot: Slot, reader: &Lineage, is_exclusive: bool) {
        self.transactions.add_entry(reader.own(), slot);
        self.relock(slot, |locks| {
            let readers =
                if is_exclusive { &mut locks.exclusive_readers } else { &mut locks.readers };
            if !readers.contains(reader) {
                readers.push(reader.clone());
            }
        });
    }

    /// Takes an entry that cannot be given back.
    pub(super) fn take_at_once(&mut self, slot: Slot, under: Option<&Lineage>, is_replaced: bool) {
        self.totals.taken += 1;
        let Some(taker) = under else { return self.remove_entry(slot) };
        self.transactions.add_entry(taker.own(), slot);
        self.relock(slot, |locks| {
            (locks.taker, locks.replaced) = (Some(taker.clone()), is_replaced)
        });
    }
}
