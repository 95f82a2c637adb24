//! Granting, renewing and cancelling the leases of entries, registrations and transactions.

use std::time::Duration;

use space_core::AbortCause;
use space_core::ids::{LeaseId, Serial};
use space_core::wire::{CallOption, Failure, Grant, Reply, Span};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::cost::spend;
use crate::engine::ending::Ending;
use crate::engine::store::{Hold, Lineage, Locks, NotReady, Slot};
use crate::engine::time::Time;
use crate::engine::waiting::{Call, Wait};

/// Whether a delivered entry is gone for good is known within milliseconds, unless its taker is in
/// trouble. A renewal waits this long to hear, and then treats the entry as merely locked.
const SETTLEMENT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum Leased {
    Entry(Slot),
    Registration(Serial),
    Transaction(Serial),
}

impl Engine {
    /// A new lease, and when it ends.
    pub(super) fn grant(&mut self, asked: Span) -> (Grant, Time) {
        let deadline = self.now.after(asked.min(self.limits.lease.into()));
        (Grant { id: self.new_id(), duration: self.granted(deadline, asked) }, deadline)
    }

    /// A deadline can saturate to "never" although less than for ever was asked for.
    fn granted(&self, deadline: Time, asked: Span) -> Span {
        self.now.until(deadline).min(asked)
    }

    pub(super) fn renew(&mut self, call: &Call, leases: &[LeaseId], duration: Span) -> CallResult {
        let client = &self.clients[call.key.client];
        let patience = call.arrived.after(SETTLEMENT);
        for (leased, _) in leases.iter().filter_map(|id| self.leased(*id)) {
            let is_own = matches!(leased, Leased::Registration(serial) if client.registrations.contains(&serial));
            if client.is_read_only() && !is_own {
                return Err(Failure::ReadOnly);
            }
            if let Leased::Entry(slot) = leased
                && self.may_be_about_to_go(slot)
            {
                return Ok(NotReady.into());
            }
            if let Leased::Entry(slot) = leased
                && let record = self.store.record(slot)
                && let Some(Locks { hold: Some(Hold::Delivered(_)), taker: None, .. }) =
                    record.locks()
                && self.now < patience
            {
                return Ok(Step::Wait(Wait::Settlement(record.serial), patience));
            }
        }
        Ok(Step::Changed(Reply::Renewed(
            leases.iter().map(|id| self.renew_one(*id, duration, call)).collect(),
        )))
    }

    /// Whether a transaction has ended in a way that may remove the entry, once background work comes to it.
    fn may_be_about_to_go(&self, slot: Slot) -> bool {
        let Some(locks) = self.store.record(slot).locks().filter(|_| self.are_locks_behind())
        else {
            return false;
        };
        let has_committed = |writer: &&Lineage| {
            self.transactions
                .releases()
                .get(writer.own())
                .is_some_and(|release| release.ending == Ending::Committed)
        };
        locks
            .writer
            .iter()
            .filter(|writer| !has_committed(writer))
            .chain(&locks.taker)
            .any(|holder| self.has_ended(holder))
    }

    fn renew_one(&mut self, id: LeaseId, asked: Span, call: &Call) -> Option<Span> {
        spend(8);
        let (leased, old_deadline) = self.leased(id)?;
        // The cap never takes away time that was granted before and is still wanted.
        let deadline =
            self.now.after(asked).min(old_deadline.max(self.now.after(self.limits.lease)));
        let deadline =
            if call.has(CallOption::AtLeast) { deadline.max(old_deadline) } else { deadline };
        match (leased, deadline > self.now) {
            (Leased::Entry(slot), _) => {
                self.set_entry_deadline(slot, deadline, call.has(CallOption::KeptAlive))
            }
            (Leased::Registration(serial), true) => {
                self.set_registration_deadline(serial, deadline)
            }
            (Leased::Registration(serial), false) => self.remove_registration(serial),
            (Leased::Transaction(serial), true) => self.set_transaction_deadline(serial, deadline),
            (Leased::Transaction(serial), false) => self.abort(serial, AbortCause::Requested),
        }
        Some(self.granted(deadline, asked))
    }

    pub(super) fn is_leased(&self, id: LeaseId) -> bool {
        self.leased(id).is_some()
    }

    /// What a live lease covers, and when it ends.
    fn leased(&self, id: LeaseId) -> Option<(Leased, Time)> {
        let entry = || {
            self.store.find(id).map(|slot| (Leased::Entry(slot), self.store.record(slot).deadline))
        };
        let registration = || {
            let deadline = self
                .registrations
                .deadline(id)
                .filter(|_| !self.has_outlived_its_transaction(id.serial))?;
            Some((Leased::Registration(id.serial), deadline))
        };
        let transaction = || {
            let deadline = self
                .transactions
                .deadline(id)
                .filter(|_| self.takes_work(&self.transactions[id.serial].lineage))?;
            Some((Leased::Transaction(id.serial), deadline))
        };
        transaction()
            .or_else(registration)
            .or_else(entry)
            .filter(|(_, deadline)| *deadline > self.now)
    }
}
