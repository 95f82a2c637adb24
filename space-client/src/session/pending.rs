//! One call, from its first poll to its result.

use std::future::poll_fn;
use std::mem;
use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use space_core::Error;
use space_core::ids::RequestId;
use space_core::wire::{CallOption, Op, Reply};

use super::calls::Answer;
use super::open_call::Caller;
use super::shared::Session;

/// Its owner must call [`abandon`](Self::abandon) when it is dropped.
#[derive(Debug)]
pub(crate) enum PendingCall {
    Unsent(Result<Op, Error>, Vec<CallOption>),
    Open(RequestId),
    Over,
}

impl PendingCall {
    /// The result is acknowledged as this returns it.
    #[inline]
    pub fn poll(
        &mut self,
        session: &Session,
        context: &Context<'_>,
    ) -> Poll<Result<Answer, Error>> {
        let Self::Open(id) = *self else {
            return self
                .open(session, context)
                .err()
                .map_or(Poll::Pending, |error| Poll::Ready(Err(error)));
        };
        let mut calls = session.lock_for_caller();
        if !calls.has_result(id, context.waker()) {
            return Poll::Pending;
        }
        *self = Self::Over;
        Poll::Ready(calls.take_result(id))
    }

    fn open(&mut self, session: &Session, context: &Context<'_>) -> Result<(), Error> {
        let opened = match self {
            Self::Unsent(Ok(op), options) => {
                let caller = Caller::Waiting(context.waker().clone());
                session.lock_for_caller().open_from(op, mem::take(options), caller)
            }
            Self::Unsent(Err(error), _) => Err(error.clone()),
            _ => Err(Error::invalid("a call was polled after it had returned")),
        };
        *self = opened.as_ref().map_or(Self::Over, |id| Self::Open(*id));
        opened.map(drop)
    }

    #[inline]
    pub fn abandon(&mut self, session: &Session) {
        if let Self::Open(id) = *self {
            session.update(|calls| calls.abandon(id));
        }
    }
}

impl Session {
    /// Makes a call. Its result is acknowledged as this returns, and abandoned if this is dropped.
    pub(crate) fn call(&self, op: Op) -> impl Future<Output = Result<Reply, Error>> {
        self.call_with(op, Vec::new())
    }

    pub(crate) fn call_with(
        &self,
        op: Op,
        options: Vec<CallOption>,
    ) -> impl Future<Output = Result<Reply, Error>> {
        let mut call = self.call_timed(op, options);
        poll_fn(move |context| Pin::new(&mut call).poll(context).map_ok(|(reply, _)| reply))
    }

    pub(crate) fn call_timed(&self, op: Op, options: Vec<CallOption>) -> Guarded<&Self> {
        Guarded(self, PendingCall::Unsent(Ok(op), options))
    }

    /// Sends a call now, whose caller will come for it later.
    pub(crate) fn start(
        self: &Arc<Self>,
        op: Op,
        options: Vec<CallOption>,
    ) -> Result<Started, Error> {
        let id = self.update(|calls| calls.open(op, options, Some(Waker::noop().clone())))?;
        Ok(Guarded(Arc::clone(self), PendingCall::Open(id)))
    }
}

/// Dropping it abandons the call.
#[derive(Debug)]
pub(crate) struct Guarded<S: Deref<Target = Session>>(S, PendingCall);

pub(crate) type Started = Guarded<Arc<Session>>;

impl<S: Deref<Target = Session> + Unpin> Future for Guarded<S> {
    type Output = Result<Answer, Error>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Self(session, call) = self.get_mut();
        call.poll(session, context)
    }
}

impl<S: Deref<Target = Session>> Drop for Guarded<S> {
    fn drop(&mut self) {
        self.1.abandon(&self.0);
    }
}
