//! Calls that this space makes on other spaces' managers, and what it does with their results.

use space_core::wire::{Failure, Op, Reply};
use space_core::{SpaceId, TransactionId};

use crate::engine::operations::state::Engine;
use crate::engine::operations::step::{CallResult, Step};
use crate::engine::time::Time;
use crate::engine::transactions::{Query, QueryPurpose};
use crate::engine::waiting::{Call, Wait};

impl Engine {
    pub(in crate::engine::operations) fn query(
        &mut self,
        manager: SpaceId,
        op: Op,
        purpose: QueryPurpose,
    ) {
        self.queries.push(Query { manager, op, option: None, purpose });
    }

    /// Like other output, these must wait until the effects before them are safe.
    pub fn poll_queries(&mut self) -> impl Iterator<Item = Query> {
        self.queries.drain(..)
    }

    pub fn handle_query_result(
        &mut self,
        now: Time,
        purpose: QueryPurpose,
        result: Result<Reply, Failure>,
    ) {
        self.advance(now);
        match purpose {
            QueryPurpose::Join(serial) => self.handle_join_result(serial, result),
            QueryPurpose::State(serial) => self.handle_state_result(serial, result),
            QueryPurpose::Promote(serial) => self.handle_promote_result(serial, result.map(drop)),
            QueryPurpose::Key(waiter) => self.handle_key_result(waiter, result),
            QueryPurpose::Rule(waiter) => self.handle_rule_result(waiter, result),
            QueryPurpose::Orphan(waiter) => self.handle_orphan_result(waiter, result),
            QueryPurpose::Forward(waiter) if self.waiters.get(waiter).is_some() => {
                let (call, _) = self.unpark(waiter);
                // With a receipt, a resend need not ask a manager that may have forgotten by then.
                let step =
                    if let Op::State { .. } = call.op { Step::Answer } else { Step::Changed };
                self.conclude(call, result.map(step));
            }
            QueryPurpose::Relocation(other) if matches!(result, Err(Failure::Unreachable(_))) => {
                self.tell_own_addresses(other)
            }
            QueryPurpose::Forward(_) | QueryPurpose::Relocation(_) | QueryPurpose::Unawaited => {}
        }
        self.wake_waiters();
    }

    /// Passes a commit, abort or state on, so that a handle from any of its spaces will do.
    pub(in crate::engine::operations) fn forward(
        &mut self,
        call: &Call,
        transaction: &TransactionId,
    ) -> CallResult {
        self.queries.push(Query {
            manager: transaction.manager(),
            op: call.op.clone(),
            option: self.on_behalf_of(call),
            purpose: QueryPurpose::Forward(call.id),
        });
        Ok(Step::Wait(Wait::Peer, Time::NEVER))
    }
}
