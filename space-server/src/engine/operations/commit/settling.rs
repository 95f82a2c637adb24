//! Brings the work under a transaction to rest, so that it can be voted on, and acts on its timer.

use std::time::Duration;

use space_core::AbortCause;
use space_core::ids::Serial;
use space_core::wire::ServerMessage;

use crate::engine::operations::state::Engine;
use crate::engine::time::Time;
use crate::engine::transactions::{JoinState, Phase, Role, Transaction};

/// How long a commit waits to hear whether an entry that was taken under it has been received, and
/// how a prepared child has ended.
pub(super) const SETTLING: Duration = Duration::from_secs(9);

impl Engine {
    /// Stops all work under a transaction, so that it can be voted on.
    pub(super) fn start_settling(&mut self, serial: Serial) {
        // Once a commit has been asked for, the lease no longer counts (TX.2.1).
        self.enter_phase(serial, Phase::Settling, Time::NEVER);
        let Transaction { children, deliveries, waiters, .. } = &self.transactions[serial];
        if !(children.is_empty() && deliveries.is_empty() && waiters.is_empty()) {
            self.call_off_work(serial);
        }
        self.advance_transaction(serial);
        if self
            .transactions
            .get(serial)
            .is_some_and(|transaction| transaction.phase == Phase::Settling)
        {
            self.set_transaction_deadline(serial, self.now.after(SETTLING));
        }
    }

    fn call_off_work(&mut self, serial: Serial) {
        // Only a child that this space has voted for can have committed unnoticed (TX.2.6).
        self.abort_children(serial, |child| child.phase != Phase::Bound);
        for child in self.transactions[serial].children.clone() {
            if !self.transactions.is_doomed(child) {
                self.ask_manager(child);
            }
        }
        let transaction = &self.transactions[serial];
        let mut takes: Vec<_> = transaction.deliveries.iter().map(|(key, _)| key).collect();
        takes.dedup();
        self.output
            .extend(takes.iter().map(|key| (key.client, ServerMessage::Recall(key.request))));
        self.unpark_all_under(serial, None).into_iter().for_each(|call| self.run(call));
    }

    /// Takes a transaction's next step, if nothing holds it up any more.
    pub(in crate::engine::operations) fn advance_transaction(&mut self, serial: Serial) {
        let Some(transaction) = self.transactions.get(serial) else { return };
        if !transaction.deliveries.is_empty()
            || !transaction.children.is_empty()
            || transaction.releasing_children > 0
        {
            return;
        }
        if transaction.phase == Phase::Settling && !self.is_ready_to_vote(serial) {
            return;
        }
        let transaction = &self.transactions[serial];
        match (&transaction.role, transaction.phase) {
            (Role::Manager(_), Phase::Settling) => self.call_for_votes(serial),
            (Role::Participant(_), Phase::Settling) => self.vote(serial),
            (Role::Participant(participant), Phase::Active)
                if participant.join_state() == JoinState::None
                    && transaction.waiters.is_empty() =>
            {
                drop(self.remove_transaction(serial))
            }
            _ => {}
        }
    }

    pub(in crate::engine::operations) fn time_out_transaction(&mut self, serial: Serial) {
        let transaction = &self.transactions[serial];
        match (&transaction.role, transaction.phase) {
            // It waits only for this space's own work.
            (_, Phase::Settling)
                if transaction.is_staged()
                    || transaction.releasing_children > 0
                    || transaction
                        .children
                        .iter()
                        .any(|child| self.transactions.is_doomed(*child)) =>
            {
                self.set_transaction_deadline(serial, self.now.after(SETTLING))
            }
            (_, Phase::Settling) if transaction.children.is_empty() => {
                self.abort(serial, AbortCause::ClientGone)
            }
            (_, Phase::Settling) => self.abort(serial, AbortCause::ManagerLost),
            (Role::Participant(_), _) => self.ask_manager(serial),
            (Role::Manager(_), Phase::Active) => self.abort(serial, AbortCause::Expired),
            (Role::Manager(_), Phase::Voting | Phase::Bound) => {
                self.abort_unless_bound(serial, AbortCause::NoVote)
            }
        }
    }
}
