//! The future of a call.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use space_core::wire::{CallOption, Op, Reply};
use space_core::{Error, RawEntry};

use crate::session::PendingCall;
use crate::space::Space;

/// The future of a call. The method that made it says what dropping it does.
#[must_use = "a call does nothing until it is awaited"]
pub struct Call<T>(Work<T>);

/// Turns a reply into a result. It is given the space, and when the call was first sent.
pub(crate) type Conclude<T> = fn(Reply, Space, Instant) -> Result<T, Error>;

enum Work<T> {
    /// The commonest calls are one pending, and need no allocation.
    Plain(PendingCall, Option<Space>, Conclude<T>),
    Other(Pin<Box<dyn Future<Output = Result<T, Error>> + Send>>),
}

impl<T> Call<T> {
    pub(crate) fn new(work: impl Future<Output = Result<T, Error>> + Send + 'static) -> Self {
        Self(Work::Other(Box::pin(work)))
    }

    pub(crate) fn with(
        space: Space,
        op: Result<Op, Error>,
        options: Vec<CallOption>,
        conclude: Conclude<T>,
    ) -> Self {
        Self(Work::Plain(PendingCall::Unsent(op, options), Some(space), conclude))
    }
}

impl<T> Future for Call<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut self.0 {
            Work::Plain(pending, space, conclude) => {
                let Some(open) = space else { return Poll::Ready(Err(Error::Closed)) };
                let (reply, sent) = ready!(pending.poll(open.session(), context))?;
                Poll::Ready(match space.take() {
                    Some(space) => conclude(reply, space, sent),
                    None => Err(Error::Closed),
                })
            }
            Work::Other(work) => work.as_mut().poll(context),
        }
    }
}

impl<T> Drop for Call<T> {
    fn drop(&mut self) {
        if let Work::Plain(pending, Some(space), _) = &mut self.0 {
            pending.abandon(space.session());
        }
    }
}

impl<T> fmt::Debug for Call<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").finish_non_exhaustive()
    }
}

/// For a loop that outlasts a server which is out of reach or full.
#[derive(Default)]
pub(crate) struct Patience {
    last_error: Option<Error>,
}

impl Patience {
    /// Keeps calls that fail at once from being repeated in a tight loop.
    const PAUSE: Duration = Duration::from_millis(250);

    /// Pauses if the error may pass, and otherwise gives it back. Dropping the future ends the pause.
    pub async fn wait_out(&mut self, error: Error, trouble: &str) -> Result<(), Error> {
        let may_pass = match &error {
            Error::Unreachable { .. } | Error::OutcomeUnknown | Error::Transaction(_) => true,
            Error::Limit { name, .. } => !matches!(
                &**name,
                "template_bytes"
                    | "indexes"
                    | "indexes_per_type"
                    | "entry_bytes"
                    | "fields"
                    | "value_depth"
            ),
            _ => false,
        };
        if !may_pass {
            return Err(error);
        } else if self.last_error.as_ref() != Some(&error) {
            tracing::warn!(%error, "{trouble}; trying on");
        }
        self.last_error = Some(error);
        tokio::time::sleep(Self::PAUSE).await;
        Ok(())
    }
}

pub(crate) type Decode<T> = fn(RawEntry) -> Result<T, Error>;

pub(crate) fn unexpected(_: Reply) -> Error {
    Error::protocol("a reply does not fit its call")
}
