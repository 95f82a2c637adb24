//! Transactions that wait for word from elsewhere: listing them, forcing them, and restoring them.

use space_core::__private::{
    CrashCount, Failure, MAX_BATCH, Order, ParticipantName, Reply, Serial,
};
use space_core::{AbortCause, Doubt, InDoubt, TransactionId, Verdict};

use super::{Manager, Participant};
use crate::engine::Engine;
use crate::engine::calls::{Outcome, Step};
use crate::engine::effects::Effect;
use crate::engine::stored::Pending;
use crate::engine::transactions::{Role, Transaction};

impl Engine {
    pub(in crate::engine) fn doubts(&self) -> impl Iterator<Item = InDoubt> {
        let bound = self.stored_transactions().map(|transaction| {
            let doubt = match &transaction.role {
                Role::Manager(manager) => Doubt::HandedOver(
                    manager.participants.keys().map(ToString::to_string).collect(),
                ),
                Role::Participant(_) => Doubt::Prepared,
            };
            InDoubt::new(transaction.id.clone(), doubt, transaction.since.until(self.now).into())
        });
        bound.chain(self.completions.in_doubt(self.now))
    }

    /// The oldest ones.
    pub(in crate::engine) fn list_in_doubt(&self) -> Outcome {
        let mut all: Vec<_> = self.doubts().collect();
        all.sort_unstable_by_key(|doubt| (std::cmp::Reverse(doubt.age), doubt.id.level()));
        all.truncate(MAX_BATCH);
        Ok(Step::Answer(Reply::InDoubt(all)))
    }

    pub(in crate::engine) fn force(&mut self, id: &TransactionId, verdict: Verdict) -> Outcome {
        let bound =
            self.transactions.find(id.level()).filter(|transaction| transaction.is_stored());
        match (bound.map(|transaction| transaction.lineage.own()), verdict) {
            (Some(serial), Verdict::Commit) => self.roll_forward(serial),
            (Some(serial), Verdict::Abort) => self.abort(serial, AbortCause::Forced),
            (None, _) if !self.completions.is_committing(id.level()) => {
                return Err(Failure::Invalid(format!(
                    "the transaction {id} is not in doubt at this space"
                )));
            }
            (None, Verdict::Commit) => self.drop_completion(id.lease().serial),
            (None, Verdict::Abort) => return Err(space_core::TransactionError::CannotAbort.into()),
        }
        self.recorder.raise(crate::engine::effects::Urgency::Always);
        Ok(Step::Changed(Reply::Done))
    }

    pub(in crate::engine) fn pending_effects(&self) -> impl Iterator<Item = Effect> {
        self.stored_transactions()
            .flat_map(|transaction| self.bound_effects(transaction))
            .chain(self.completions.effects())
    }

    pub(in crate::engine) fn prepared_effects(&self) -> impl Iterator<Item = Effect> {
        let prepared = self
            .stored_transactions()
            .filter(|transaction| matches!(transaction.role, Role::Participant(_)));
        prepared.flat_map(|transaction| self.bound_effects(transaction))
    }

    fn stored_transactions(&self) -> impl Iterator<Item = &Transaction> {
        self.transactions.iter().filter(|transaction| transaction.is_stored())
    }

    pub(in crate::engine) fn restore_pending(&mut self, serial: Serial, pending: Pending) {
        match pending {
            Pending::Prepared(id, locks) => {
                let lineage = self.open_transaction(
                    serial,
                    id,
                    None,
                    Role::Participant(Participant::new(self.now)),
                );
                for (entry, lock) in locks {
                    // Its lease may have ended since.
                    let Some(slot) = self.store.find_serial(entry) else { continue };
                    self.store.relock(slot, |locks| locks.restore(&lineage, lock));
                    self.transactions[serial].entries.insert(slot);
                }
                self.bind(serial);
                self.ask_manager(serial);
            }
            Pending::HandedOver(id, name) => self.restore_handed_over(serial, id, name),
            Pending::Decided(id, names) => {
                self.complete(&id, Order::Commit, names.into_iter().collect())
            }
        }
    }

    fn restore_handed_over(&mut self, serial: Serial, id: TransactionId, name: ParticipantName) {
        self.open_transaction(serial, id, None, Role::Manager(Manager::default()));
        // Nobody can join any more, so the crash count no longer matters.
        self.manager(serial).participants.insert(name.clone(), CrashCount(0));
        self.delegate(serial, &name, true);
    }
}
