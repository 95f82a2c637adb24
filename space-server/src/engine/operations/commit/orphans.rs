//! Commits and aborts of a child that this manager began before a restart, under another's transaction.
//!
//! Nothing of a child is stored, so it may have been promoted just before. But this space had joined
//! the other's transaction, which therefore cannot commit now. Only if that has already been asked
//! to is the outcome in doubt.

use std::iter::successors;

use space_core::wire::{Failure, Op, Reply};
use space_core::{AbortCause, TransactionError, TransactionId, TransactionState};

use crate::engine::ending::Ending;
use crate::engine::ids::WaiterId;
use crate::engine::operations::state::Engine;
use crate::engine::operations::step::Step;
use crate::engine::time::Time;
use crate::engine::transactions::QueryPurpose;
use crate::engine::waiting::{Call, Wait};

impl Engine {
    /// Has the call wait for the state of the nearest ancestor elsewhere, if it ends such a child.
    pub(in crate::engine::operations) fn ask_about_orphan(
        &mut self,
        call: &Call,
        id: &TransactionId,
    ) -> Option<Step> {
        if call.ending.is_some()
            || id.lease().epoch >= self.run.epoch
            || !matches!(self.known_state(id), Err(TransactionError::Unknown))
        {
            return None;
        }
        let ancestor = successors(id.parent(), TransactionId::parent)
            .find(|ancestor| ancestor.manager() != self.run.space)?;
        self.query(
            ancestor.manager(),
            Op::State { transaction: ancestor },
            QueryPurpose::Orphan(call.id),
        );
        Some(Step::Wait(Wait::Peer, Time::NEVER))
    }

    pub(super) fn handle_orphan_result(
        &mut self,
        waiter: WaiterId,
        result: Result<Reply, Failure>,
    ) {
        let ending = match result {
            Ok(Reply::State(TransactionState::Active | TransactionState::Aborted)) => {
                Ending::Aborted(AbortCause::Restart)
            }
            _ => Ending::Unknowable,
        };
        self.waiters.retry_knowing(waiter, ending);
    }
}
