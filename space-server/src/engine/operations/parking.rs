//! Files a call that must wait with every part that can end its wait, and takes it out again.

use space_core::wire::{CallOption, Failure, Op, Reply};

use super::state::{Engine, Timer};
use crate::engine::ids::WaiterId;
use crate::engine::store::{Hold, Lineage};
use crate::engine::time::Time;
use crate::engine::waiting::{Call, Wait, Waiter, WatchKeys};

impl Engine {
    pub(super) fn park(&mut self, call: Call, wait: Wait, until: Time) {
        let (key, id) = (call.key, call.id);
        let under = call
            .op
            .under()
            .and_then(|id| self.transactions.find(id.level()))
            .map(|transaction| transaction.lineage.clone());
        let is_behind_another =
            call.worker().is_some_and(|worker| self.waiters.turns().has_one_in_line(worker));
        let wait = if wait == Wait::Match && is_behind_another { Wait::Turn } else { wait };
        let waiter = Waiter { call, under, wait, until, watches: WatchKeys::new(), grouping: None };
        if let Err(failure) = self.check_room(&waiter) {
            self.withdraw_offer(&waiter);
            return self.refuse(key, &waiter.call.op, failure);
        }
        self.clients.add_waiter(key, id, waiter.counts_as_blocked());
        match (wait, &waiter.call.op) {
            (Wait::Match, _) if waiter.under.is_some() && !waiter.call.is_peek() => {
                self.watch_for_deadlock(id)
            }
            (Wait::SignOfLife, _) => self.clients.pass_over(key.client, id),
            (Wait::Event(registration), _) => {
                self.registrations.set_listener(registration, Some(id))
            }
            (Wait::Completion(serial), _) => self.completions.add_waiter(serial, id),
            (Wait::Demand, Op::Attend { participant }) => {
                self.mailboxes.add_fetcher(participant, id)
            }
            _ => {}
        }
        if let Some(transaction) = waiter.transaction() {
            self.transactions.add_waiter(transaction, id);
        }
        self.timers.add(until, Timer::Waiter(id));
        self.waiters.insert(waiter);
    }

    fn check_room(&self, waiter: &Waiter) -> Result<(), Failure> {
        if waiter.counts_as_blocked()
            && self.clients[waiter.call.key.client].blocked >= self.limits.blocked_calls
        {
            return Err(Failure::limit("blocked_calls", self.limits.blocked_calls));
        }
        // A listener has been counted with its registration.
        let is_exempt = waiter.is_ending_a_transaction()
            || matches!(waiter.wait, Wait::Event(_) | Wait::Claim(_));
        if is_exempt { Ok(()) } else { self.check_room_for_waiting(waiter.bytes()) }
    }

    /// Takes a waiter out of everything that `park` put it in.
    pub(super) fn unpark(&mut self, id: WaiterId) -> (Call, Option<Lineage>) {
        let waiter = self.waiters.remove(id);
        self.clients.remove_waiter(waiter.call.key, id, waiter.counts_as_blocked());
        match (waiter.wait, &waiter.call.op) {
            (Wait::Match, _) => self.deadlocks.remove_suspect(id),
            (Wait::Event(registration), _) => self.registrations.set_listener(registration, None),
            (Wait::Claim(_), _) => self.withdraw_offer(&waiter),
            (Wait::Completion(serial), _) => self.completions.remove_waiter(serial, id),
            (Wait::Demand, Op::Attend { participant }) => {
                self.mailboxes.remove_fetcher(participant, id)
            }
            _ => {}
        }
        if let Some(transaction) = waiter.transaction() {
            self.transactions.remove_waiter(transaction, id);
            if waiter.call.has(CallOption::Bell) {
                // It may have been all that this partition had of the transaction.
                self.transactions.advance_soon(transaction);
            }
        }
        self.timers.remove(waiter.until, Timer::Waiter(id));
        (waiter.call, waiter.under)
    }

    fn withdraw_offer(&mut self, waiter: &Waiter) {
        if let Wait::Claim(slot) = waiter.wait
            && self
                .store
                .try_record(slot)
                .is_some_and(|record| record.hold() == Some(Hold::Offered(waiter.call.id)))
        {
            #[cfg(test)]
            self.note(super::state::Note::OfferWithdrawn(waiter.call.key));
            self.relock(slot, |locks| locks.hold = None);
        }
    }

    /// Runs a waiter's call again.
    pub(super) fn resume(&mut self, id: WaiterId) {
        let (call, _) = self.unpark(id);
        self.run(call);
    }

    pub(super) fn fail_waiter(&mut self, id: WaiterId, failure: Failure) {
        let (call, _) = self.unpark(id);
        self.reply(call.key, Reply::Failed(failure));
    }

    pub(super) fn time_out(&mut self, id: WaiterId) {
        let waiter = &self.waiters[id];
        if let Wait::Claim(_) = waiter.wait {
            self.clients.mark_silent(waiter.call.key.client);
        }
        self.resume(id);
    }
}
