//! Passes on or undoes what a transaction holds here.
//!
//! How one comes to its outcome is the business of `commit`.

use std::collections::BTreeMap;

use smallvec::SmallVec;
use space_core::AbortCause;
use space_core::ids::Serial;
use space_core::wire::Failure;

use super::state::{Engine, Timer};
use crate::engine::collections::FewSet;
use crate::engine::ending::Ending;
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::store::{Lineage, Slot, path};
use crate::engine::time::Time;
use crate::engine::transactions::{JobFailure, Phase, Role, Transaction};
use crate::engine::waiting::Call;

impl Engine {
    pub(super) fn transactions_in_use(&self) -> usize {
        self.transactions.len() + self.completions.len()
    }

    pub(super) fn check_room_for_transaction(
        &self,
        parent: Option<&Lineage>,
    ) -> Result<(), Failure> {
        if path(parent).len() >= self.limits.transaction_depth {
            return Err(Failure::limit("transaction_depth", self.limits.transaction_depth));
        }
        if self.transactions_in_use() >= self.limits.transactions {
            return Err(Failure::limit("transactions", self.limits.transactions));
        }
        Ok(())
    }

    pub(super) fn set_transaction_deadline(&mut self, serial: Serial, deadline: Time) {
        let old = self.transactions.replace_deadline(serial, deadline);
        self.timers.reschedule(old, deadline, Timer::Transaction(serial));
    }

    pub(super) fn enter_phase(&mut self, serial: Serial, phase: Phase, deadline: Time) {
        self.transactions.set_phase(serial, phase, self.now);
        self.set_transaction_deadline(serial, deadline);
    }

    /// Gives a settled transaction's work to its parent, or makes it real.
    pub(super) fn roll_forward(&mut self, serial: Serial) {
        let transaction = &self.transactions[serial];
        let heir =
            transaction.lineage.parent().map(|parent| self.transactions[parent].lineage.clone());
        let Transaction { id, lineage, entries, .. } =
            *self.end(serial, if heir.is_some() { Ending::Promoted } else { Ending::Committed });
        if heir.is_none() {
            // If it changed nothing, a crash may as well turn it into an abort.
            self.recorder.record(Urgency::Lazy, || Effect::Ended(id.level(), Ending::Committed));
        }
        let mut entries: SmallVec<[_; 4]> = entries.iter().collect();
        // Listeners hear of entries in the order of their writing.
        entries.sort_unstable_by_key(|slot| self.store.record(*slot).serial);
        for slot in entries {
            self.pass_on(slot, &lineage, heir.as_ref());
        }
    }

    fn pass_on(&mut self, slot: Slot, from: &Lineage, heir: Option<&Lineage>) {
        let (wrote, took) = self.roles(slot, from);
        match heir {
            None if took => return self.remove_entry(slot),
            None => {}
            Some(heir) => self.transactions.add_entry(heir.own(), slot),
        }
        if wrote && heir.is_none() {
            self.store_entry(slot);
        }
        if self.relock(slot, |locks| locks.pass_on(from, heir)) && wrote {
            self.announce(slot, heir);
        }
    }

    /// Aborts a transaction and its descendants, unless it has ended already.
    pub(super) fn abort(&mut self, serial: Serial, cause: AbortCause) {
        self.roll_back(serial, Ending::Aborted(cause));
    }

    /// Aborts a transaction that nobody wants, unless someone has asked to commit it.
    pub(super) fn abort_if_active(&mut self, serial: Serial) {
        if self.transactions.get(serial).is_some_and(Transaction::is_active) {
            self.abort(serial, AbortCause::Requested);
        }
    }

    /// Undoes all that a transaction and its descendants did here, and gives it this ending.
    pub(super) fn roll_back(&mut self, serial: Serial, ending: Ending) {
        if self.transactions.get(serial).is_none() {
            return;
        }
        while let Some(child) = self.transactions[serial].children.first() {
            self.abort(*child, AbortCause::AncestorEnded);
        }
        let Transaction { lineage, mut entries, deliveries, mut job_failure, .. } =
            *self.end(serial, ending);
        for (key, slot) in deliveries.iter() {
            self.revoke(key, slot, ending.refusal());
        }
        let job = |slot| {
            let record = self.store.record(slot);
            let retries =
                record.locks()?.retries.filter(|_| self.roles(slot, &lineage) == (false, true))?;
            Some((record.serial, (slot, retries)))
        };
        for (slot, retries) in
            entries.iter().filter_map(job).collect::<BTreeMap<_, _>>().into_values()
        {
            entries.remove(slot);
            self.fail_job(
                slot,
                &lineage,
                retries,
                job_failure.get_or_insert_with(|| JobFailure::unreported(ending)),
            );
        }
        self.release_locks(&entries, &lineage);
    }

    pub(super) fn release_locks(&mut self, entries: &FewSet<Slot>, holder: &Lineage) {
        for slot in entries.iter() {
            match self.roles(slot, holder) {
                (true, _) => self.remove_entry(slot),
                (false, _) => drop(self.relock(slot, |locks| locks.pass_on(holder, None))),
            }
        }
    }

    /// Whether the transaction has written or taken anything here.
    pub(super) fn has_changes(&self, serial: Serial) -> bool {
        let transaction = &self.transactions[serial];
        transaction
            .entries
            .iter()
            .any(|slot| self.roles(slot, &transaction.lineage) != (false, false))
    }

    /// Whether the transaction wrote the entry, and whether it took it.
    fn roles(&self, slot: Slot, of: &Lineage) -> (bool, bool) {
        let locks = self.store.record(slot).locks();
        locks.map_or((false, false), |locks| {
            (locks.writer.as_ref() == Some(of), locks.taker.as_ref() == Some(of))
        })
    }

    /// Records the ending, and tells all who wait for it. Its entries are left to the caller.
    fn end(&mut self, serial: Serial, ending: Ending) -> Box<Transaction> {
        // Withdrawing an offer can remove an entry, which must then leave the transaction's list.
        let waiters = self.transactions.take_waiters(serial);
        let calls: Vec<_> = waiters.into_iter().map(|waiter| self.unpark(waiter).0).collect();
        let transaction = self.remove_transaction(serial);
        self.outcomes.remember(transaction.id.level(), ending, self.limits.outcomes);
        self.totals.committed += u64::from(ending == Ending::Committed);
        self.totals.aborted += u64::from(matches!(ending, Ending::Aborted(_)));
        if transaction.is_stored() {
            self.recorder.record(Urgency::Always, || Effect::Resolved(serial));
        }
        match &transaction.role {
            Role::Manager(manager) => self.end_as_manager(&transaction, manager, ending),
            Role::Participant(participant) => {
                self.end_as_participant(&transaction, participant, ending)
            }
        }
        transaction.registrations.iter().for_each(|registration| self.stop_events(*registration));
        calls.into_iter().for_each(|call| self.run(Call { ending: Some(ending), ..call }));
        transaction
    }

    pub(super) fn remove_transaction(&mut self, serial: Serial) -> Box<Transaction> {
        let transaction = self.transactions.remove(serial);
        self.timers.remove(transaction.deadline, Timer::Transaction(serial));
        transaction
    }
}
