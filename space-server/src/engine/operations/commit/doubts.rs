//! Transactions that wait for word from elsewhere: forcing them, storing them, and restoring them.

use space_core::ids::Serial;
use space_core::wire::{Failure, Order, ParticipantName, Reply};
use space_core::{AbortCause, TransactionError, TransactionId, Verdict};

use crate::engine::operations::state::Engine;
use crate::engine::operations::step::{CallResult, Step};
use crate::engine::persistence::{Effect, Pending, Urgency};
use crate::engine::transactions::{Manager, Participant, Role, Transaction};

impl Engine {
    pub(in crate::engine::operations) fn force(
        &mut self,
        id: &TransactionId,
        verdict: Verdict,
    ) -> CallResult {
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
            (None, Verdict::Abort) => return Err(TransactionError::CannotAbort.into()),
        }
        self.recorder.raise(Urgency::Always);
        Ok(Step::Changed(Reply::Done))
    }

    pub(in crate::engine::operations) fn pending_effects(&self) -> impl Iterator<Item = Effect> {
        let open = self.transactions.staged().map(|open| (open.lineage.own(), None));
        let ended = self.transactions.releases().iter().filter(|release| release.is_staged);
        let staged =
            open.chain(ended.map(|release| (release.lineage.own(), Some(!release.is_undoing()))));
        staged
            .flat_map(|(serial, has_committed)| Effect::of_staging(serial, has_committed))
            .chain(
                self.transactions
                    .stored()
                    .flat_map(|transaction| self.effects_of_bound(transaction)),
            )
            .chain(self.completions.stored().map(Effect::of_completion))
    }

    /// A staged transaction's locks are stored with their entries instead.
    pub(super) fn effects_of_bound(&self, transaction: &Transaction) -> Vec<Effect> {
        Effect::of_bound(transaction, (!transaction.is_staged()).then_some(&self.store))
    }

    pub(in crate::engine::operations) fn is_staged(&self, serial: Serial) -> bool {
        self.transactions.get(serial).is_some_and(Transaction::is_staged)
            || self.transactions.releases().get(serial).is_some_and(|release| release.is_staged)
    }

    pub(in crate::engine::operations) fn prepared_effects(&self) -> impl Iterator<Item = Effect> {
        let prepared = self
            .transactions
            .stored()
            .filter(|transaction| matches!(transaction.role, Role::Participant(_)));
        prepared.flat_map(|transaction| Effect::of_bound(transaction, Some(&self.store)))
    }

    pub(in crate::engine::operations) fn restore_pending(
        &mut self,
        serial: Serial,
        pending: Pending,
    ) {
        match pending {
            Pending::Prepared(id, locks) => {
                let lineage = self.transactions.open(
                    serial,
                    id,
                    None,
                    Role::Participant(Participant::new(self.now)),
                    self.now,
                );
                for (entry, lock) in locks {
                    // Its lease may have ended since.
                    let Some(slot) = self.store.find_serial(entry) else { continue };
                    self.store.relock(slot, |locks| locks.restore(&lineage, lock));
                    self.transactions.add_entry(serial, self.store.record(slot), slot);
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
        let role = Role::Manager(Manager::handed_over_to(name.clone()));
        self.transactions.open(serial, id, None, role, self.now);
        self.delegate(serial, &name, true);
    }
}
