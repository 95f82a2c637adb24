//! Puts demands to participants, and takes their answers.

use space_core::wire::{Demand, Order, ParticipantName, Reply};
use space_core::{TransactionId, Vote};

use crate::engine::ids::WaiterId;
use crate::engine::operations::state::Engine;
use crate::engine::operations::step::{CallResult, Step};
use crate::engine::waiting::Wait;

impl Engine {
    /// Replaces whatever the participant was last asked about this transaction.
    pub(super) fn demand(
        &mut self,
        name: &ParticipantName,
        transaction: &TransactionId,
        order: Order,
        is_repeat: bool,
    ) {
        let demand = Demand { transaction: transaction.clone(), order, is_repeat };
        self.waiters.retry(self.mailboxes.post(name, demand, self.now));
    }

    pub(in crate::engine::operations) fn attend(
        &mut self,
        waiter: WaiterId,
        name: &ParticipantName,
    ) -> CallResult {
        Ok(match self.mailboxes.fetch(name, waiter, self.now) {
            Ok(demands) => Step::Answer(Reply::Demands(demands)),
            Err(next) => Step::Wait(Wait::Demand, next),
        })
    }

    /// Takes a participant's answer, unless it is to something that is no longer asked.
    pub(in crate::engine::operations) fn take_answer(
        &mut self,
        name: &ParticipantName,
        answered: &Demand,
        vote: Vote,
    ) -> CallResult {
        let level = answered.transaction.level();
        if self.mailboxes.get(name, level).is_some_and(|asked| asked.order == answered.order) {
            match answered.order {
                Order::Prepare => self.count_vote(level.lease.serial, name, vote),
                Order::PrepareAndCommit => {
                    self.learn_outcome(level.lease.serial, vote, answered.is_repeat)
                }
                // "Unknown" means that it has finished, and forgotten.
                Order::Commit | Order::Abort(_) => self.confirm(level, name),
            }
        }
        Ok(Step::Answer(Reply::Done))
    }
}
