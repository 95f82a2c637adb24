//! Finds the transaction that a call is under, and joins it on first use if it is another manager's.

use space_core::ids::Serial;
use space_core::wire::{CallOption, CrashCount, Failure, Op, ParticipantName, Reply, Span};
use space_core::{AbortCause, TransactionError, TransactionId};

use crate::engine::ending::{Ending, still_committing};
use crate::engine::operations::state::Engine;
use crate::engine::store::Lineage;
use crate::engine::transactions::{JoinState, Participant, QueryPurpose, Role, Transaction};
use crate::engine::waiting::Call;

/// Trusting such an id would file a real transaction under a false parent.
pub(super) fn wrong_ancestors() -> Failure {
    Failure::Invalid("the transaction's id has the wrong ancestors".to_owned())
}

impl Engine {
    /// The active transaction of this id, and whether a call under it can go ahead yet.
    pub(in crate::engine::operations) fn enter(
        &mut self,
        call: &Call,
        id: &TransactionId,
    ) -> Result<(Lineage, bool), Failure> {
        let lineage = self.find_or_mirror(id)?;
        let serial = lineage.own();
        let Role::Participant(participant) = &self.transactions[serial].role else {
            return Ok((lineage, true));
        };
        if participant.join_state() == JoinState::None {
            if self.need_not_join(call, id) {
                return Ok((lineage, true));
            }
            self.transactions.participant_mut(serial).set_join_state(JoinState::Asked);
            let participants =
                vec![(ParticipantName::Space(self.run.space), self.crash_count(&lineage))];
            self.query(
                id.manager(),
                Op::Join { transaction: id.clone(), participants },
                QueryPurpose::Join(serial),
            );
        }
        Ok((lineage, self.transactions.participant_mut(serial).join_state() == JoinState::Joined))
    }

    /// A bell leaves nothing to commit, and joining would make the commit depend on every partition. Its
    /// client hears of the transaction's end from the bell at the manager, unless that one has nothing to wait for.
    fn need_not_join(&self, call: &Call, id: &TransactionId) -> bool {
        let waits_for_locks = call.is_if_exists() && call.op.timeout() != Some(Span::ZERO);
        call.has(CallOption::Bell) && !waits_for_locks && self.is_partition(id.manager())
    }

    /// Differs after a restart, and also if this space has dropped the whole family and met it anew.
    fn crash_count(&self, lineage: &Lineage) -> CrashCount {
        CrashCount(u128::from(self.run.epoch.0) << 64 | u128::from(lineage.root().0))
    }

    /// Locks need the whole lineage, so ancestors get a record here too, without being joined.
    fn find_or_mirror(&mut self, id: &TransactionId) -> Result<Lineage, Failure> {
        if let Some(known) = self.find_active(id)? {
            return if known.id == *id {
                Ok(known.lineage.clone())
            } else {
                Err(wrong_ancestors())
            };
        }
        let (mut missing, mut parent) = (vec![id.clone()], None);
        while parent.is_none()
            && let Some(ancestor) = missing[missing.len() - 1].parent()
        {
            if missing.len() >= self.limits.transaction_depth {
                return Err(Failure::limit("transaction_depth", self.limits.transaction_depth));
            }
            match self.find_active(&ancestor)? {
                Some(known) if known.id == ancestor => parent = Some(known.lineage.clone()),
                None if missing.iter().all(|other| other.level() != ancestor.level()) => {
                    missing.push(ancestor)
                }
                _ => return Err(wrong_ancestors()),
            }
        }
        loop {
            let id = missing.pop().expect("the loop ends with the last");
            self.check_room_for_transaction(parent.as_ref())?;
            let serial = self.new_id().serial;
            let lineage = self.transactions.open(
                serial,
                id,
                parent.as_ref(),
                Role::Participant(Participant::new(self.now)),
                self.now,
            );
            // If it ends up neither joined nor anyone's ancestor, this removes it again.
            self.transactions.advance_soon(serial);
            if missing.is_empty() {
                return Ok(lineage);
            }
            parent = Some(lineage);
        }
    }

    /// `None` for another manager's transaction that this space has not met.
    fn find_active(&self, id: &TransactionId) -> Result<Option<&Transaction>, TransactionError> {
        if id.manager() == self.run.space {
            return self.active(id).map(Some);
        }
        match (self.transactions.find(id.level()), self.outcomes.get(id.level())) {
            (Some(known), _) if known.is_active() => Ok(Some(known)),
            (Some(_), _) => Err(still_committing()),
            (None, Some(ending)) => Err(ending.refusal()),
            (None, None) => match self.transactions.find(id.top_level()) {
                Some(top) if top.given_up.contains(&id.level()) => {
                    Err(Ending::Aborted(AbortCause::Vetoed).refusal())
                }
                _ => Ok(None),
            },
        }
    }

    pub(super) fn handle_join_result(&mut self, serial: Serial, result: Result<Reply, Failure>) {
        let Some(transaction) =
            self.transactions.get(serial).filter(|transaction| transaction.is_active())
        else {
            return;
        };
        let waiters = transaction.waiters.clone();
        match result {
            Ok(reply) => {
                if let Reply::Count(credit) = reply
                    && self.is_partition(transaction.id.manager())
                {
                    self.transactions.participant_mut(serial).credit = credit as usize;
                }
                self.mark_joined(serial);
                self.waiters.retry(waiters);
            }
            // A child's promotion has made this space a member meanwhile.
            Err(_)
                if self.transactions.participant_mut(serial).join_state() == JoinState::Joined => {}
            Err(failure) => {
                let failure = match failure {
                    Failure::Unreachable(cause) => TransactionError::cannot_join(cause).into(),
                    refusal => refusal,
                };
                waiters.into_iter().for_each(|waiter| self.fail_waiter(waiter, failure.clone()));
                self.transactions.participant_mut(serial).set_join_state(JoinState::None);
                self.transactions.advance_soon(serial);
            }
        }
    }
}
