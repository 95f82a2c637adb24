//! One call, from its first poll to its result.

use std::task::{Context, Poll};
use std::time::Instant;

use space_core::__private::{Op, Reply, RequestId};
use space_core::Error;

use super::Session;

/// A reply, and when its call was first sent.
pub(crate) type Answer = (Reply, Instant);

/// Its owner must call [`abandon`](Self::abandon) when it is dropped.
#[derive(Debug)]
pub(crate) enum Exchange {
    Unsent(Result<Op, Error>),
    Open(RequestId),
    Over,
}

impl Exchange {
    /// The result is acknowledged as this returns it.
    pub fn poll(
        &mut self,
        session: &Session,
        context: &Context<'_>,
    ) -> Poll<Result<Answer, Error>> {
        match std::mem::replace(self, Self::Over) {
            Self::Unsent(op) => {
                let (op, waker) = (op?, context.waker().clone());
                *self = Self::Open(session.update(|calls| calls.open(op, Some(waker)))?);
                Poll::Pending
            }
            Self::Open(id) => {
                let result = session.update(|calls| calls.poll(id, context.waker()));
                if result.is_pending() {
                    *self = Self::Open(id);
                }
                result
            }
            Self::Over => {
                Poll::Ready(Err(Error::invalid("a call was polled after it had returned")))
            }
        }
    }

    pub fn abandon(&mut self, session: &Session) {
        if let Self::Open(id) = *self {
            session.update(|calls| calls.abandon(id));
        }
    }
}
