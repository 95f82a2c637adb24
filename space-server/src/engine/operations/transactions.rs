//! Ends a transaction here.
//!
//! How one comes to its outcome is the business of `commit`, and what becomes of its entries that of `releases`.

use space_core::ids::Serial;
use space_core::wire::Failure;
use space_core::{AbortCause, TransactionId};

use super::state::{Engine, Timer};

use crate::engine::ending::Ending;
use crate::engine::persistence::{Effect, Urgency};
use crate::engine::store::{Lineage, path};
use crate::engine::time::Time;
use crate::engine::transactions::{Phase, Release, Role, Shortage, Transaction};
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
        self.check_room_for_work()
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
        if !self.abort_if_overdue(serial) {
            let is_top_level = self.transactions[serial].is_top_level();
            let ending = if is_top_level { Ending::Committed } else { Ending::Promoted };
            #[cfg(test)]
            self.note_ending(serial, ending);
            self.end(serial, ending);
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
        if self.transactions.get(serial).is_some() {
            #[cfg(test)]
            self.note_ending(serial, ending);
            self.abort_children(serial, |_| true);
            self.end(serial, ending);
        }
    }

    /// Those that there is no time for are doomed, and are aborted in later steps.
    pub(super) fn abort_children(
        &mut self,
        parent: Serial,
        is_chosen: impl Fn(&Transaction) -> bool,
    ) {
        let children = self.transactions[parent].children.iter().copied();
        for child in
            children.filter(|child| is_chosen(&self.transactions[*child])).collect::<Vec<_>>()
        {
            match self.budget.is_spent() {
                true => self.transactions.doom(child),
                false => self.abort(child, AbortCause::AncestorEnded),
            }
        }
    }

    pub(super) fn abort_one_doomed(&mut self) -> bool {
        self.transactions
            .first_doomed()
            .map(|serial| self.abort(serial, AbortCause::AncestorEnded))
            .is_some()
    }

    /// Lets a call find its transaction ended, although background work has not come to that yet.
    #[inline]
    pub(super) fn end_if_overdue(&mut self, id: &TransactionId) {
        if self.are_locks_behind()
            && let Some(transaction) = self.transactions.find(id.level())
        {
            self.abort_if_overdue(transaction.lineage.own());
        }
    }

    /// True if the transaction has ended through this.
    fn abort_if_overdue(&mut self, serial: Serial) -> bool {
        if !self.are_locks_behind() {
            return false;
        }
        for &ancestor in self.transactions[serial].lineage.clone().path() {
            if self.transactions.is_doomed(ancestor) {
                self.abort(ancestor, AbortCause::AncestorEnded);
            } else if self.transactions.get(ancestor).is_some_and(|open| open.has_expired(self.now))
            {
                self.abort(ancestor, AbortCause::Expired);
            }
        }
        self.transactions.get(serial).is_none()
    }

    /// Whether calls can still be made under it, without a look at background work.
    pub(super) fn takes_work(&self, under: &Lineage) -> bool {
        self.transactions.get(under.own()).is_some_and(Transaction::is_active)
            && !(self.are_locks_behind() && self.has_ended(under))
    }

    /// Whether the transaction has written or taken anything here.
    pub(super) fn has_changes(&self, serial: Serial) -> bool {
        let transaction = &self.transactions[serial];
        transaction
            .holdings
            .entries
            .iter()
            .any(|(_, slot)| self.roles(slot, &transaction.lineage) != (false, false))
    }

    /// Records the ending, and tells all whom it concerns.
    fn end(&mut self, serial: Serial, ending: Ending) {
        // Withdrawing an offer can remove an entry, which must then leave the transaction's list.
        let calls = self.unpark_all_under(serial, Some(ending));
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
        if ending == Ending::Committed {
            // If it changed nothing, a crash may as well turn it into an abort.
            self.recorder.record(Urgency::Lazy, || Effect::Ended(transaction.id.level(), ending));
        } else if ending != Ending::Promoted {
            self.transactions.add_growth(transaction.lineage.path(), -transaction.growth);
        }
        let (is_staged, was_stored) = (transaction.is_staged(), transaction.is_stored());
        let Transaction { lineage, holdings, job_failure, shortage, .. } = *transaction;
        self.release(
            Release {
                job_failure,
                lacked_room: shortage == Shortage::Passing,
                is_staged,
                ..Release::new(lineage, ending, holdings)
            },
            was_stored,
        );
        calls.into_iter().for_each(|call| self.run(Call { ending: Some(ending), ..call }));
    }

    /// Takes out the calls that wait under or for a transaction. Those that there is no time for run again later.
    pub(super) fn unpark_all_under(&mut self, serial: Serial, ending: Option<Ending>) -> Vec<Call> {
        if self.transactions[serial].waiters.is_empty() {
            return Vec::new();
        }
        let (mut calls, mut waiters) =
            (Vec::new(), self.transactions.take_waiters(serial).into_iter().peekable());
        while let Some(id) = waiters.next_if(|_| calls.is_empty() || !self.budget.is_spent()) {
            calls.push(self.unpark(id).0);
        }
        if waiters.peek().is_some() {
            for id in waiters {
                match ending {
                    Some(ending) => self.waiters.retry_knowing(id, ending),
                    None => {
                        self.transactions.add_waiter(serial, id);
                        self.waiters.retry([id]);
                    }
                }
            }
            self.waiters.put_off();
        }
        calls
    }

    pub(super) fn remove_transaction(&mut self, serial: Serial) -> Box<Transaction> {
        let transaction = self.transactions.remove(serial);
        self.timers.remove(transaction.deadline, Timer::Transaction(serial));
        transaction
    }
}
