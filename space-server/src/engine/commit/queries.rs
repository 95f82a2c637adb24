//! Calls that this space makes on other spaces' managers, and what it does with their results.

use space_core::__private::{Failure, Op, Reply, Serial};
use space_core::{SpaceId, TransactionId};

use crate::engine::calls::{Call, Outcome, Step};
use crate::engine::time::Time;
use crate::engine::waiters::Wait;
use crate::engine::{Engine, WaiterId};

/// A call to make. Its result must be handed back with its ticket, a failure too.
#[derive(Clone, Debug)]
pub struct Query {
    pub manager: SpaceId,
    pub op: Op,
    pub ticket: Ticket,
}

#[derive(Clone, Copy, Debug)]
pub enum Ticket {
    Join(Serial),
    State(Serial),
    Promote(Serial),
    Forward(WaiterId),
    /// The manager asks again, or finds out by itself, if this is lost.
    Unheeded,
}

impl Engine {
    pub(super) fn query(&mut self, manager: SpaceId, op: Op, ticket: Ticket) {
        self.queries.push(Query { manager, op, ticket });
    }

    /// Like other output, these must wait until the effects before them are safe.
    pub fn poll_queries(&mut self) -> impl Iterator<Item = Query> {
        self.queries.drain(..)
    }

    pub fn handle_query_result(
        &mut self,
        now: Time,
        ticket: Ticket,
        result: Result<Reply, Failure>,
    ) {
        self.advance(now);
        match ticket {
            Ticket::Join(serial) => self.handle_join_result(serial, result.map(drop)),
            Ticket::State(serial) => self.handle_state_result(serial, result),
            Ticket::Promote(serial) => self.handle_promote_result(serial, result.map(drop)),
            Ticket::Forward(waiter) if self.waiters.get(waiter).is_some() => {
                let (call, _) = self.unpark(waiter);
                self.conclude(call, result.map(Step::Answer));
            }
            Ticket::Forward(_) | Ticket::Unheeded => {}
        }
        self.wake_waiters();
    }

    /// Passes a commit, abort or state on, so that a handle from any of its spaces will do.
    pub(in crate::engine) fn forward(
        &mut self,
        call: &Call,
        transaction: &TransactionId,
    ) -> Outcome {
        self.query(transaction.manager(), call.op.clone(), Ticket::Forward(call.id));
        Ok(Step::Wait(Wait::Peer, Time::NEVER))
    }
}
